"""A dense factorisation RᵀR for each signal, for any operators that can be written out."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import basis, matmul
from jax_blorc.operators.dense import Dense
from jax_blorc.operators.parts import with_real_data
from jax_blorc.penalties.jacobian import Jacobian
from jax_blorc.solver.parts import Block
from jax_blorc.solver.stack import Stack
from jax_blorc.solver.systems.base import NewtonFactors, NewtonSystem

# The rounding of the heavy rows, eps·√Θ, must stay below the singular values of A. Fitted on the survey.
LARGEST_THETA, SOFTER_WITH_A = {"float64": 1e25, "float32": 1e11}, 1e-3
NULL_PIVOT = {"float64": 1e-18, "float32": 1e-12}
CHOLESKY_SHIFT = (
    16.0  # In roundings of each diagonal entry. It keeps the factorisation alive if the matrix is singular.
)


class TriangularSystem(NewtonSystem):
    def __init__(self, K: Stack, signals: int) -> None:
        super().__init__(K, signals)
        like = jnp.zeros_like(K.gain, shape=(signals, *K.shape))

        def columns(index: int, block: Block) -> Array:
            return columns_of(block.K, like, index == 0 and not K.is_least_squares and bool(K.A.per_signal))

        # Written out once, for all the steps.
        self.columns = {
            index: columns(index, block) for index, block in enumerate(K.blocks) if not self.is_diagonal(index)
        }
        self.root_of_Q = None
        if not self.has_diagonal_Q:
            self.root_of_Q = lax.collapse(columns_of(with_real_data(K.A), like, bool(K.A.per_signal)), 2) / jnp.sqrt(
                K.gain
            )

    def scaled_columns(self, index: int, block: Block, product: Any, signals: int) -> Array:
        """`product` of each column of the block's K, as (signals, unknowns, rows)."""
        columns = self.columns[index]
        full = (signals, *columns.shape[2:])
        return lax.collapse(
            jax.vmap(lambda column: product(block.scaled(jnp.broadcast_to(column, full))), 1, 1)(columns), 2
        )

    def solver(self, upper: Array, diagonal: Array) -> NewtonFactors:
        def solve(rhs: Array) -> Array:
            column = lax.collapse(rhs, 1)[..., None]
            halfway = lax.linalg.triangular_solve(upper, column, left_side=True, transpose_a=True)
            return lax.linalg.triangular_solve(upper, halfway, left_side=True).reshape(rhs.shape)

        return NewtonFactors(
            solve, diagonal, lambda: jnp.diagonal(upper, axis1=1, axis2=2).reshape(diagonal.shape) ** 2
        )


class CholeskySystem(TriangularSystem):
    """The faster one. It squares the condition of K."""

    def __init__(self, K: Stack, signals: int) -> None:
        super().__init__(K, signals)
        self.Q = None if self.root_of_Q is None else matmul(self.root_of_Q, self.root_of_Q.mT)

    @property
    def largest_theta(self) -> float:
        return 0.04 / (CHOLESKY_SHIFT * float(jnp.finfo(self.dtype).eps) * self.K.redundancy)

    @property
    def null_pivot(self) -> float:
        return 2e-13 if self.dtype == "float64" else 0.0

    def factors_of(self, diagonal: Array, others: list[tuple[int, Block, Jacobian]]) -> NewtonFactors:
        matrix = jax.vmap(jnp.diag)(lax.collapse(diagonal, 1))
        matrix = matrix if self.Q is None else matrix + self.Q
        for index, block, theta in others:
            weighted = self.scaled_columns(
                index, block, lambda rows, b=block, t=theta: b.scaled(t.times(rows)), len(diagonal)
            )
            columns = lax.collapse(self.columns[index], 2)
            matrix += matmul(weighted, (columns[0] if len(columns) == 1 else columns).mT)
        shift = CHOLESKY_SHIFT * jnp.finfo(matrix.dtype).eps * jnp.eye(matrix.shape[1], dtype=matrix.dtype)
        return self.solver(lax.linalg.cholesky(matrix.mT * (1 + shift[None]), symmetrize_input=False).mT, diagonal)


class QRSystem(TriangularSystem):
    """From √Θ·K stacked on A, which keeps digits enough even in float32."""

    def __init__(self, K: Stack, signals: int) -> None:
        super().__init__(K, signals)
        self.rows_of_A = None if self.root_of_Q is None else self.root_of_Q.mT
        if self.rows_of_A is not None and self.rows_of_A.shape[1] > K.unknowns:
            self.rows_of_A = jnp.linalg.qr(self.rows_of_A, mode="r")

    @property
    def largest_theta(self) -> float:
        return LARGEST_THETA[self.dtype] * (1 if self.root_of_Q is None and self.K.is_least_squares else SOFTER_WITH_A)

    @property
    def null_pivot(self) -> float:
        return NULL_PIVOT[self.dtype]

    def factors_of(self, diagonal: Array, others: list[tuple[int, Block, Jacobian]]) -> NewtonFactors:
        signals, flat = len(diagonal), lax.collapse(diagonal, 1)
        roots = [self.scaled_columns(index, block, theta.root().times, signals).mT for index, block, theta in others]
        rows = jnp.concatenate([*roots, jax.vmap(jnp.diag)(jnp.sqrt(flat))], axis=1)
        sizes = [lax.collapse(theta.diagonal, 1) for _, _, theta in others] + [flat]
        if self.rows_of_A is not None:
            rows = jnp.concatenate(
                [rows, jnp.broadcast_to(self.rows_of_A, (signals, *self.rows_of_A.shape[1:]))], axis=1
            )
            sizes.append(jnp.ones_like(flat, shape=(signals, self.rows_of_A.shape[1])))
        # Reflections keep the digits of light rows better if the heavy ones come first.
        order = jnp.argsort(-jnp.hstack(sizes), axis=1)
        return self.solver(jnp.linalg.qr(jax.vmap(lambda own, order: own[order])(rows, order), mode="r"), diagonal)


def columns_of(K: Any, like: Array, is_per_signal: bool = False) -> Array:
    """(1 or signals, unknowns, *rows), where `like` is a batch of x."""
    if isinstance(K, Dense):
        return K.matrix.T[None]
    impulses = basis(like.shape[1:], like)
    if is_per_signal:
        columns = jax.vmap(lambda impulse: K.apply(jnp.broadcast_to(impulse, like.shape)), 0, 1)(impulses)
    else:
        columns = K.apply(impulses)[None]
    # The flat barrier keeps LAPACK's column-major layout from reaching an FFT, which XLA's CPU rejects.
    return lax.optimization_barrier(columns.ravel()).reshape(columns.shape)
