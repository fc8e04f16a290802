"""ADMM's system:  (θ·AᵀA/gain + Σ ρⱼKⱼᵀKⱼ) d = rhs, where θ is 1 in least squares and otherwise the data term's ρ.

A subclass holds the Gram matrices AᵀA/gain and KⱼᵀKⱼ in a form that it can invert. Here that form is a diagonal. Where
it is only an approximation, it preconditions conjugate gradients.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import map_parameters, opaque
from jax_blorc.numerics.batch import norms, summed
from jax_blorc.numerics.cg import conjugate_gradients
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.solver.stack import Stack
from jax_blorc.solver.systems.base import LinearSystem

# ρ for a W with as many rows as columns. The small eigenvalues of an A call for less.
FIRST_RHO = 5.0  # Fitted on filter problems.
FIRST_RHO_WITH_A = 0.2  # Fitted on inverse problems.
BOUND_SHARE = 0.1  # Of that ρ, for a bound, which holds few samples as a rule. Fitted on composite problems.
# ADMM restarts CG from its last answer, so a modest reduction per call keeps ahead of the outer error.
CG_REDUCTION = 0.1  # Fitted on inverse problems.
CG_STEPS = 30  # Bounds the cost of one call. The next goes on from it.


class Factors(NamedTuple):
    rho: Array  # For each term.
    inverse: Array
    coupling: Array | None = None  # K(Q + KᵀρK)⁻¹Kᵀρ, for a system that `couples`.
    edges: tuple[Array, ...] = ()  # From `ForwardModel.edge_factors`.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ShiftedSystem(LinearSystem):
    data_gram: Array
    grams: tuple[Array, ...]  # For each of the `maps`.
    is_exact: bool = dataclasses.field(metadata={"static": True})

    RHO_LIMIT: ClassVar[float] = -0.5  # ρ and 1/ρ stay below this power of the machine epsilon.

    @classmethod
    def gain_of(cls, A: ForwardModel, shape: tuple[int, ...], like: Array) -> Array:
        return like + A.curvature(shape, like).gain

    @classmethod
    def of(cls, K: Stack) -> Self:
        like = jnp.zeros_like(K.gain)
        grams = tuple(_diagonal_of(own, like) for own in K.maps)
        return cls(K, like + K.A.curvature(K.shape, like).typical, grams, is_exact=False)

    def first_rho(self) -> Array:
        """The best ρ is inversely proportional to the mean eigenvalue of WᵀW."""
        K, rho = self.K, self.rho_for_square_W()
        rhos = (
            [1.0] * (not K.is_least_squares)
            + [rho / K.redundancy] * len(K.penalty_maps)
            + [BOUND_SHARE * rho] * K.bound_count
        )
        return jnp.stack([jnp.asarray(rho, K.gain.dtype) for rho in rhos])

    def rho_for_square_W(self) -> Array | float:
        return FIRST_RHO if self.K.A.isometric else FIRST_RHO_WITH_A

    def weights(self, rho: Array) -> tuple[Array | float, list[Array]]:
        """θ, and the ρ of each of the `maps`."""
        return (1.0, list(rho)) if self.K.is_least_squares else (rho[0], list(rho[1:]))

    def penalty_gram(self, rho: Array) -> Array:
        return summed(weight * gram for weight, gram in zip(self.weights(rho)[1], self.grams, strict=True))

    def matrix(self, rho: Array) -> Array:
        return self.weights(rho)[0] * self.data_gram + self.penalty_gram(rho)

    def factorise(self, theta: Array) -> Factors:
        return Factors(theta, 1 / self.matrix(theta))

    def solve(self, factors: Factors, rhs: Array) -> Array:
        """With the Gram matrices as they are held."""
        return jnp.broadcast_to(factors.inverse, rhs.shape) * rhs

    def apply_penalties(self, rho: Array, x: Array) -> Array:
        """Σ ρⱼKⱼᵀKⱼx over the `maps`."""
        blocks = zip(self.weights(rho)[1], self.K.blocks[not self.K.is_least_squares :], strict=True)
        return summed(weight * block.adjoint(block.apply(x)) for weight, block in blocks)

    def solve_from(self, factors: Factors, rhs: Array, guess: Array) -> tuple[Array, Array]:
        """The solution of the true system, and the norm of the residual that conjugate gradients leave."""
        if self.is_exact:
            return self.solve(factors, rhs), jnp.zeros_like(rhs, shape=len(rhs))

        def multiply(x: Array) -> Array:
            return self.weights(factors.rho)[0] * self.K.normal(x) + self.apply_penalties(factors.rho, x)

        residual = rhs - multiply(guess)
        residual_norm, rhs_norm = norms(residual, rhs)
        goal = jnp.maximum(self.cg_reduction * residual_norm, jnp.finfo(rhs.dtype).eps * rhs_norm)
        change = conjugate_gradients(multiply, lambda x: self.solve(factors, x), residual, goal, CG_STEPS)
        return guess + change.x, change.residual_norm

    @property
    def cg_reduction(self) -> float:
        return CG_REDUCTION

    @property
    def couples(self) -> bool:
        """Whether one product with a k×k matrix is cheaper than Kᵀ, the solve and K in turn."""
        return False


def has_factors(K: Stack) -> bool:
    return any(factors is not None for factors in K.factors)


def _diagonal_of(K: Any, like: Array) -> Array:
    """That of KᵀK, or its mean."""
    if K.structure == "sparse":
        return map_parameters(jnp.square, K).adjoint(opaque(jnp.ones_like(like, shape=(1, *K.output_shape))))[0]
    return like + math.prod(K.output_shape) / math.prod(K.shape)
