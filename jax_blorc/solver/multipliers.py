"""The derivative's linear system, for a `banded` system: the method of multipliers with a growing penalty ρ.

With bounds of 0 and ∞ the problem is Qd + W₀ᵀu = g and a + W₀d = εu. A step solves it with ε + 1/ρ in place of ε
for the change in u. That shrinks the error along a singular value σ of W₀ by 1 + ρσ², and dependent rows are no
obstacle. The constants are for float64.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import choose, each, norm, repeat_while
from jax_blorc.operators.banded import STIFFEST
from jax_blorc.solver.problem import Candidate, Problem

FIRST_RHO = 1e6
RHO_GROWTH = 1e4
# Below a telling ρ, a short step may only mean that ρσ² is small. It is the leverage squared, within these limits.
LEAST_TELLING, MOST_TELLING = 1e8, 1e22
LEAST_TOL = 1e-9  # The rounding error of a step at that ρ, if rows are dependent.
STEP_LIMIT = 60


class Run(NamedTuple):
    candidate: Candidate
    violation: Array  # a + W₀d − εu, updated by increments: recomputing it would add rounding that ρ amplifies.
    rho: Array
    moved: Array  # The length of the last step.
    verified: Array  # Whether the steps have been short since one at a telling ρ.
    steps: Array


def solve_linear(problem: Problem, max_iter: int) -> Candidate:
    W, free = problem.W, problem.bound > 0
    diagonal = problem.diagonal
    if not problem.is_denoising:
        # Across a gap x need not be unique, and then the system has no solution until each freedom is pinned.
        diagonal += problem.system.factorise_band(diagonal, free.astype(diagonal.dtype)).undetermined()
    # The rows of several filters can have singular values of every size down to zero, which no ρ resolves.
    redundant = W.channel_count > 1
    telling = jnp.clip(jnp.square(problem.leverage), LEAST_TELLING, MOST_TELLING)
    tol = jnp.maximum(problem.tol, LEAST_TOL)

    def step(run: Run) -> Run:
        old, rho = run.candidate, each(run.rho, free)
        stiffness = jnp.where(free, 1 / (problem.smoothing + 1 / rho), 0)
        imbalance = problem.linear - diagonal * old.correction - W.adjoint(old.dual)
        band = problem.system.factorise_band(diagonal, stiffness)
        change = band.solve(imbalance - W.adjoint(stiffness * run.violation))
        dual_change = stiffness * (run.violation + W.apply(change))

        size, violation = problem.linear_norm + problem.seen_norm(old.correction), norm(run.violation)
        allowed = problem.step_allowance(old.correction, old.dual) + LEAST_TOL * size
        moved = problem.seen_norm(change)
        settled = (moved <= allowed) & (violation <= allowed)
        if redundant:
            settled |= (violation <= size / MOST_TELLING**0.5) & (run.verified | (run.rho > MOST_TELLING))
        balanced = norm(imbalance) <= allowed + tol * norm(old.dual)
        verified = settled & (run.verified | (run.rho >= telling))

        # A needless step would only add ρ times the rounding error to the dual of dependent rows.
        correction, dual, violation = choose(
            old.converged | (settled & balanced),
            (old.correction, old.dual, run.violation),
            (old.correction + change, old.dual + dual_change, dual_change / rho),
        )
        candidate = Candidate(correction, dual, old.iterations + ~old.converged, old.converged | (verified & balanced))
        # An imbalance alone is the rounding of the last step, which takes a lower ρ to remove.
        rho = jnp.where(settled & ~balanced, run.rho / RHO_GROWTH, run.rho * RHO_GROWTH)
        # While the steps shrink fast, a ρ beyond the telling one would only wake singular values that should be zero.
        ceiling = jnp.where(moved > run.moved / 30, 100 * run.rho, run.rho)
        rho = jnp.minimum(rho, jnp.maximum(telling, ceiling))
        return Run(candidate, violation, jnp.clip(rho, FIRST_RHO, STIFFEST), moved, verified, run.steps + 1)

    def unfinished(run: Run) -> Array:
        return (run.steps < min(max_iter, STEP_LIMIT)) & ~jnp.all(run.candidate.converged)

    never = jnp.zeros_like(problem.noise, bool)
    start = Candidate(jnp.zeros_like(problem.linear), jnp.zeros_like(problem.bound), never.astype(jnp.int32), never)
    rho = jnp.full_like(problem.noise, FIRST_RHO)
    first = Run(start, jnp.where(free, problem.offset, 0), rho, jnp.full_like(rho, jnp.inf), never, jnp.int32(0))
    return repeat_while(unfinished, step, first, problem.linear).candidate
