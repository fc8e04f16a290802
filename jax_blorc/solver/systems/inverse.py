"""ADMM's system as one inverse matrix, which the whole batch shares."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import basis, matmul, summed
from jax_blorc.numerics.matrices import invert_positive, null_projector
from jax_blorc.operators.kinds import real_matrix
from jax_blorc.solver.parts import Block
from jax_blorc.solver.stack import Stack
from jax_blorc.solver.systems.shifted import Factors, ShiftedSystem, has_factors
from jax_blorc.solver.systems.triangular import columns_of

FIRST_RHO = 3.0  # Fitted on dense problems.
FIRST_LASSO_RHO = 0.3  # Fitted on lassos.
COUPLING_ALLOWANCE = 1.35  # In operations: one large product does as well as three smaller ones with this many fewer.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InverseSystem(ShiftedSystem):
    pins: Array | float = 0.0  # The projector on what neither A nor K sees. It selects a solution ⊥ to that.

    RHO_LIMIT: ClassVar[float] = -0.3  # An explicit inverse loses accuracy as ρ grows.

    @classmethod
    def of(cls, K: Stack) -> "InverseSystem":
        like, identity = jnp.zeros_like(K.gain), jnp.eye(K.unknowns, dtype=K.gain.dtype)

        def gram_of(block: Block) -> Array:
            if block.K.structure == "diagonal":
                return identity
            columns = _flat_columns(Block(block.K, None), K)
            # One inverse cannot hold the factors of every signal.
            return matmul(
                columns if block.factors is None else columns * jnp.mean(block.factors**2, axis=0).reshape(1, -1),
                columns.T,
            )

        grams, is_exact = tuple(map(gram_of, K.blocks[not K.is_least_squares :])), not has_factors(K)
        if K.A.isometric or K.A.per_signal:
            return cls(K, K.A.curvature(K.shape, like).typical * identity, grams, is_exact and K.A.isometric)
        # The flat barrier keeps LAPACK's column-major layout from reaching an FFT, which XLA's CPU rejects.
        data_gram = lax.optimization_barrier(K.normal(basis(K.shape, like)).ravel()).reshape(identity.shape)
        is_definite = any(own.structure == "diagonal" for own in K.maps)
        return cls(K, data_gram, grams, is_exact, 0.0 if is_definite else null_projector(data_gram + summed(grams)))

    def rho_for_square_W(self) -> float:
        return FIRST_RHO

    def apply_penalties(self, rho: Array, x: Array) -> Array:
        return super().apply_penalties(rho, x) if has_factors(self.K) else _times(x, self.penalty_gram(rho))

    def factorise(self, theta: Array) -> Factors:
        inverse = invert_positive(self.matrix(theta) + self.pins, self.K.is_portable)
        if not self.couples:
            return Factors(theta, inverse)
        return Factors(
            theta,
            inverse,
            matmul(self.rows(), lax.collapse(self.K.apply(inverse.reshape(-1, *self.K.shape), theta), 1)),
        )

    def solve(self, factors: Factors, rhs: Array) -> Array:
        return _times(rhs, factors.inverse)

    def rows(self) -> Array:
        """K as a matrix."""
        return jnp.concatenate([_flat_columns(block, self.K).T for block in self.K.blocks])

    @property
    def couples(self) -> bool:
        K, sizes = self.K, self.K.layout.sizes
        is_dense = [not K.A.isometric] * (not K.is_least_squares) + [own.structure != "diagonal" for own in K.maps]
        in_turn = K.unknowns * (
            K.unknowns + 2 * sum(size for size, dense in zip(sizes, is_dense, strict=True) if dense)
        )
        return self.is_exact and sum(sizes) ** 2 <= COUPLING_ALLOWANCE * in_turn


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RidgeSystem(ShiftedSystem):
    """For a dense A where every KⱼᵀKⱼ is I. `data_gram` is that of A's shorter side."""

    RHO_LIMIT: ClassVar[float] = -0.3

    @classmethod
    def of(cls, K: Stack) -> "RidgeSystem":
        matrix = jnp.asarray(real_matrix(K.A))
        shorter = matrix if len(matrix) < matrix.shape[1] else matrix.T
        return cls(K, matmul(shorter, shorter.T) / K.gain, (jnp.ones_like(K.gain),) * len(K.maps), is_exact=True)

    def rho_for_square_W(self) -> float:
        return FIRST_LASSO_RHO

    def factorise(self, theta: Array) -> Factors:
        shift = self.penalty_gram(theta) * jnp.eye(len(self.data_gram), dtype=theta.dtype)
        return Factors(theta, invert_positive(self.weights(theta)[0] * self.data_gram + shift, self.K.is_portable))

    def solve(self, factors: Factors, rhs: Array) -> Array:
        if len(factors.inverse) == rhs.shape[-1]:
            return matmul(rhs, factors.inverse)
        # Woodbury's identity.
        A, on_data = self.K.A, self.weights(factors.rho)[0] / self.K.gain
        return (rhs - on_data * A.adjoint(matmul(A.apply(rhs), factors.inverse))) / self.penalty_gram(factors.rho)


def _flat_columns(block: Block, K: Stack) -> Array:
    """(unknowns, rows), for a block that the batch shares."""
    return block.scaled(lax.collapse(columns_of(block.K, jnp.zeros_like(K.gain, shape=(1, *K.shape)))[0], 1))


def _times(batch: Array, symmetric: Array) -> Array:
    return matmul(lax.collapse(batch, 1), symmetric).reshape(batch.shape)
