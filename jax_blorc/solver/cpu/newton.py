"""Finish, one at a time, the signals on which another method is slow.

This is the method of multipliers with a ρ that grows far beyond what ADMM can use. For a dual set that is a box, its
inner problem is piecewise quadratic. A Newton step solves the closed form of the paper's Theorem 1 for the current
sign pattern, and an exact line search corrects the pattern, so the number of steps hardly depends on W's conditioning.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.arrays import opaque
from jax_blorc.numerics.batch import anywhere, fused_reduce, limited, ratio, reduce_together, sums
from jax_blorc.numerics.hints import together
from jax_blorc.numerics.loops import at, put, repeat_while, varying_like
from jax_blorc.operators.systems.shifted import ShiftedSystem
from jax_blorc.penalties.base import Box
from jax_blorc.solver.methods.finished import FinishedADMM
from jax_blorc.solver.problem import Candidate, Problem, allowed_residual

FIRST_RHO, RHO_GROWTH = 300.0, 30.0  # Fitted on the survey.
# A residual along a direction that A hardly sees means a larger error.
STRICTNESS_WITH_A = 0.01  # Fitted on the survey.


def step_limit(unknowns: int) -> int:
    return 200 + 2 * unknowns


class Signal(NamedTuple):
    """The parts of a `Problem` that belong to one signal, as flat vectors and numbers."""

    linear: Array
    offset: Array
    half_widths: Array
    tol: Array
    linear_norm: Array
    offset_norm: Array
    offset_rounding: Array


class Estimate(NamedTuple):
    correction: Array
    response: Array  # a + Wd, updated by increments: recomputing it would add rounding that ρ amplifies.
    multiplier: Array
    rho: Array
    dual: Array
    excess: Array  # How far the larger residual at (d, u) lies above its rounding error.
    converged: Array
    steps: Array


class ADMMThenNewton(FinishedADMM):
    """Newton's method goes on from ADMM's result, and compiles in half the time of the interior-point method."""

    name = "ADMM, then Newton"

    def finishing_steps(self, problem: Problem) -> int:
        return step_limit(problem.unknowns)

    def finish(self, start: Candidate, is_linear: bool) -> Candidate:
        problem = self.whole_problem
        # XLA would write out W and Q before a loop that then has no step, which can be a third of the time.
        start = varying_like(start._replace(response=None), problem.linear)
        return lax.cond(anywhere(~start.converged), lambda: finish(problem, start), lambda: start)


def finish(problem: Problem, start: Candidate) -> Candidate:
    """Take each unconverged signal to rounding level, within its remaining iterations."""
    half_widths, smoothing = problem.box
    sizes = problem.tol, problem.linear_norm, problem.offset_norm, problem.offset_rounding
    signals = Signal(problem.linear, jnp.broadcast_to(problem.offset, half_widths.shape), half_widths, *sizes)
    return _finish_each(problem.system, smoothing, signals, start, jnp.int32(min(problem.max_iter, 2**30)))


@jax.jit  # So that a solve and its derivative trace it once.
def _finish_each(system: ShiftedSystem, smoothing: Array, signals: Signal, start: Candidate, limit: Array) -> Candidate:
    def serve(queue: tuple[Candidate, Array]) -> tuple[Candidate, Array]:
        index = lax.argmin(queue[1], 0, jnp.int32)  # The first that has neither converged nor been served.
        signal, old = jax.tree.map(lambda leaf: at(leaf, index), (signals, start))
        newton = Newton(system, index, smoothing, signal, old.iterations, limit)
        end = repeat_while(newton.unfinished, newton.step, newton.init(old), signal.linear)
        new = Candidate(end.correction, end.dual, end.steps, end.converged), opaque(np.True_)
        return jax.tree.map(lambda leaf, one: put(leaf, index, one.reshape(leaf.shape[1:])), queue, new)

    return repeat_while(lambda queue: anywhere(~queue[1]), serve, (start, start.converged), signals.linear)[0]


class Newton:
    """An iteration for the signal at `index`, which has `spent` iterations already."""

    def __init__(
        self, system: ShiftedSystem, index: Array, smoothing: Array, signal: Signal, spent: Array, max_iter: Array
    ) -> None:
        self.signal = Signal(*(leaf.ravel() if leaf.ndim else leaf for leaf in signal))
        self.box = Box(self.signal.half_widths, smoothing.ravel() if smoothing.ndim else smoothing)
        self.system = system.finishing_system(index, self.box.half_widths > 0, self.signal.linear)
        self.strictness = 1 if system.A.isometric else STRICTNESS_WITH_A
        machine_epsilon, squared_norm = float(jnp.finfo(signal.linear.dtype).eps), self.system.squared_norm
        self.largest_rho = 0.03 / (machine_epsilon * squared_norm)
        self.rounding = 4 * machine_epsilon * jnp.sqrt(squared_norm)
        self.max_iter = jnp.minimum(max_iter, spent + step_limit(signal.linear.size))

    def init(self, start: Candidate) -> Estimate:
        correction, dual, rho = start.correction.ravel(), start.dual.ravel(), jnp.minimum(FIRST_RHO, self.largest_rho)
        return Estimate(
            correction=correction,
            response=self.signal.offset + self.system.apply(correction),
            multiplier=dual,
            rho=rho,
            dual=dual,
            excess=jnp.ones_like(rho),
            converged=jnp.bool(False),
            steps=start.iterations,
        )

    def step(self, state: Estimate) -> Estimate:
        return self._reviewed(self._descended(state))

    def unfinished(self, state: Estimate) -> Array:
        return (state.steps < self.max_iter) & (state.excess > 0)

    def _project(self, dual: Array) -> Array:
        return limited(dual, self.box.half_widths)

    def _gradient(self, correction: Array, dual: Array) -> Array:
        return self.system.apply_Q(correction) - self.signal.linear + self.system.adjoint(dual)

    def _descended(self, state: Estimate) -> Estimate:
        """After one Newton step on the inner problem."""
        system, shrink = self.system, 1 / (1 + state.rho * self.box.smoothing)
        stiffness = state.rho * shrink
        unprojected = shrink * state.multiplier + stiffness * state.response
        gradient = self._gradient(state.correction, self._project(unprojected))
        direction = -system.solve(jnp.abs(unprojected) < self.box.half_widths, stiffness, gradient)
        direction = jnp.where(jnp.isfinite(direction), direction, 0)
        change = system.apply(direction)
        slope, curvature = sums(direction * gradient, direction * system.apply_Q(direction))
        length = _line_search(slope, curvature, unprojected, stiffness * change, change, self.box.half_widths)
        response = state.response + length * change
        dual = self._project(shrink * state.multiplier + stiffness * response)
        correction, response, dual = together((state.correction + length * direction, response, dual))
        return state._replace(correction=correction, response=response, dual=dual)

    def _reviewed(self, state: Estimate) -> Estimate:
        """Test the result, and move the multiplier and ρ if the inner problem is solved."""
        *_, tol, linear_norm, offset_norm, offset_rounding = self.signal
        # The response is updated by increments, and loses touch with d on the way back from a start that had diverged.
        response = self.signal.offset + self.system.apply(state.correction)
        moved, dual_norm, drift = _norms(state.dual - state.multiplier, state.dual, response - state.response)
        dual_error, correction_norm = _norms(self._gradient(state.correction, state.dual), state.correction)
        primal_error, size = moved / state.rho, linear_norm + correction_norm
        primal_floor, dual_floor = self.rounding * size + offset_rounding, self.rounding * (size + dual_norm)
        # Rockafellar's test that the inner problem is solved well enough.
        solved = dual_error <= jnp.maximum(0.1 * primal_error * jnp.sqrt(state.rho), dual_floor)
        rho = jnp.where(solved & (primal_error > primal_floor), RHO_GROWTH * state.rho, state.rho)
        allowed = self.strictness * allowed_residual(tol, linear_norm, offset_norm, dual_norm)
        lost = drift > allowed + 10 * primal_floor
        excess = jnp.where(lost, drift, jnp.maximum(primal_error - primal_floor, dual_error - dual_floor))
        new = state._replace(
            rho=jnp.minimum(rho, self.largest_rho), excess=excess, converged=excess <= allowed, steps=state.steps + 1
        )
        new, lost, solved = together((new, lost, solved), unchanged_from=state)
        return new._replace(
            response=jnp.where(lost, response, state.response),
            multiplier=jnp.where(solved, state.dual, state.multiplier),
        )


def _norms(*vectors: Array) -> list[Array]:
    return [jnp.sqrt(squares) for squares in sums(*(vector * vector for vector in vectors))]


def _line_search(slope: Array, curvature: Array, dual: Array, shift: Array, change: Array, half_widths: Array) -> Array:
    """The step in [0, 1] at which the directional derivative reaches zero.

    A full step adds `shift` to the unprojected `dual` and `change` to the response. The derivative is increasing, and
    linear between the steps at which a row meets the edge of the box.
    """
    dual, shift, change, half_widths = dual[None], shift[None], change[None], half_widths[None]
    kinks = (jnp.array([[1], [-1]], dual.dtype) * half_widths - dual) / shift
    steps = jnp.pad(jnp.where((kinks > 0) & (kinks < 1), kinks, 0).ravel(), (0, 1), constant_values=1)
    moved = limited(dual + steps[:, None] * shift, half_widths) - limited(dual, half_widths)
    derivative = slope + steps * curvature + fused_reduce(change * moved, lax.add, (1,))
    # The nearest kink on each side of the root, and the derivative there.
    below = derivative < 0
    before = jnp.where(below, steps, 0), jnp.where(below, derivative, slope)
    after = jnp.where(below, 1, steps), jnp.where(below, derivative[-1], derivative)
    nearest, starts = (lax.max, lax.max, lax.min, lax.min), np.array([-1, -1, 1, 1], steps.dtype) * np.inf
    low, at_low, high, at_high = reduce_together(before + after, nearest, (0,), list(starts))
    root = low + (high - low) * ratio(-at_low, at_high - at_low)
    return jnp.where(derivative[-1] <= 0, 1, jnp.clip(root, 0, 1))
