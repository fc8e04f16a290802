"""Finish the signals that `pivoting.py` leaves: a feasible active-set method on the dual, with one SVD a step.

It never forms WWᵀ, so it resolves singular values down to rounding, and every step lowers the cost, so it cannot
cycle. The constants are for float64. `newton.py` could do this too, but takes twice as long to compile.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import highest, matmul, repeat_while
from jax_blorc.operators.cpu import at
from jax_blorc.solver.batching import one_at_a_time
from jax_blorc.solver.problem import Candidate, Problem

EPS, TINY = 2.0**-52, 1e-200
RELEASE_MARGIN = 4.0  # Over the rounding of a response. Below it, a row could be freed and fixed in turn.


class Single(NamedTuple):
    """The problem of one signal."""

    W: Array
    smoothing: Array
    linear: Array
    offset: Array
    bound: Array
    rounding: Array  # Of a response.

    @classmethod
    def of(cls, problem: Problem, signal: Array) -> "Single":
        rounding = 4 * problem.eps * (problem.linear_norm + problem.offset_norm) + problem.noise
        own = (at(batch, signal) for batch in (problem.linear, problem.offset, problem.bound, rounding))
        return cls(problem.system.W_as_matrix(problem.linear), problem.smoothing, *own)

    def correction(self, dual: Array) -> Array:
        return self.linear - matmul(dual, self.W)

    def response(self, dual: Array) -> Array:
        return self.offset + matmul(self.W, self.correction(dual)) - self.smoothing * dual

    def newton_step(self, free: Array, response: Array, dual_size: Array | float) -> Array:
        """The change in the dual that takes the `free` responses to zero, leaving out what is only rounding."""
        rows = jnp.hstack([self.W, jnp.sqrt(self.smoothing) * jnp.eye(len(self.W), dtype=self.W.dtype)])
        vectors, values, _ = lax.linalg.svd(jnp.where(free[:, None], rows, 0), full_matrices=False)
        parts, least = matmul(jnp.where(free, response, 0), vectors), 8 * EPS * math.sqrt(len(rows))
        significant = (jnp.abs(parts) > self.rounding + values * least * dual_size) & (values > least)
        return jnp.where(free, matmul(vectors, jnp.where(significant, parts / values**2, 0)), 0)


class State(NamedTuple):
    dual: Array  # A row is fixed while this equals its bound.
    blocked: Array  # Whether the last step stopped at a bound, short of the minimum over the free rows.
    going: Array
    steps: Array


def finish(problem: Problem, start: Candidate, max_iter: int) -> Candidate:
    def solve(signal: Array, old: Candidate) -> Candidate:
        one = Single.of(problem, signal)

        def step(state: State) -> State:
            dual, bound, response = state.dual, one.bound, one.response(state.dual)
            pull = jnp.where((jnp.abs(dual) == bound) & ~state.blocked, -jnp.sign(dual) * response, 0)
            free = (jnp.abs(dual) < bound) | ((pull == _largest(pull)) & (pull > RELEASE_MARGIN * one.rounding))
            change = one.newton_step(free, response, _largest(jnp.abs(dual)))
            limits = jnp.sign(change) * bound
            overshoot = jnp.where(change == 0, 0, jnp.abs(change) / jnp.maximum(jnp.abs(limits - dual), TINY))
            worst = _largest(overshoot)
            moved = jnp.clip(dual + change / jnp.maximum(worst, 1), -bound, bound)
            dual = jnp.where(overshoot >= jnp.maximum(worst, 1), limits, moved)
            return State(dual, worst > 1, (worst > 0) | state.blocked, state.steps + 1)

        limit = jnp.minimum(50 + 8 * len(one.W), max_iter - old.iterations)
        first = State(old.dual, jnp.bool(True), jnp.bool(True), jnp.int32(0))
        end = repeat_while(lambda state: state.going & (state.steps < limit), step, first, old.dual)
        return Candidate(one.correction(end.dual), end.dual, old.iterations + end.steps, ~end.going)

    return one_at_a_time(solve, start, ~start.converged)


def finish_linear(problem: Problem, start: Candidate) -> Candidate:
    """For bounds of 0 and ∞ only, where one step is exact, if the equations have a solution."""

    def solve(signal: Array, old: Candidate) -> Candidate:
        one = Single.of(problem, signal)
        dual = one.newton_step(one.bound > 0, one.offset + matmul(one.W, one.linear), 0.0)
        residual = _largest(jnp.where(one.bound > 0, jnp.abs(one.response(dual)), 0))
        converged = residual <= one.rounding * (1 + problem.tol[signal] / (4 * problem.eps) + _largest(jnp.abs(dual)))
        return Candidate(one.correction(dual), dual, old.iterations + 1, converged)

    return one_at_a_time(solve, start, ~start.converged)


def _largest(values: Array) -> Array:
    return highest(values[None])[0]
