"""What the two iterations for series share: solves with Q + WᵀΘW, and a test on the length of a Newton step."""

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.banded import Band
from jax_blorc.numerics.batch import each, highest, total
from jax_blorc.solver.problem import Problem

STIFFEST = 1e27  # The limit on Θ in float64. Beyond it Θ·eps² comes near 1, and refinement no longer shrinks an error.
ROUNDING_ALLOWED = 3e-7  # Relative to the correction. A result that rounding moves by more has not converged.
LEAST_SIZE = 1e-2  # Of the likely size of the correction, which is 1.


class BandedSystem:
    """For a problem whose system is `banded`."""

    def __init__(self, problem: Problem, band: type[Band]) -> None:
        self.problem, self.band, self.filters = problem, band, jnp.asarray(problem.system.filters)
        self.diagonal = problem.system.apply_Q(jnp.ones_like(problem.linear))  # That of Q.
        # The rows of several filters are dependent, and can have singular values of every size down to zero.
        self.is_redundant = len(self.filters) > 1

    def factorise(self, diagonal: Array, stiffness: Array) -> tuple[Band, Array]:
        """The factors, and their diagonal. That is raised where it is too small beside Θ, so they serve to refine."""
        diagonal = jnp.maximum(diagonal, each(jnp.maximum(highest(stiffness), 1), diagonal) / (10 * STIFFEST))
        return self.band.of(self.filters, diagonal, stiffness), diagonal

    def seen_norm(self, correction: Array) -> Array:
        """The norm of what A sees. The rest need not be unique."""
        return jnp.sqrt(total(self.diagonal * correction**2))

    def allowed_step(self, correction_norm: Array, dual_norm: Array) -> Array:
        """The step that `tol` allows, and the rounding in Wᵀu, up to a limit."""
        problem = self.problem
        size = problem.linear_norm + correction_norm
        if not problem.is_denoising:  # A flat signal with gaps is corrected only where A does not see it.
            size = jnp.maximum(size, LEAST_SIZE)
        rounding = jnp.minimum(problem.machine_epsilon * dual_norm, ROUNDING_ALLOWED * size)
        return problem.tol * size + rounding + problem.offset_rounding
