"""A matrix-free W written out as a matrix, whose products can then be compensated."""

import dataclasses
import math

import jax
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape
from jax_blorc.numerics.batch import basis, matmul
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.regularizers.linear_map import LinearMap


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tabulated(LinearMap):
    """It takes batches with one leading axis."""

    columns: Array  # (samples, *output_shape)
    shape: Shape = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, W: Regularizer, like: Array) -> "Tabulated":
        return cls(W.apply(basis(W.shape, like)), tuple(W.shape))

    @property
    def output_shape(self) -> Shape:
        return self.columns.shape[1:]

    @property
    def summands(self) -> int:
        return max(len(self.columns), math.prod(self.output_shape))

    def apply(self, x: Array) -> Array:
        return matmul(lax.collapse(x, 1), lax.collapse(self.columns, 1)).reshape(len(x), *self.output_shape)

    def adjoint(self, u: Array) -> Array:
        return matmul(lax.collapse(u, 1), lax.collapse(self.columns, 1).T).reshape(len(u), *self.shape)
