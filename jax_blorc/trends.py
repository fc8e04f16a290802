"""Read a fit with `transforms.trend`: its values and derivatives at any time, and its knots."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_blorc.numerics.arrays import as_floats, is_known
from jax_blorc.numerics.times import as_sample_times, as_times, check_spacing, kind_of_times, precision_of

__all__ = ["knots", "predict"]


def predict(times: Any, degree: int, x: ArrayLike, at: Any, *, derivative: int = 0) -> Array:
    """The fit x, or this `derivative` of it, `at` any times. The result has x's leading axes, and then those of `at`.

    Up to each sample, the curve is the polynomial through that sample and the `degree` before it. The first and the
    last of these go on beyond the ends. `at` holds dates if `times` does, and they count in seconds. For times that
    differ by signal, use `jax.vmap`.

    >>> predict([0.0, 1.0, 3.0], 1, [0.0, 2.0, 2.0], [0.5, 5.0]).tolist()
    [1.0, 2.0]
    """
    kinds, precision = (kind_of_times(times), kind_of_times(at)), precision_of(at)
    times, at, x = as_sample_times(times), as_times("at", at), as_floats("x", x, complex_allowed=True)
    if kinds[0] != kinds[1] and at.size:
        raise TypeError(
            f"The fit's times are {kinds[0]}, so it cannot be read at {kinds[1]}. Give {kinds[0]} for both."
        )
    if times.shape != x.shape[-1:]:
        raise ValueError(f"times must hold one time for each sample of x, {x.shape[-1:]}, but is {times.shape}.")
    if is_known(times):
        check_spacing("at", times, precision)
        times, first = np.unique(times, return_index=True)
        x = x[..., first]
    else:
        x = jnp.where(jnp.isnan(times).any(), jnp.nan, x)
    if not 0 <= degree < len(times) or derivative < 0:
        raise ValueError(f"degree must be from 0 to {len(times) - 1}, and derivative ≥ 0: got {degree}, {derivative}.")
    # Known times are subtracted in float64.
    xp: Any = np if is_known((times, at)) else jnp
    last = xp.clip(xp.searchsorted(times, at), degree, len(times) - 1)
    nodes = [last - lag for lag in range(degree + 1)]
    nodes_at, dtype = [xp.asarray(times)[node] for node in nodes], x.real.dtype

    def like_x(values: Any) -> Array:
        return jnp.expand_dims(jnp.asarray(values, dtype), range(x.ndim - 1))

    # Newton's form of that polynomial, whose coefficients are divided differences.
    table, coefficients = [x[..., node] for node in nodes], []
    for order in range(1, degree + 2):
        coefficients.append(table[0])
        spans = (like_x(later - earlier) for later, earlier in zip(nodes_at, nodes_at[order:], strict=False))
        table = [(table[index] - table[index + 1]) / span for index, span in enumerate(spans)]

    def curve(shift: Array) -> Array:
        value = coefficients[-1]
        for coefficient, time in zip(coefficients[-2::-1], nodes_at[-2::-1], strict=True):
            value = coefficient + (like_x(at - time) + shift) * value
        return value

    function: Callable[[Array], Array] = curve
    for _ in range(derivative):
        function = jax.jacfwd(function)
    return function(jnp.zeros((), dtype))


def knots(times: Any, sign: ArrayLike) -> np.ndarray:
    """The times at which one piece ends and the next begins, from the `sign` of one signal's `Solution`."""
    first, sign = np.unique(as_sample_times(times), return_index=True)[1], np.asarray(sign)
    if sign.ndim != 1 or np.ndim(times) != 1 or len(sign) >= len(first):
        raise ValueError(f"sign has shape {sign.shape}, but must be that of one trend at {len(first)} distinct times.")
    degree = len(first) - len(sign) - 1
    return np.asarray(times)[first[np.flatnonzero(sign) + degree]]
