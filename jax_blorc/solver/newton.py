"""Finish, one at a time, the signals on which ADMM is slow.

This is the method of multipliers with a penalty ρ that grows far beyond what ADMM can use. Its inner
problem is piecewise quadratic. A Newton step solves the closed form for the current sign pattern, and an
exact line search corrects the pattern, so the number of steps hardly depends on W's conditioning.
The operator supplies the linear algebra, for one signal at a time.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import fused_reduce, matmul, norms, ratio, repeat_while
from jax_blorc.solver.batching import one_at_a_time
from jax_blorc.solver.problem import Candidate, Problem

FIRST_RHO = 300.0
STRICTNESS_WITH_A = 0.01  # A residual along a direction that A hardly sees means a larger error.
RHO_GROWTH = 30.0


class State(NamedTuple):
    correction: Array
    response: Array  # a + Wd, updated by increments: recomputing it would add rounding that ρ amplifies.
    multiplier: Array
    rho: Array
    dual: Array
    excess: Array  # How far the larger residual at (d, u) lies above its rounding error.
    converged: Array
    steps: Array


def step_limit(problem: Problem) -> int:
    return 200 + 2 * math.prod(problem.W.shape)


def finish(problem: Problem, start: Candidate, max_iter: int) -> Candidate:
    """Take each unconverged signal to rounding level, within its remaining iterations."""

    def solve(signal: Array, old: Candidate) -> Candidate:
        end = _solve_one(problem, signal, old, jnp.minimum(step_limit(problem), max_iter - old.iterations))
        correction, dual = end.correction.reshape(old.correction.shape), end.dual.reshape(old.dual.shape)
        return Candidate(correction, dual, old.iterations + end.steps, end.converged)

    return one_at_a_time(solve, start, ~start.converged)


def _solve_one(problem: Problem, signal: Array, start: Candidate, max_steps: Array) -> State:
    linear, bound = problem.linear[signal].ravel(), problem.bound[signal].ravel()
    offset = jnp.broadcast_to(problem.offset[signal], problem.W.output_shape).ravel()
    system = problem.system.finishing_system(signal, bound > 0, linear)
    largest_rho = 0.03 / (problem.eps * system.squared_norm)
    rounding = 4 * problem.eps * jnp.sqrt(system.squared_norm)

    def gradient_at(correction: Array, dual: Array) -> Array:
        return system.apply_Q(correction) - linear + system.adjoint(dual)

    def descend(state: State) -> State:
        """One Newton step on the inner problem."""
        shrink = 1 / (1 + state.rho * problem.smoothing)
        stiffness = state.rho * shrink
        unclipped = shrink * state.multiplier + stiffness * state.response
        gradient = gradient_at(state.correction, jnp.clip(unclipped, -bound, bound))
        direction = -system.solve(jnp.abs(unclipped) < bound, stiffness, gradient)
        direction = jnp.where(jnp.isfinite(direction), direction, 0)
        change = system.apply(direction)
        slope, curvature = matmul(direction, gradient), matmul(direction, system.apply_Q(direction))
        length = _line_search(slope, curvature, unclipped, stiffness * change, change, bound)
        response = state.response + length * change
        dual = jnp.clip(shrink * state.multiplier + stiffness * response, -bound, bound)
        return state._replace(correction=state.correction + length * direction, response=response, dual=dual)

    def review(state: State) -> State:
        """Test the result, and move the multiplier and ρ if the inner problem is solved."""
        primal_error, dual_norm = _norms((state.dual - state.multiplier) / state.rho, state.dual)
        dual_error, correction_norm = _norms(gradient_at(state.correction, state.dual), state.correction)
        size = problem.linear_norm[signal] + correction_norm
        primal_floor, dual_floor = rounding * size + problem.noise[signal], rounding * (size + dual_norm)
        # Rockafellar's test that the inner problem is solved well enough.
        solved = dual_error <= jnp.maximum(0.1 * primal_error * jnp.sqrt(state.rho), dual_floor)
        rho = jnp.where(solved & (primal_error > primal_floor), RHO_GROWTH * state.rho, state.rho)
        excess = jnp.maximum(primal_error - primal_floor, dual_error - dual_floor)
        # The response is updated by increments, and loses touch with d on the way back from a start that had diverged.
        response = offset + system.apply(state.correction)
        (drift,) = _norms(response - state.response)
        allowed = problem.allowance(dual_norm, signal) * (1 if problem.is_denoising else STRICTNESS_WITH_A)
        lost = drift > allowed + 10 * primal_floor
        excess = jnp.where(lost, drift, excess)
        return state._replace(
            response=jnp.where(lost, response, state.response),
            multiplier=jnp.where(solved, state.dual, state.multiplier),
            rho=jnp.minimum(rho, largest_rho),
            excess=excess,
            converged=excess <= allowed,
            steps=state.steps + 1,
        )

    correction, dual, rho = start.correction.ravel(), start.dual.ravel(), jnp.minimum(FIRST_RHO, largest_rho)
    first = State(
        correction=correction,
        response=offset + system.apply(correction),
        multiplier=dual,
        rho=rho,
        dual=dual,
        excess=jnp.ones_like(rho),
        converged=jnp.bool(False),
        steps=jnp.int32(0),
    )

    def unfinished(state: State) -> Array:
        return (state.steps < max_steps) & (state.excess > 0)

    return repeat_while(unfinished, lambda state: review(descend(state)), first, linear)


def _norms(*vectors: Array) -> Array:
    return jnp.concatenate(norms(*(vector[None] for vector in vectors)))


def _line_search(slope: Array, curvature: Array, unclipped: Array, shift: Array, change: Array, bound: Array) -> Array:
    """The step in [0, 1] at which the directional derivative reaches zero.

    A full step adds `shift` to the `unclipped` dual and `change` to the response. The derivative is
    increasing, and linear between the steps at which a row meets its bound.
    """
    unclipped, shift, change, bound = unclipped[None], shift[None], change[None], bound[None]
    kinks = (jnp.concatenate([bound, -bound]) - unclipped) / shift
    steps = jnp.append(jnp.where((kinks > 0) & (kinks < 1), kinks, 0), 1)
    duals = jnp.clip(unclipped + steps[:, None] * shift, -bound, bound)
    gained = change * (duals - jnp.clip(unclipped, -bound, bound))
    derivative = slope + steps * curvature + fused_reduce(gained, lax.add, (1,))
    points = jnp.stack([steps, derivative])
    low = jnp.max(jnp.where(derivative[None] < 0, points, jnp.stack([jnp.zeros_like(slope), slope])[:, None]), axis=1)
    high = jnp.min(jnp.where(derivative[None] < 0, points[:, -1:], points), axis=1)
    root = low[0] + (high[0] - low[0]) * ratio(-low[1], high[1] - low[1])
    return jnp.where(derivative[-1] <= 0, 1, jnp.clip(root, 0, 1))
