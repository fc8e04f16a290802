"""Solve the standard problem: a cheap iteration for the whole batch, then Newton's method for what is left."""

import math

import jax.numpy as jnp
from jax import Array

from jax_blorc.operators.batch import choose, each, matmul, norm, ratio, repeat_while
from jax_blorc.operators.cg import conjugate_gradients
from jax_blorc.operators.dense import Dense
from jax_blorc.operators.shifted import RHO_DENSE, Factors
from jax_blorc.solver import newton
from jax_blorc.solver.admm import PLAIN_BUDGET, admm
from jax_blorc.solver.problem import Iterate, Problem, Warm

# Finishing one signal by Newton's method costs about this many of its ADMM iterations per unknown.
NEWTON_COST = 50
LEAST_ADMM = 72  # Most batches are done by then.
FLOAT32_REDUCTION = 2e-5  # As far as one round of CG in float32 can be trusted to shrink a residual.


def _finishable(problem: Problem, max_iter: int) -> bool:
    return max_iter > PLAIN_BUDGET and len(problem.linear) > 0 and newton.applies_to(problem.W)


def by_admm(problem: Problem, factors: Factors, warm: Warm | None, max_iter: int) -> Iterate:
    if not _finishable(problem, max_iter):
        return admm(problem, factors, warm, max_iter, lambda count, waiting: True)

    def worthwhile(count: Array, waiting: Array) -> Array:
        # Switch once ADMM has cost as much as finishing would. A lone signal iterates less efficiently.
        spent = count.astype(waiting.dtype) * (len(problem.linear) + 10)
        return (count < LEAST_ADMM) | (spent < waiting * (NEWTON_COST * math.prod(problem.W.shape)))

    reserve = min(newton.step_limit(problem.W), (max_iter - PLAIN_BUDGET) // 2)
    return newton.finish(problem, factors.gram, admm(problem, factors, warm, max_iter - reserve, worthwhile), max_iter)


def by_cg(problem: Problem, factors: Factors, max_iter: int) -> Iterate:
    """Denoising with bounds of 0 and ∞ is the linear system (W₀W₀ᵀ + ε) u = W₀g + a, with d = g − Wᵀu.

    Rounds of CG in float32 refine a residual that is computed in full precision.
    """
    W, free = problem.W, problem.bound > 0
    assert isinstance(W, Dense) and factors.coupling is not None
    identity = jnp.eye(W.rows[0], dtype=W.matrix.dtype)
    gram = (matmul(W.matrix, W.matrix.T) + problem.smoothing * identity).astype(jnp.float32)
    near_inverse = (identity - factors.coupling).astype(jnp.float32)  # This is (I + ρWWᵀ)⁻¹.
    goal = problem.allowance(problem.offset_norm) / RHO_DENSE + problem.noise + 4 * problem.eps * problem.linear_norm
    limit = min(max_iter, 40 + 3 * W.shape[0])

    def refine(state: tuple[Iterate, Array, Array, Array]) -> tuple[Iterate, Array, Array, Array]:
        old, residual, size, count = state
        change, _, steps = conjugate_gradients(
            lambda u: jnp.where(free, matmul(u, gram), 0),
            lambda r: jnp.where(free, matmul(r, near_inverse), 0),
            ratio(residual, each(size, residual)).astype(jnp.float32),
            jnp.where(old.converged, 2, jnp.maximum(ratio(0.7 * goal, size), FLOAT32_REDUCTION)).astype(jnp.float32),
            limit - count,
        )
        u = old.u + each(size, residual) * change.astype(size.dtype)
        d = problem.linear - W.adjoint(u)
        residual = jnp.where(free, W.apply(d) + problem.offset - problem.smoothing * u, 0)
        size, count = norm(residual), count + jnp.maximum(steps, 1)
        return Iterate(d, u, jnp.full_like(old.iterations, count), size <= goal), residual, size, count

    rhs = jnp.where(free, W.apply(problem.linear) + problem.offset, 0)
    start = Iterate(problem.linear, jnp.zeros_like(rhs), jnp.zeros_like(goal, jnp.int32), jnp.zeros_like(goal, bool))
    found, *_ = repeat_while(
        lambda state: (state[3] < limit) & ~jnp.all(state[0].converged),
        refine,
        (start, rhs, norm(rhs), jnp.int32(0)),
        rhs,
    )
    if not _finishable(problem, max_iter):
        return found
    # CG that has failed may have diverged, so Newton's method starts those signals afresh.
    d, u = choose(found.converged, found[:2], start[:2])
    return newton.finish(problem, factors.gram, found._replace(d=d, u=u), max_iter)
