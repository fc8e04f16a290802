"""The derivative's system in denoising with a dense W: preconditioned conjugate gradients on the dual.

The system is (W₀W₀ᵀ + ε) u = W₀g + a, with d = g − Wᵀu. Each step here is a round of conjugate gradients in float32,
which refines a residual that is computed in full precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import anywhere, each, matmul, norm, ratio
from jax_blorc.numerics.cg import conjugate_gradients
from jax_blorc.solver.methods.base import Iteration
from jax_blorc.solver.problem import Candidate, Problem

FLOAT32_REDUCTION = 2e-5  # As far as one round in float32 can be trusted to shrink a residual.
MARGIN = 3.0  # ADMM's residual is ρ times this one, so this much less gives the same accuracy.


def step_limit(problem: Problem) -> int:
    """For conjugate gradients. Without rounding, a third of this would be exact."""
    return min(problem.max_iter, 40 + 3 * problem.unknowns)


class Round(NamedTuple):
    candidate: Candidate
    residual: Array
    residual_norm: Array
    steps: Array


class DualCG(Iteration):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        matrix, (half_widths, self.smoothing) = problem.system.W_as_matrix(problem.linear), problem.box
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        self.free = half_widths > 0
        self.gram = (matmul(matrix, matrix.T) + self.smoothing * identity).astype(jnp.float32)
        self.near_inverse = (identity - jnp.asarray(problem.factors.coupling)).astype(jnp.float32)  # (I + ρWWᵀ)⁻¹
        rounding = problem.offset_rounding + 4 * problem.machine_epsilon * problem.linear_norm
        self.goal = problem.allowed_residual(problem.offset_norm) / MARGIN + rounding

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.is_denoising and problem.system.couples and problem.penalty.box is not None

    def init(self, start: None) -> Round:
        first = Candidate.unsolved(self.problem, self.problem.linear)
        residual = self._residual(first.correction, first.dual)
        return Round(first, residual, norm(residual), jnp.int32(0))

    def step(self, state: Round) -> Round:
        problem, old, scale = self.problem, state.candidate, each(state.residual_norm, state.residual)
        reduction = jnp.maximum(ratio(0.7 * self.goal, state.residual_norm), FLOAT32_REDUCTION)
        change = conjugate_gradients(
            lambda dual: jnp.where(self.free, matmul(dual, self.gram), 0),
            lambda residual: jnp.where(self.free, matmul(residual, self.near_inverse), 0),
            ratio(state.residual, scale).astype(jnp.float32),
            jnp.where(old.converged, 2, reduction).astype(jnp.float32),
            step_limit(problem) - state.steps,
        )
        dual = old.dual + scale * change.x.astype(scale.dtype)
        correction = problem.linear - problem.W.adjoint(dual)
        residual, steps = self._residual(correction, dual), state.steps + jnp.maximum(change.steps, 1)
        candidate = Candidate(correction, dual, jnp.full_like(old.iterations, steps), norm(residual) <= self.goal)
        return Round(candidate, residual, norm(residual), steps)

    def unfinished(self, state: Round) -> Array:
        return (state.steps < step_limit(self.problem)) & anywhere(~state.candidate.converged)

    def result(self, state: Round) -> Candidate:
        return state.candidate

    def _residual(self, correction: Array, dual: Array) -> Array:
        return jnp.where(self.free, self.problem.W.apply(correction) + self.problem.offset - self.smoothing * dual, 0)
