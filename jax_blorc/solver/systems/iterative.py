"""Newton's system for large problems: conjugate gradients, preconditioned by the diagonal. Their steps grow with √Θ."""

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import map_parameters
from jax_blorc.numerics.batch import each, norm, summed, total
from jax_blorc.numerics.cg import conjugate_gradients
from jax_blorc.penalties.jacobian import Jacobian
from jax_blorc.solver.parts import Block
from jax_blorc.solver.systems.base import NewtonFactors, NewtonSystem

CG_REDUCTION = 0.1  # Of the residual, in one Newton step. Fitted on composite problems.
CG_STEPS = 1000
LARGEST_THETA = {"float64": 1e5, "float32": 1e4}


class IterativeSystem(NewtonSystem):
    is_direct = False

    @property
    def largest_theta(self) -> float:
        return LARGEST_THETA[self.dtype]

    @property
    def typical_curvature(self) -> Array | float:
        """The mean eigenvalue of AᵀA over the largest."""
        return self.K.A.curvature(self.K.shape, jnp.zeros_like(self.K.gain)).typical

    def factors_of(self, diagonal: Array, others: list[tuple[int, Block, Jacobian]]) -> NewtonFactors:
        of_Q = 0.0 if self.has_diagonal_Q else self.typical_curvature
        inverse = 1 / (
            diagonal + of_Q + summed(self._diagonal_of(block, theta, diagonal) for _, block, theta in others)
        )

        def multiply(x: Array) -> Array:
            product = diagonal * x + summed(block.adjoint(theta.times(block.apply(x))) for _, block, theta in others)
            return product if self.has_diagonal_Q else product + self.K.apply_Q(x)

        def solve(rhs: Array) -> Array:
            return conjugate_gradients(multiply, lambda x: inverse * x, rhs, CG_REDUCTION * norm(rhs), CG_STEPS).x

        return NewtonFactors(solve, diagonal)

    def _diagonal_of(self, block: Block, theta: Jacobian, like: Array) -> Array:
        """That of KᵀΘK, or its mean if the entries of K are not known."""
        rows = theta.estimated_diagonal()
        if block.K.summands is None or getattr(block.K, "takes_pairs", False):
            return each(total(rows) / self.K.unknowns, like)
        return jnp.maximum(map_parameters(jnp.square, block.K).adjoint(block.scaled(block.scaled(rows))), 0)
