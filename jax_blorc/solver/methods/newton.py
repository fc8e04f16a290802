"""The method of multipliers, with a semismooth Newton method for its inner problem (Li, Sun and Toh, 2018).

For a multiplier u and a ρ, h is replaced by a smooth function. Its gradient u⁺ and its Hessian Θ at the response are
the term's `dual_step`. A step solves

    (Q + KᵀΘK) Δd = g − Qd − Kᵀu⁺

and searches along Δd. Once the right-hand side is small, the multiplier becomes u⁺, and ρ grows far beyond what ADMM
can use. That shrinks the error along a singular value σ of the active rows by 1 + ρσ², so the number of steps hardly
depends on the condition of K, and dependent rows are no obstacle. For ℓ1 and a large ρ, a step is the closed form of
the paper's Theorem 1 for the present signs. In the derivative's system h is quadratic, and no search is needed.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import opaque
from jax_blorc.numerics.batch import anywhere, choose, each, everywhere, norms, ratio, totals
from jax_blorc.numerics.hints import stored, together
from jax_blorc.penalties.base import DualStep
from jax_blorc.solver.methods.base import Method
from jax_blorc.solver.methods.line_search import step_length
from jax_blorc.solver.methods.schedule import Schedule, curvature_of, has_pins
from jax_blorc.solver.problem import Candidate, Problem, Warm
from jax_blorc.solver.residuals import Plain
from jax_blorc.solver.systems.triangular import CholeskySystem

INNER_ACCURACY = 0.1  # Fitted on composite problems.
MOST_PASSES = 8  # A row that still changes sides after this many steps within the tolerance is at a tie.
LOWEST_DAMPING = 1e-2  # Of the schedule's.
FLOAT32_TOL = 1e-6  # Of the test. With a factorisation the steps go on to rounding level all the same.


class Estimate(NamedTuple):
    point: Any  # Of `solver/residuals.py`. Its dual is the multiplier.
    predicted: Array  # The dual that the last step expected.
    rho: Array
    largest_rho: Array
    damping: Array
    step_norm: Array  # Of the last step,
    violation: Array  # and after it.
    passes: Array  # How many steps in a row have passed the test.
    converged: Array
    is_proved: Array  # Whether the steps have been short since one at a ρ that proves it.
    finished: Array
    iterations: Array


class Residuals(NamedTuple):
    """Norms, for each signal."""

    imbalance: Array  # Of the forces.
    violation: Array  # How far the responses lie from where their duals would have them.
    allowed: Array
    allowed_imbalance: Array
    imbalance_rounding: Array
    violation_rounding: Array


class Newton(Method):
    name = "Newton"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.system = problem.plan.newton_system(problem.K, len(problem.linear))
        self.arithmetic: Any = problem.compensated or Plain(problem.K, problem.linear, problem.offset)
        self.is_float64 = problem.linear.dtype == jnp.float64
        self.tol = problem.tol if self.is_float64 else jnp.maximum(problem.tol, FLOAT32_TOL)
        self.schedule = Schedule.of(problem, self.system, min(problem.max_iter, self.step_limit(problem)))
        self.unit = curvature_of(self.system)
        self.rho_factors: Array | float = 1.0
        if not (self.system.is_direct or problem.K.is_least_squares):
            # The rows of A are shorter than the others, by about the root of that unit, and so need a larger ρ.
            ones = jnp.ones_like(problem.tol, shape=len(problem.K.layout.shapes))
            self.rho_factors = problem.K.layout.spread(ones.at[0].divide(self.unit))
        # The derivative's system needs no search. But with one, it has the kernels of the solve before it.
        self.searches = not problem.is_linear or (problem.has_interval and isinstance(self.system, CholeskySystem))
        # Along a weak direction of A that system's solution is huge, and in float32 would excuse any imbalance.
        self.measures_by_A = problem.is_linear and problem.K.is_least_squares and problem.compensated is not None

        # Where x is not unique, the derivative's system has no solution until each freedom is pinned.
        self.pins = None
        if problem.K.is_least_squares and self.system.is_direct and not problem.K.is_denoising:
            self.pins, zero = opaque(jnp.zeros_like(problem.linear)), jnp.zeros_like(problem.offset)
            if has_pins(problem, self.system):
                theta = problem.penalty.dual_step(zero, zero, jnp.ones_like(zero, shape=())).jacobian
                self.pins = self.system.null_directions(theta)

    @classmethod
    def step_limit(cls, problem: Problem) -> int:
        if problem.is_linear:
            return 60
        return 400 + 2 * min(problem.K.unknowns, 2048) * problem.plan.newton_system.is_direct

    def init(self, start: Warm | None) -> Estimate:
        problem, cold = self.problem, self.problem.cold()
        # A direct solve of a linear system gains nothing from a start, which may have diverged.
        if start is None or (problem.is_linear and self.system.is_direct):
            point = problem.compensated.first if problem.compensated else self.arithmetic.at(*cold[:2])
        else:
            correction, dual = choose(start.usable, start[:2], cold[:2])
            point = self.arithmetic.at(correction, problem.penalty.project(dual))
        none, never = problem.for_each_signal(0, jnp.int32), problem.for_each_signal(False, bool)
        rho, largest, damping, far = (
            problem.for_each_signal(0) + value
            for value in (self.schedule.first_rho, self.schedule.largest_rho, self.schedule.least_damping, jnp.inf)
        )
        return Estimate(point, point.dual, rho, largest, damping, far, far, none, never, never, never, none)

    def step(self, state: Estimate) -> Estimate:
        problem, K = self.problem, self.problem.K
        step = self._dual_step(state, estimate=state.predicted if self.searches else None)
        imbalance = stored(jnp.where(each(state.finished, problem.linear), 0, self._imbalance(state.point, step)))
        least = each(state.damping, imbalance) + (0 if self.pins is None else self.pins)
        direction = stored(self.system.solve(self.system.factorise(step.jacobian, least), imbalance))
        descent, curvature, squares = totals(imbalance * direction, direction * K.apply_Q(direction), direction**2)
        moved, length = state._replace(iterations=state.iterations + 1), jnp.ones_like(state.rho)
        if self.searches:
            change = stored(K.apply(direction))
            length = step_length(functools.partial(self._along, state, step, change, -descent, curvature), -descent)
            # A short step shows that kinks lie ahead along directions without curvature. Damping keeps out of those.
            damping = state.damping * jnp.where(length < 0.5, 2 / jnp.maximum(length, 0.02), 0.1)
            predicted = problem.penalty.project(step.dual + step.jacobian.times(change))
            moved = moved._replace(
                predicted=predicted, damping=jnp.clip(damping, self.schedule.least_damping, self.unit)
            )
        moved = moved._replace(
            point=stored(together(self.arithmetic.moved(state.point, each(length, direction) * direction), state.point))
        )
        undamped = K.seen_norm(direction) if self.measures_by_A else jnp.sqrt(squares)
        if self.system.is_direct and not K.is_denoising:
            undamped *= jnp.maximum(ratio(state.damping, self.schedule.least_damping), 1)
        moved = self._reviewed(moved, undamped, step.active)
        return moved if len(state.rho) == 1 else choose(state.finished, state, moved)

    def unfinished(self, state: Estimate) -> Array:
        return anywhere(~state.finished)

    def result(self, state: Estimate) -> Candidate:
        point, converged = state.point, state.converged & self.arithmetic.is_sound(state.point)
        step = self._dual_step(state)
        dual = self.problem.dual_on_face(step.dual, ~step.active) if self.problem.has_interval else step.dual
        return Candidate(point.correction, dual, point.response, state.iterations, converged)

    def _dual_step(self, state: Estimate, move: Array | float = 0.0, estimate: Array | None = None) -> DualStep:
        point = state.point
        rho = each(state.rho, point.dual) * self.rho_factors
        step = self.problem.penalty.dual_step(point.dual, point.response + move, rho, estimate)
        if isinstance(move, Array):  # Only sums follow.
            return step
        dual, change, active, diagonal = together((*step[:3], step.jacobian.diagonal))
        return DualStep(dual, change, active, dataclasses.replace(step.jacobian, diagonal=diagonal))

    def _imbalance(self, point: Any, step: DualStep) -> Array:
        imbalance = point.imbalance - self.problem.K.adjoint(step.change)
        return imbalance if self.pins is None else imbalance - self.pins * point.correction

    def _along(
        self, state: Estimate, first: DualStep, change: Array, first_slope: Array, curvature: Array, length: Array
    ) -> tuple[Array, Array]:
        """The inner problem's slope and curvature, this far along a direction. The given `curvature` is that of Q."""
        step = self._dual_step(state, move=each(length, change) * change)
        rise, bend = totals(change * (step.change - first.change), change * step.jacobian.times(change))
        return first_slope + length * curvature + rise, curvature + bend

    def _reviewed(self, state: Estimate, step_norm: Array, was_active: Array) -> Estimate:
        """Test the result, and move the multiplier and ρ if the inner problem is solved."""
        step, rho, is_direct, schedule = self._dual_step(state), state.rho, self.system.is_direct, self.schedule
        found = self._residuals(state, step)
        # Residuals can be small far from the solution, so the last step must be short too, or in float64 mere noise.
        is_short = (step_norm <= 10 * found.allowed) | (self.is_float64 & (found.imbalance <= found.imbalance_rounding))
        is_balanced = found.imbalance <= found.allowed_imbalance + found.imbalance_rounding
        is_settled = is_short & (found.violation <= found.allowed + found.violation_rounding)
        passes = jnp.where(is_settled & is_balanced, state.passes + 1, 0)
        converged = passes >= schedule.passes

        # Nearly dependent rows only show at a large ρ. A factorisation reaches that in a few more steps.
        can_shrink = found.violation > found.violation_rounding
        is_proved = is_settled & (
            state.is_proved | ~can_shrink | (rho >= jnp.minimum(schedule.proof_rho, state.largest_rho))
        )
        is_final = is_proved & (everywhere(was_active == step.active) | (passes >= MOST_PASSES))
        finished = converged & is_final if is_direct else converged
        finished |= ~jnp.isfinite(found.imbalance + found.violation) | (state.iterations >= schedule.steps)

        # Rockafellar's test that the inner problem is solved well enough. One direct step solves a quadratic one.
        enough = INNER_ACCURACY * found.violation * jnp.sqrt(rho * self.unit)
        moves = ~finished & (
            (found.imbalance <= jnp.maximum(enough, found.imbalance_rounding)) | (schedule.is_exact > 0)
        )
        moves &= is_direct | (found.violation > found.allowed / 2)  # Each move makes new work for conjugate gradients.
        # A ρ beyond the proof's would only wake singular values that should be zero, unless the steps are slow.
        is_slow = (step_norm > state.step_norm / 30) & (found.violation > 30 * self.problem.machine_epsilon * step_norm)
        # Exact steps never raise the violation. If one does, ρ amplifies more rounding than a step removes.
        is_unstable = (
            (schedule.is_exact > 0)
            & can_shrink
            & (found.violation > 1.5 * state.violation)
            & (rho >= state.largest_rho)
        )
        largest = jnp.where(is_unstable, state.largest_rho / 10, state.largest_rho)
        ceiling = jnp.minimum(jnp.maximum(schedule.proof_rho, jnp.where(is_slow, 100 * rho, rho)), largest)
        rho = jnp.where(moves & can_shrink, jnp.minimum(schedule.growth * rho, ceiling), rho)
        damping = state.damping
        if is_direct:
            # The factors err by ρ times their rounding. That can leave an imbalance alone, or slow the exact steps.
            creeps = (schedule.is_exact > 0) & ~can_shrink & ~is_short & (step_norm > state.step_norm / 2)
            is_too_high = (is_proved & ~is_balanced) | creeps
            rho = jnp.where(is_too_high, jnp.maximum(state.rho / schedule.growth, schedule.first_rho), rho)
            # So can the damping, where a loss has even less curvature.
            damping = jnp.where(creeps, jnp.maximum(damping / 10, LOWEST_DAMPING * schedule.least_damping), damping)
        rho, passes, converged, is_proved, finished, moves = together(
            (rho, passes, converged, is_proved, finished, moves)
        )
        stay = state.point.dual, jnp.zeros_like(step.change), jnp.ones_like(step.active)
        dual, change, active = choose(moves, step[:3], stay)
        point = self.arithmetic.updated(state.point, DualStep(dual, change, active, step.jacobian))
        predicted = choose(passes > 0, step.dual, state.predicted)
        return Estimate(
            point,
            predicted,
            rho,
            largest,
            damping,
            step_norm,
            found.violation,
            passes,
            converged,
            is_proved,
            finished,
            state.iterations,
        )

    def _residuals(self, state: Estimate, step: DualStep) -> Residuals:
        problem, point, epsilon = self.problem, state.point, self.problem.machine_epsilon
        change, dual_norm, forces = norms(
            step.change / self.rho_factors**0.5, step.dual, step.jacobian.diagonal * point.response
        )
        imbalance, correction_norm = norms(self._imbalance(point, step), point.correction)
        forces = (dual_norm + forces) * (1 + problem.K.redundancy) ** 0.5 + problem.linear_norm
        forces += correction_norm if problem.K.is_least_squares and problem.compensated is None else 0
        correction_norm = problem.K.seen_norm(point.correction) if self.measures_by_A else correction_norm
        size = problem.linear_norm + correction_norm + jnp.minimum(dual_norm, problem.offset_norm)
        allowed = self.tol * size + problem.offset_rounding
        return Residuals(
            imbalance=imbalance,
            violation=change / state.rho,
            allowed=allowed,
            # The duals of the derivative's system are a part of its answer, and may be far the larger one.
            allowed_imbalance=self.unit * allowed + self.schedule.is_exact * self.tol * dual_norm,
            imbalance_rounding=4 * epsilon * forces,
            violation_rounding=4 * (problem.response_epsilon * size + epsilon * forces / state.rho)
            + problem.offset_rounding,
        )
