"""A factor on each sample: `Mask`, and the masks of other forward models."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_array, broadcast, is_float, is_known
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.forward.hooks import Curvature


def as_mask(name: str, value: Any) -> Array:
    """Flags, unless it is traced as floats or has other values than 0 and 1."""
    mask = as_array(f"{name}'s mask", value)
    if mask.dtype == bool or (is_known(value) and np.isin(value, (0, 1)).all()):
        return mask.astype(bool)
    if is_known(value) and np.asarray(value).dtype.kind in "iu":
        raise ValueError(
            f"{name} takes booleans, or a float factor for each sample, but got integers other than 0 and 1. "
            "For a mask of 0 and 255, pass mask > 0."
        )
    return mask if is_float(mask) else mask.astype(bool)


def times_mask(mask: Any, values: Array) -> Array:
    values = jnp.asarray(values)
    mask = broadcast("The mask", jnp.asarray(mask), values.shape, "y's shape")
    if not is_float(mask):
        return jnp.where(mask, values, 0)
    return mask.astype(jnp.result_type(values, 0.0)) * values


def largest_square(mask: Any) -> Array | float:
    """Or 1, if it has no factor above zero."""
    if not is_float(mask):
        return 1.0
    largest = jnp.max(jnp.where(jnp.isfinite(mask), mask, 0) ** 2, initial=0)
    return jnp.where(largest > 0, largest, 1)


def where_measured(mask: Any, y: Array) -> Array:
    return times_mask(jnp.asarray(mask) != 0, y)


def finite_where_missing(mask: Any, y: Array) -> Array:
    """Data that a factor of zero can multiply."""
    return jnp.where(jnp.isfinite(y), y, where_measured(mask, y)) if is_float(jnp.asarray(mask)) else y


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mask(ForwardModel):
    """Missing samples. `observed` is true where y holds data; y may be anything elsewhere, NaN included.

    Floats are factors on the samples, and get a gradient. A factor of zero marks a missing sample.
    The mask is broadcast against y, so there may be one for all signals or one for each.
    """

    observed: Array

    per_signal = ("observed",)
    samplewise = any_precision = any_size = has_mask = True
    mixes_units = False

    @property
    def summands(self) -> int | None:
        return 1 if type(self) is Mask else None

    def apply(self, x: Array) -> Array:
        return times_mask(self.observed, x)

    def adjoint(self, y: Array) -> Array:
        return self.apply(finite_where_missing(self.observed, y))

    def checked(self) -> "Mask":
        return dataclasses.replace(self, observed=as_mask("Mask", self.observed))

    def measured(self, y: Array) -> Array:
        return where_measured(self.observed, y)

    def curvature(self, shape: Shape, like: Array) -> Curvature:
        # One model serves the masks of all signals: that of a mask which is half full.
        return Curvature(largest_square(self.observed), 0.5, exact=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Weighting(Mask):
    """Factors of about 1. With a fixed gain, a solve that stops early does not depend on the rest of its batch."""

    def curvature(self, shape: Shape, like: Array) -> Curvature:
        return super().curvature(shape, like)._replace(gain=1.0)
