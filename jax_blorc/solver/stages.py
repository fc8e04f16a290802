"""Solve the standard problem: a cheap iteration for the whole batch, then Newton's method for what is left."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import choose, peak
from jax_blorc.operators.systems.shifted import Factors
from jax_blorc.solver import newton
from jax_blorc.solver.accelerated import accelerated_admm
from jax_blorc.solver.admm import Iterate, dual_at, iterate
from jax_blorc.solver.blocks import Direct
from jax_blorc.solver.dual_cg import dual_cg
from jax_blorc.solver.problem import Candidate, Problem, Warm
from jax_blorc.solver.projection import project
from jax_blorc.solver.starting import start

PLAIN_BUDGET = 40  # Up to this many iterations, tests and acceleration cost more than they save.
# Finishing one signal by Newton's method costs about this many of its ADMM iterations per unknown.
NEWTON_COST = 50
LEAST_ADMM = 72  # Most batches are done by then.
MOST_STRICTNESS = 1e3


def solve_standard(problem: Problem, factors: Factors, warm: Warm | None, max_iter: int) -> Candidate:
    if max_iter <= PLAIN_BUDGET:
        return _plain_admm(problem, factors, warm, max_iter)
    if not _finishable(problem, max_iter):
        return accelerated_admm(problem, factors, warm, max_iter, lambda count, waiting: True)

    def worthwhile(count: Array, waiting: Array) -> Array:
        # Switch once ADMM has cost as much as finishing would. A lone signal iterates less efficiently.
        spent = count.astype(waiting.dtype) * (len(problem.linear) + 10)
        return (count < LEAST_ADMM) | (spent < waiting * (NEWTON_COST * math.prod(problem.W.shape)))

    # Nearly dependent rows turn a residual into an error that is larger by their bound.
    strength = peak(jnp.where(problem.bound < jnp.inf, problem.bound, 0))
    strict = dataclasses.replace(problem, tol=problem.tol / jnp.clip(strength, 1, MOST_STRICTNESS))
    reserve = min(newton.step_limit(problem), (max_iter - PLAIN_BUDGET) // 2)
    return newton.finish(problem, accelerated_admm(strict, factors, warm, max_iter - reserve, worthwhile), max_iter)


def solve_linear(problem: Problem, factors: Factors, max_iter: int) -> Candidate:
    """For bounds of 0 and ∞ only, as the derivative has them."""
    finishable = _finishable(problem, max_iter)
    limit = min(max_iter, 40 + 3 * math.prod(problem.W.shape))  # Without rounding, a third of this would be exact.
    if problem.is_denoising and problem.system.couples:
        found = dual_cg(problem, factors, limit)
    elif problem.is_denoising and not problem.has_offset and max_iter > PLAIN_BUDGET:
        found = project(problem, limit if finishable else max_iter)
    else:
        return solve_standard(problem, factors, None, max_iter)
    if not finishable:
        return found
    # What has not converged may have diverged.
    start = found._replace(correction=problem.linear, dual=jnp.zeros_like(found.dual))
    return newton.finish(problem, choose(found.converged, found, start), max_iter)


def _plain_admm(problem: Problem, factors: Factors, warm: Warm | None, count: int) -> Candidate:
    first = Iterate.at(problem, factors.rho, *start(problem, factors, warm))
    point = Direct(problem).tested(factors, iterate(problem, factors, first, count - 1))
    converged = point.verdict.converged
    dual = dual_at(problem, factors.rho, point.state)
    return Candidate(point.carried, dual, jnp.full_like(converged, count, jnp.int32), converged)


def _finishable(problem: Problem, max_iter: int) -> bool:
    return problem.may_finish and max_iter > PLAIN_BUDGET and len(problem.linear) > 0 and problem.system.can_finish
