"""A dense matrix, as W or as A. Users pass the bare array."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape, as_floats
from jax_blorc.numerics.batch import basis, matmul, ratio, safe_norm
from jax_blorc.operators.cpu import at, one_kernel, put
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.systems.shifted import Factors, ShiftedSystem
from jax_blorc.operators.systems.written_out import pin_null_space


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense(Regularizer, ForwardModel):
    matrix: Array
    empty: bool = dataclasses.field(default=False, metadata={"static": True})  # One zero row stands for none.

    any_precision = True

    @classmethod
    def of(cls, name: str, value: Any, complex_allowed: bool = False) -> "Dense":
        matrix = as_floats(name, value, complex_allowed=complex_allowed)
        if matrix.ndim != 2:
            raise ValueError(
                f"{name} must be a matrix or one of the library's operators, but has shape {matrix.shape}. "
                f"Use {name}[None] for one row, and jax.vmap for several matrices."
            )
        return cls(matrix)

    @classmethod
    def from_stored(cls, arrays: Mapping[str, Any]) -> "Dense | None":
        return cls.of("W", arrays["matrix"]) if "matrix" in arrays else None

    def stored(self) -> dict[str, Any]:
        return {"matrix": self.matrix}

    def unwrapped(self) -> Array:
        return self.matrix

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
        return self if len(self.matrix) else Dense(jnp.pad(self.matrix, ((0, 1), (0, 0))), empty=True)

    def apply(self, x: Array) -> Array:
        return matmul(x, self.matrix.T)

    def adjoint(self, u: Array) -> Array:
        return matmul(u, self.matrix.conj())

    def doubled(self) -> "Dense":
        return Dense(jnp.kron(jnp.eye(2, dtype=self.matrix.dtype), self.matrix), self.empty)

    def kernels(self) -> np.ndarray:
        return np.asarray(self.matrix)

    def squared_row_norms(self) -> Array:
        return jnp.sum(self.matrix**2, axis=1)[None]

    def normalised(self) -> tuple["Dense", Array]:
        norms = safe_norm(self.matrix)
        return Dense(ratio(self.matrix, norms[:, None]), self.empty), norms[None]

    def shifted_system(self, A: ForwardModel, like: Array) -> "DenseSystem":
        gain, typical, exact = A.curvature(self.shape, like)
        gram, identity = matmul(self.matrix.T, self.matrix), jnp.eye(self.shape[0], dtype=like.dtype)
        system = DenseSystem(self, A.shared_part(), gain, typical * identity, gram, exact)
        if exact or A.per_signal:  # One factorisation cannot hold the Q of every signal.
            return system
        return dataclasses.replace(system, model=pin_null_space(system.Q_as_matrix(like), gram), exact=True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseSystem(ShiftedSystem):
    """The whole batch shares one Cholesky factorisation."""

    W: Dense

    dense: ClassVar[bool] = True
    FIRST_RHO: ClassVar[tuple[float, float]] = (3.0, 3.0)
    RHO_LIMIT: ClassVar[float] = -0.3  # An explicit inverse loses accuracy as ρ grows.

    def apply_gram(self, x: Array) -> Array:
        return matmul(x, self.gram)

    def apply_inverse(self, factors: Factors, x: Array) -> Array:
        return matmul(x, factors.inverse)

    def factorise(self, rho: Array) -> Factors:
        inverse = invert_positive(self.model + rho * self.gram)
        return Factors(rho, inverse, matmul(self.W.matrix, self.W.apply(rho * inverse)) if self.couples else None)

    @property
    def couples(self) -> bool:
        return self.exact and self.W.output_shape[0] <= 3 * self.W.shape[0]

    @property
    def can_finish(self) -> bool:
        return True

    def W_as_matrix(self, like: Array) -> Array:
        return self.W.matrix

    def gram_bound(self, matrix: Array) -> Array:
        return jnp.max(jnp.sum(jnp.abs(self.gram), axis=1))


def invert_positive(matrix: Array) -> Array:
    root = _invert_triangle(lax.linalg.cholesky(matrix, symmetrize_input=False))
    return matmul(root.T, root)


def _invert_triangle(lower: Array) -> Array:
    def by_library(lower: Array) -> Array:
        return lax.linalg.triangular_solve(lower, basis(lower.shape[:1], lower), left_side=True, lower=True)

    # On a CPU the library wakes BLAS threads, which for a small matrix costs more than the whole solve.
    return lax.platform_dependent(lower, cpu=_by_rows, default=by_library) if len(lower) <= 128 else by_library(lower)


def _by_rows(lower: Array) -> Array:
    identity, diagonal = basis(lower.shape[:1], lower), jnp.diagonal(lower)[:, None]
    return _substitute(jnp.tril(-lower / diagonal, -1) + identity, identity / diagonal)


@one_kernel
def _substitute(steps: Array, start: Array) -> Array:
    return lax.fori_loop(0, len(steps), lambda row, inverse: put(inverse, row, matmul(at(steps, row), inverse)), start)
