"""A dense regularizer, in the form that the solver uses."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.operators.batch import matmul, ratio, safe_norm


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    """The rows of a (k, n) matrix. A matrix with no rows is held as one zero row."""

    matrix: Array
    count: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, matrix: Array) -> "Dense":
        count = len(matrix)
        return cls(matrix if count else jnp.pad(matrix, ((0, 1), (0, 0))), count)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one signal."""
        return self.matrix.shape[1:]

    @property
    def rows(self) -> tuple[int, ...]:
        """The shape of one signal's response inside the solver."""
        return self.matrix.shape[:1]

    @property
    def valid_rows(self) -> tuple[int, ...]:
        """The leading corner of `rows` that belongs to the user's problem."""
        return (self.count,)

    def apply(self, x: Array) -> Array:
        return matmul(x, self.matrix.T)

    def adjoint(self, u: Array) -> Array:
        return matmul(u, self.matrix)

    def squared_row_norms(self) -> Array:
        return jnp.sum(self.matrix**2, axis=1)[None]

    def normalised(self) -> tuple["Dense", Array]:
        """The operator with unit rows, and the norms that were divided out."""
        norms = safe_norm(self.matrix)
        return Dense(ratio(self.matrix, norms[:, None]), self.count), norms[None]

    def gram(self) -> Array:
        """WᵀW."""
        return matmul(self.matrix.T, self.matrix)
