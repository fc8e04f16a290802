"""WWᵀ, for a W whose products cost a small part of a shifted solve.

Rows are laid out as (batch, channels, positions). `times` takes them with `margin` zeros at each end of the last axis.
"""

import dataclasses
import math
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape, map_parameters, opaque
from jax_blorc.numerics.batch import highest_of_all, summed
from jax_blorc.numerics.hints import stored


class RowGram(Protocol):
    @property
    def bound(self) -> Array:
        """A diagonal matrix that is at least WWᵀ, broadcast against the rows."""

    @property
    def channels(self) -> int: ...

    @property
    def margin(self) -> int: ...

    def times(self, rows: Array) -> Array:
        """Without the margins."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FlatFilters:
    """A filter bank on flattened signals, where each tap is one long slice.

    That differs from the periodic bank only in the rows that wrap round an edge, and those have no weight.
    """

    filters: Array
    bound: Array
    shape: Shape = dataclasses.field(metadata={"static": True})

    @property
    def channels(self) -> int:
        return len(self.filters)

    @property
    def margin(self) -> int:
        return max(self._offsets)

    @property
    def _offsets(self) -> list[int]:
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        return [int(np.dot(tap, strides)) for tap in np.ndindex(*self.filters.shape[1:])]

    def times(self, rows: Array) -> Array:
        filters, size, margin = self.filters.reshape(self.channels, -1), math.prod(self.shape), self.margin
        taps = list(enumerate(self._offsets))
        x = stored(
            summed(
                filters[channel, tap] * rows[:, channel, margin - offset : size + 2 * margin - offset]
                for channel in range(self.channels)
                for tap, offset in taps
            )
        )
        return summed(filters[None, :, tap, None] * x[:, None, offset : offset + size] for tap, offset in taps)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MatrixRows:
    """A matrix that is applied by its own products."""

    W: Any
    bound: Array

    channels, margin = 1, 0

    @classmethod
    def of(cls, W: Any, like: Array) -> "MatrixRows":
        """Its bound is Gershgorin's."""
        magnitudes, ones = map_parameters(jnp.abs, W), opaque(jnp.ones_like(like, shape=(1, 1, *W.output_shape)))
        return cls(W, magnitudes.apply(magnitudes.adjoint(ones)))

    def times(self, rows: Array) -> Array:
        return self.W.apply(self.W.adjoint(rows))


def row_gram(W: Any, gram: Array) -> RowGram:
    """`gram` is WᵀW as ADMM's system holds it."""
    return (
        FlatFilters(W.filters, highest_of_all(gram), W.shape) if W.structure == "periodic" else MatrixRows.of(W, gram)
    )
