"""`channel_axis`: each channel becomes a signal of the batch."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape
from jax_blorc.operators.combined import Stacked
from jax_blorc.operators.regularizers.base import Regularizer


@dataclasses.dataclass(frozen=True)
class Channels:
    shape: Shape  # Of y as it was given.
    axis: int
    signal_rank: int

    @classmethod
    def of(cls, axis: Any, y: Array, W: Regularizer) -> "Channels":
        if isinstance(axis, bool) or not isinstance(axis, int | np.integer) or not -y.ndim <= axis < y.ndim:
            raise ValueError(f"channel_axis must be an axis of y, whose shape is {y.shape}, but is {axis!r}.")
        if y.ndim <= W.signal_rank:
            raise ValueError(
                f"y has shape {y.shape}, but needs {W.signal_rank} axes besides the channels for {W.described()}."
            )
        return cls(y.shape, int(axis) % y.ndim, W.signal_rank)

    @property
    def _place(self) -> int:
        """Among the batch axes."""
        return min(self.axis, len(self.shape) - self.signal_rank - 1)

    def into_batch(self, tree: Any) -> Any:
        """For arrays that are broadcast against y."""

        def moved(array: Array) -> Array:
            if array.ndim > len(self.shape):
                raise ValueError(
                    f"With channel_axis, an array of shape {array.shape} must broadcast to y's, {self.shape}."
                )
            return jnp.moveaxis(jnp.expand_dims(array, range(len(self.shape) - array.ndim)), self.axis, self._place)

        return jax.tree.map(moved, tree)

    def back(self, x: Array) -> Array:
        return jnp.moveaxis(x, self._place, self.axis)

    def for_rows(self, weights: Any, W: Regularizer) -> Any:
        """From one weight for each channel, or from weights that are broadcast against y."""
        if weights is None:
            return None
        if isinstance(W, Stacked) and isinstance(weights, tuple):
            return tuple(map(self.for_rows, weights, W.parts))
        if weights.ndim == 1:
            if len(weights) not in (1, self.shape[self.axis]):
                raise ValueError(f"There are {len(weights)} weights, but {self.shape[self.axis]} channels.")
            weights = jnp.expand_dims(weights, range(1, len(self.shape) - self.axis))
        weights = self.into_batch(weights)
        if W.filter_shape:
            return jnp.expand_dims(weights, -self.signal_rank - 1)
        if max(weights.shape[-self.signal_rank :]) > 1:
            raise ValueError(
                f"With channel_axis, {W.described()} takes one weight for each signal and channel at most."
            )
        rank = len(W.output_shape) if hasattr(W, "shape") else 1
        return weights.reshape(weights.shape[: -self.signal_rank] + (1,) * rank)
