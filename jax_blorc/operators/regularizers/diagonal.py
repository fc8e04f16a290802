"""The W of a lasso, and the identity, which bounds have."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_floats, is_known
from jax_blorc.operators.regularizers.linear_map import LinearMap


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Diagonal(LinearMap):
    """Users pass it as a matrix, which is recognised if its numbers are known."""

    entries: Array

    structure, any_precision, summands = "diagonal", True, 1

    @classmethod
    def of(cls, value: Any) -> "Diagonal | None":
        is_array = isinstance(value, np.ndarray | Array) and is_known(value)
        if (
            not (is_array or hasattr(value, "tocoo"))
            or len(value.shape) != 2
            or not 0 < value.shape[0] == value.shape[1]
        ):
            return None
        matrix: Any = np.asarray(value) if is_array else value.tocsr()
        count = np.count_nonzero(matrix != 0) if is_array else matrix.count_nonzero()
        return cls(as_floats("W", matrix.diagonal())) if count == np.count_nonzero(matrix.diagonal()) else None

    @property
    def shape(self) -> Shape:
        return self.entries.shape

    @property
    def output_shape(self) -> Shape:
        return self.entries.shape

    def described(self) -> str:
        return f"W of shape {2 * self.shape}"

    def apply(self, x: Array) -> Array:
        return jnp.broadcast_to(self.entries, x.shape) * x

    def adjoint(self, u: Array) -> Array:
        return self.apply(u)

    def squared_row_norms(self) -> Array:
        return self.entries[None] ** 2

    def row_norms(self) -> Array:
        return jnp.abs(self.entries)[None]

    def with_unit_rows(self) -> LinearMap:
        """Exactly, so that WᵀW = I. A row of zeros gets a one, and needs a weight of zero."""
        return Diagonal(jnp.where(self.entries < 0, -1, jnp.ones_like(self.entries)))

    def with_columns_scaled(self, factors: Array) -> "Diagonal":
        return Diagonal(self.entries * factors)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Samples(LinearMap):
    """The identity."""

    shape: Shape = dataclasses.field(metadata={"static": True})

    structure, any_precision, summands = "diagonal", True, 1

    @property
    def output_shape(self) -> Shape:
        return self.shape

    def apply(self, x: Array) -> Array:
        return x

    def adjoint(self, u: Array) -> Array:
        return u

    def row_norms(self) -> Array:
        return jnp.ones((1,) * (1 + len(self.shape)), jnp.float32)

    def with_unit_rows(self) -> LinearMap:
        return self

    def with_columns_scaled(self, factors: Array) -> Diagonal:
        return Diagonal(factors)
