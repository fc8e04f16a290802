"""The start and the scale of a data term other than least squares. Outliers must spoil neither."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import each, ratio, safe_norm, total

SORTED_SAMPLES = 1000  # The quartiles are taken from about this many.
WIDEST_SPREAD, FARTHEST_GUESS = 10.0, 1e3  # In distances between the quartiles.
LEAST_SPREAD = 1e-3  # Of the median.


class DataScale(NamedTuple):
    """For each signal."""

    prediction: Any  # A first guess at Ax. The derivative's system has none.
    curvature: Array  # The data term's mean, over the usual distance of a sample from the middle.

    @classmethod
    def of(cls, datafit: Any, y: Array) -> "DataScale":
        guess, counts = datafit.first_prediction(y), datafit.weights > 0
        low, middle, high = _quartiles(guess, counts)
        width = jnp.where(high > low, high - low, jnp.inf)
        reach, middle = each(FARTHEST_GUESS * width, y), each(middle, y)
        deviation = jnp.where(counts, jnp.clip(guess - middle, -reach, reach), 0)
        spread = jnp.minimum(safe_norm(deviation) / math.sqrt(math.prod(y.shape[1:])), WIDEST_SPREAD * width)
        spread = jnp.maximum(spread, LEAST_SPREAD * jnp.abs(middle.ravel()))
        spread = jnp.where(spread > 0, spread, 1)

        is_usual = counts & (jnp.abs(deviation) < reach)
        rise = datafit.weights * jnp.abs(datafit.loss(guess + each(spread, y), y) - datafit.loss(guess, y))
        curvature = 2 * ratio(total(jnp.where(is_usual, rise, 0)), total(is_usual.astype(y.dtype))) / spread / spread
        return cls(middle + deviation, jnp.where((curvature > 0) & (curvature < jnp.inf), curvature, 1))


def _quartiles(values: Array, counts: Array) -> tuple[Array, ...]:
    """Of the values that count, or zeros."""
    stride = max(math.prod(values.shape[1:]) // SORTED_SAMPLES, 1) | 1  # Odd, so as not to keep to one column.
    values, counts = (lax.collapse(own, 1)[:, ::stride] for own in (values, counts))
    places = jnp.sum(counts, axis=1, dtype=jnp.int32)[:, None] * jnp.arange(1, 4, dtype=jnp.int32)[None] // 4
    found = jnp.take_along_axis(jnp.sort(jnp.where(counts, values, jnp.inf), axis=1), places, axis=1)
    return jnp.unstack(jnp.where(found < jnp.inf, found, 0), axis=1)
