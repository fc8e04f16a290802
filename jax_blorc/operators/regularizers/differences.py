"""The differences of all neighbours in a signal of any size, which `transforms.total_variation` returns."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_floats
from jax_blorc.numerics.batch import each, transposed
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.regularizers.periodic import Periodic


def unit_differences(axes: int) -> np.ndarray:
    """One filter for each axis, with −1 in its first corner and 1 a step along that axis."""
    filters = np.zeros((axes, *(2,) * axes))
    for axis, step in enumerate(np.eye(axes, dtype=int)):
        filters[axis][(0,) * axes], filters[axis][tuple(step)] = -1, 1
    return filters


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Differences(Regularizer):
    """Forward differences along the last `axes` axes, times `weight`: a number, or one for each axis."""

    weight: Array
    axes: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, axes: Any, weight: Any) -> "Differences":
        if isinstance(axes, bool) or not isinstance(axes, int | np.integer) or not 1 <= axes <= 3:
            raise ValueError(f"axes is the number of signal axes, 1, 2 or 3, but is {axes!r}.")
        weight = as_floats("weight", weight)
        if weight.shape not in ((), (axes,)):
            raise ValueError(
                f"weight must be a number or one for each of the {axes} axes, but has shape {weight.shape}. "
                "Give weights that vary over the signal to the solve, as weights=."
            )
        return cls(weight.astype(weight.dtype), int(axes))  # Not weakly typed, as a learned one would not be.

    @property
    def filter_shape(self) -> Shape:
        return (2,) * self.axes

    @property
    def channel_count(self) -> int:
        return self.axes

    def described(self) -> str:
        return f"differences along {self.axes} axes"

    def fitted(self, shape: Shape) -> "FittedDifferences":
        return FittedDifferences(self.as_filters(), shape)

    def apply(self, x: Array) -> Array:
        """Wx: from (..., *shape) to (..., axes, *shape)."""
        x = jnp.asarray(x)
        if x.ndim < self.axes:
            raise ValueError(f"x has shape {x.shape}, but needs at least {self.axes} axes for {self.described()}.")
        batch, shape = x.shape[: -self.axes], x.shape[-self.axes :]
        fitted = self.fitted(shape)
        return jnp.where(fitted.row_mask()[None], fitted.apply(x.reshape(-1, *shape)), 0).reshape(
            batch + fitted.output_shape
        )

    def adjoint(self, u: Array) -> Array:
        return transposed(self.apply, u, self.axes + 1, u.shape[-self.axes :])

    def as_filters(self) -> Array:
        unit = jnp.asarray(unit_differences(self.axes), self.weight.dtype)
        return each(jnp.broadcast_to(self.weight, self.axes), unit) * unit


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FittedDifferences(Periodic):
    """Each filter reaches along one axis only, so only its rows at that axis's last index wrap round."""

    @property
    def valid_shape(self) -> Shape:
        return self.output_shape

    def row_means(self) -> None:
        """Its weight cannot change them."""

    def ends(self) -> tuple[Array, Array]:
        samples = jnp.arange(math.prod(self.shape), dtype=jnp.int32).reshape(self.shape)
        following = jnp.stack([jnp.roll(samples, -1, axis) for axis in range(samples.ndim)])
        return jnp.broadcast_to(samples, following.shape), following

    def row_mask(self) -> Array:
        def inside(axis: int) -> Array:
            return jax.lax.broadcasted_iota(jnp.int32, self.shape, axis) < self.shape[axis] - 1

        return jnp.stack([inside(axis) for axis in range(len(self.shape))])
