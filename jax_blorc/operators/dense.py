"""A dense matrix, as W or as A. Users pass the bare array."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_floats
from jax_blorc.numerics.batch import matmul, ratio, safe_norm
from jax_blorc.numerics.hints import together
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.systems.cholesky import DenseSystem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense(Regularizer, ForwardModel):
    matrix: Array
    empty: bool = dataclasses.field(default=False, metadata={"static": True})  # One row without weight stands for none.

    any_precision = may_pick_entries = True

    @classmethod
    def of(cls, name: str, value: Any, complex_allowed: bool = False) -> "Dense":
        matrix = as_floats(name, value, complex_allowed=complex_allowed)
        if matrix.ndim != 2:
            raise ValueError(
                f"{name} must be a matrix or one of the library's operators, but has shape {matrix.shape}. "
                f"Use {name}[None] for one row, and jax.vmap for several matrices."
            )
        return cls(matrix)

    @property
    def shape(self) -> Shape:
        return self.matrix.shape[1:]

    @property
    def output_shape(self) -> Shape:
        return self.matrix.shape[:1]

    @property
    def valid_shape(self) -> Shape:
        return (0,) if self.empty else self.output_shape

    def described(self) -> str:
        return f"W of shape {self.matrix.shape}"

    def checked(self) -> "Dense":
        return self

    def fitted(self, shape: Shape) -> "Dense | None":
        if shape != self.shape:
            return None
        return self if len(self.matrix) else Dense(jnp.ones_like(self.matrix, shape=(1, *shape)), empty=True)

    def apply(self, x: Array) -> Array:
        return matmul(x, self.matrix.T)

    def adjoint(self, u: Array) -> Array:
        return matmul(u, self.matrix.conj())

    @property
    def real_matrix(self) -> Array | None:
        return None if jnp.iscomplexobj(self.matrix) else self.matrix

    @property
    def is_real_matrix(self) -> bool:
        return not jnp.iscomplexobj(self.matrix)

    def column_norms(self) -> Array:
        return safe_norm(self.matrix.T)

    def with_columns_scaled(self, factors: Array) -> "Dense":
        return Dense(self.matrix * factors[None], self.empty)

    def doubled(self) -> "Dense":
        return Dense(jnp.kron(jnp.eye(2, dtype=self.matrix.dtype), self.matrix), self.empty)

    def squared_row_norms(self) -> Array:
        return jnp.sum(self.matrix**2, axis=1)[None]

    def normalised(self) -> tuple["Dense", Array]:
        norms = safe_norm(self.matrix)
        factors, norms = together((ratio(1.0, norms), norms))
        return self.with_rows_scaled(factors[None]), norms[None]

    def with_rows_scaled(self, factors: Array) -> "Dense":
        return Dense(self.matrix * factors[0, :, None], self.empty)

    def row_means(self) -> "Dense":
        return Dense(jnp.broadcast_to(jnp.mean(self.matrix, axis=1, keepdims=True), self.matrix.shape), self.empty)

    @property
    def summands(self) -> int:
        return max(self.matrix.shape)

    def shifted_system(self, A: ForwardModel, like: Array) -> DenseSystem:
        return DenseSystem.of_matrix(self, self.matrix, A, like)
