"""A dense matrix, as W or as A. Users pass the bare array."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_floats
from jax_blorc.numerics.batch import matmul, safe_norm
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.regularizers.linear_map import LinearMap


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense(LinearMap, ForwardModel):
    matrix: Array
    empty: bool = dataclasses.field(default=False, metadata={"static": True})  # One row without weight stands for none.

    structure, any_precision = "dense", True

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

    def column_norms(self) -> Array:
        return safe_norm(self.matrix.T)

    def with_columns_scaled(self, factors: Array) -> "Dense":
        return Dense(self.matrix * factors[None], self.empty)

    def squared_row_norms(self) -> Array:
        return jnp.sum(self.matrix**2, axis=1)[None]

    def row_norms(self) -> Array:
        return safe_norm(self.matrix)[None]

    def with_rows_scaled(self, factors: Array) -> "Dense":
        return Dense(self.matrix * factors[0, :, None], self.empty)

    def row_means(self) -> "Dense":
        return Dense(jnp.broadcast_to(jnp.mean(self.matrix, axis=1, keepdims=True), self.matrix.shape), self.empty)

    @property
    def summands(self) -> int:
        return max(self.matrix.shape)
