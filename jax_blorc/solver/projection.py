"""The reverse-mode derivative of denoising for a matrix-free W: conjugate gradients on the dual.

With a = 0 and bounds of 0 and ∞, the problem is (W₀W₀ᵀ + ε)u = W₀g with d = g − Wᵀu, which for ε = 0 projects g on
the null space of W₀. Every dual vector of the iteration is W₀ times a signal, so only those signals are stored,
and a step is one product with G = W₀ᵀW₀.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import choose, each, norm, ratio, repeat_while, total, totals
from jax_blorc.operators.regularizers.base import Update
from jax_blorc.solver.problem import Candidate, Problem

MARGIN = 3.0
LONGEST_STEP = 1e3  # A step of length 1/σ² reveals a singular value σ. Beyond this, the residual has to fall by σ too.


class Search(NamedTuple):
    """Signals that stand for dual vectors."""

    solution: Array
    residual: Array
    direction: Array
    image: Array  # G times the direction.
    squared_norm: Array  # Of the dual residual.
    length: Array  # Of the next step,
    longest: Array  # and of the longest so far.
    steps: Array


class Round(NamedTuple):
    candidate: Candidate
    solution: Array  # u is W₀ times this.
    longest: Array
    steps: Array


def project(problem: Problem, max_iter: int) -> Candidate:
    """Each round starts from the true residual, from which the recurrence drifts."""
    W, free, smoothing = problem.W, problem.bound > 0, problem.smoothing
    # ‖W‖² is at most the number of rows on a sample times that of samples in a row, and usually near the first.
    rounding = 4 * problem.eps * math.sqrt(1 + math.prod(W.output_shape) / math.prod(W.shape))
    masked = Update(lambda response, _, free: jnp.where(free, response, 0), lambda rows, free: rows, (free,))

    def goal(longest: Array) -> Array:
        return problem.linear_norm * (problem.tol / MARGIN * jnp.sqrt(LONGEST_STEP / longest) + rounding)

    def step(old: Search) -> Search:
        length = each(old.length, old.residual)
        residual = old.residual - length * (old.image + smoothing * old.direction)
        _, product = W.sweep(residual, masked, None)
        squared_norm = total(residual * product)
        momentum = each(jnp.where(old.length > 0, ratio(squared_norm, old.squared_norm), 0), residual)
        direction, image = residual + momentum * old.direction, product + momentum * old.image
        (curvature,) = totals(image * (image + smoothing * direction))
        waiting = (squared_norm > (0.7 * goal(old.longest)) ** 2) & ((old.length > 0) | (old.squared_norm > 0))
        next_length = jnp.where(waiting, ratio(squared_norm, curvature), 0)
        return Search(
            solution=old.solution + length * old.direction,
            residual=residual,
            direction=direction,
            image=image,
            squared_norm=jnp.where(next_length > 0, squared_norm, 0),
            length=next_length,
            longest=jnp.maximum(old.longest, next_length),
            steps=old.steps + 1,
        )

    def refine(old: Round) -> Round:
        zero, start = jnp.zeros_like(old.solution), old.candidate.correction - smoothing * old.solution
        waiting = (~old.candidate.converged).astype(zero.dtype)
        first = Search(zero, start, zero, zero, waiting, 0 * waiting, old.longest, old.steps)
        end = repeat_while(lambda run: (run.steps < max_iter) & jnp.any(run.squared_norm > 0), step, first, zero)
        dual = old.candidate.dual + jnp.where(free, W.apply(end.solution), 0)
        correction = problem.linear - W.adjoint(dual)
        residual = norm(jnp.where(free, W.apply(correction) - smoothing * dual, 0))
        converged = residual <= goal(end.longest) + rounding * norm(dual)
        new = Candidate(correction, dual, jnp.full_like(old.candidate.iterations, end.steps), converged)
        candidate = choose(old.candidate.converged, old.candidate, new)
        return Round(candidate, old.solution + end.solution, end.longest, end.steps)

    never = jnp.zeros_like(problem.noise, bool)
    start = Candidate(problem.linear, jnp.zeros_like(problem.bound), never.astype(jnp.int32), never)
    first = Round(start, jnp.zeros_like(problem.linear), jnp.full_like(problem.noise, LONGEST_STEP), jnp.int32(0))
    end = repeat_while(lambda run: (run.steps < max_iter) & ~jnp.all(run.candidate.converged), refine, first, never)
    return end.candidate
