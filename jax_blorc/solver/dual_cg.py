"""A shortcut for the derivative of denoising, where the system `couples`.

With bounds of 0 and ∞ the problem is the linear system (W₀W₀ᵀ + ε) u = W₀g + a, with d = g − Wᵀu.
Rounds of conjugate gradients in float32 refine a residual that is computed in full precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import each, matmul, norm, ratio, repeat_while
from jax_blorc.numerics.cg import conjugate_gradients
from jax_blorc.operators.systems.shifted import Factors
from jax_blorc.solver.problem import Candidate, Problem

FLOAT32_REDUCTION = 2e-5  # As far as one round in float32 can be trusted to shrink a residual.
MARGIN = 3.0  # ADMM's residual is ρ times this one, so this much less gives the same accuracy.


class Round(NamedTuple):
    candidate: Candidate
    residual: Array
    residual_norm: Array
    steps: Array


def dual_cg(problem: Problem, factors: Factors, limit: int) -> Candidate:
    W, free = problem.W, problem.bound > 0
    matrix = problem.system.W_as_matrix(problem.linear)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    gram = (matmul(matrix, matrix.T) + problem.smoothing * identity).astype(jnp.float32)
    near_inverse = (identity - jnp.asarray(factors.coupling)).astype(jnp.float32)  # This is (I + ρWWᵀ)⁻¹.
    goal = problem.allowance(problem.offset_norm) / MARGIN + problem.noise + 4 * problem.eps * problem.linear_norm

    def refine(old: Round) -> Round:
        scale = each(old.residual_norm, old.residual)
        reduction = jnp.maximum(ratio(0.7 * goal, old.residual_norm), FLOAT32_REDUCTION)
        change = conjugate_gradients(
            lambda dual: jnp.where(free, matmul(dual, gram), 0),
            lambda residual: jnp.where(free, matmul(residual, near_inverse), 0),
            ratio(old.residual, scale).astype(jnp.float32),
            jnp.where(old.candidate.converged, 2, reduction).astype(jnp.float32),
            limit - old.steps,
        )
        dual = old.candidate.dual + scale * change.x.astype(scale.dtype)
        correction = problem.linear - W.adjoint(dual)
        residual = jnp.where(free, W.apply(correction) + problem.offset - problem.smoothing * dual, 0)
        residual_norm, steps = norm(residual), old.steps + jnp.maximum(change.steps, 1)
        candidate = Candidate(correction, dual, jnp.full_like(old.candidate.iterations, steps), residual_norm <= goal)
        return Round(candidate, residual, residual_norm, steps)

    def unfinished(state: Round) -> Array:
        return (state.steps < limit) & ~jnp.all(state.candidate.converged)

    rhs = jnp.where(free, W.apply(problem.linear) + problem.offset, 0)
    start = Candidate(problem.linear, jnp.zeros_like(rhs), jnp.zeros_like(goal, jnp.int32), jnp.zeros_like(goal, bool))
    return repeat_while(unfinished, refine, Round(start, rhs, norm(rhs), jnp.int32(0)), rhs).candidate
