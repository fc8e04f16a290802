"""The W of a lasso. Users pass it as a matrix, and it is recognised if its numbers are known."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_floats, is_known
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.systems.ridge import RidgeSystem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Diagonal(Regularizer):
    """For a problem whose A is a real, dense matrix."""

    entries: Array

    any_precision = may_pick_entries = True
    summands = 1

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

    def normalised(self) -> tuple["Diagonal", Array]:
        """A row of zeros becomes a unit row without weight, so that WᵀW = I."""
        return Diagonal(jnp.where(self.entries < 0, -1, jnp.ones_like(self.entries))), jnp.abs(self.entries)[None]

    def with_rows_scaled(self, factors: Array) -> "Diagonal":
        return Diagonal(self.entries * factors[0])

    def with_columns_scaled(self, factors: Array) -> "Diagonal":
        return Diagonal(self.entries * factors)

    def shifted_system(self, A: ForwardModel, like: Array) -> RidgeSystem:
        return RidgeSystem.of_matrix(self, A, like)
