"""Mehrotra's interior-point method, which takes about 20 steps whatever the condition of W.

With c the half-widths of the box, write u = c·t with t in (−1, 1), and split the response as a + Wd − εu = z₊ − z₋.
The steps follow the path

    Qd − g + Wᵀu = 0        z₊(1 − t) = z₋(1 + t) = μ

as μ falls to zero. Eliminating z₊, z₋ and t from Newton's equations leaves (Q + WᵀΘW) Δd = rhs, with
Θ = c / (z₊/(1 − t) + z₋/(1 + t) + εc). `refiner.py` has what float32 needs besides.
"""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import opaque
from jax_blorc.numerics.batch import anywhere, choose, each, highest, norm, peak, ratio, totals
from jax_blorc.numerics.hints import stored, together
from jax_blorc.solver.methods.barrier.banded import BandedSystem
from jax_blorc.solver.methods.barrier.dense import StackedSystem
from jax_blorc.solver.methods.barrier.multipliers import Multipliers
from jax_blorc.solver.methods.barrier.point import Point, moved, step_length
from jax_blorc.solver.methods.barrier.refiner import Refined, Refiner
from jax_blorc.solver.methods.barrier.system import Factored, WeightedSystem
from jax_blorc.solver.methods.base import Method
from jax_blorc.solver.problem import Candidate, Problem, Warm

# With several filters, in units of a response's rounding error: where rows give way, and where they count as free.
SOFT, UNRESOLVED = 30, 3e4  # Fitted on the survey.
# If samples are missing, so many steps in a row must pass the test, since gaps bring near ties.
GAP_STEPS = 4  # Fitted on the survey.
CREEP_MARGIN = 1e4  # On the force that the damping resists. Fitted on the survey.
STEP_LIMIT = 150  # Several times what any solve needs that can converge.
FIRST_MU = 0.1  # Fitted on series problems.
GAP_SLACK = 100.0  # √gap bounds the error, and lies about this much above it. Fitted on series problems.


class Linearised(NamedTuple):
    give: Array  # Θ/c
    softness: Array  # The limit on Θ, as c/Θ.
    factors: Factored
    diagonal: Array  # What stands for that of Q in the factors.


class OnPath(NamedTuple):
    point: Point
    refined: Refined | None
    at_edge: Array  # For each row, whether its dual is heading for the edge of the box.
    iterations: Array
    passed: Array  # How many steps in a row have passed the stopping test.
    steps: Array


class InteriorPoint(Method):
    name, compensates, tests_steps = "interior point", True, True
    system_type: ClassVar[type[WeightedSystem]] = BandedSystem

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.system, (half_widths, self.smoothing) = self.system_type(problem), problem.box
        self.limits = self.system.limits
        self.passes_needed = 1 if problem.is_denoising else GAP_STEPS
        # The likely size of the correction. Where samples are missing it is that of the signal.
        self.reach = problem.for_each_signal(1)
        if not problem.is_denoising:
            self.reach = jnp.maximum(self.reach, peak(jnp.where(half_widths > 0, problem.offset, 0)))
        c = jnp.minimum(half_widths, self.limits.widest * each(self.reach, half_widths))
        # Rounding makes the responses of dependent rows disagree by this much, and stiff rows would fight over it.
        self.disagreement: Array | float = 0.0
        if self.system.is_redundant:
            per_row = problem.offset_rounding / math.sqrt(math.prod(problem.W.output_shape))
            self.disagreement = each(problem.response_epsilon * self.reach + per_row, c)
        softness = c / self.limits.stiffest + SOFT * self.disagreement  # The limit on Θ, as c/Θ.
        c, self.penalised, self.softness, *terms = together(
            (c, c > 0, softness, jnp.log(jnp.where(c > 0, c, 1)), (c > 0).astype(c.dtype))
        )
        logarithms, count = totals(*terms)
        count = jnp.maximum(count, 1)
        # How many edges the box has, and the geometric mean of the c that are not 0.
        self.c, (self.edges, self.typical) = c, together((2 * count, jnp.exp(logarithms / count)))
        # Each row's μ over the typical one. The gap c·μ is then shared evenly, so weak rows do not settle too early.
        self.share = stored(jnp.clip(ratio(each(self.typical, c), c), 1e-4, 1e4))
        self.damping = self.limits.damping * jnp.minimum(self.typical, 1) / self.reach
        self.refiner = None
        if problem.compensated is not None:
            self.refiner = Refiner(problem, self.limits, c, self.reach, self.typical, self.damping)

    def init(self, start: Warm | None) -> OnPath:
        """Near the path, with |u| no larger than the response, so that a strong penalty brings in no large numbers."""
        problem, c = self.problem, self.c
        offset = self.refiner.in_range(problem.offset) if self.refiner else problem.offset
        response, mu = jnp.where(self.penalised, offset, 0), FIRST_MU * each(self.reach, c) * self.share
        cushion = 2 * mu + c * (1 + self.smoothing)
        t, near = together((response / (jnp.abs(response) + cushion), cushion / (jnp.abs(response) + cushion)))
        response, far = response - self.smoothing * c * t, 2 - near
        point = Point(
            jnp.zeros_like(problem.linear),
            t,
            room_above=jnp.where(t > 0, near, far),
            room_below=jnp.where(t > 0, far, near),
            positive=mu / far + jnp.maximum(response, 0),
            negative=mu / far + jnp.maximum(-response, 0),
            lag=jnp.zeros_like(t),
        )
        none = problem.for_each_signal(0, jnp.int32)
        point = together(point, unchanged_from=(t, point.lag))
        point, refined = self.refiner.init(point) if self.refiner else (point, None)
        return OnPath(point, refined, self.penalised, none, none, jnp.int32(0))

    def step(self, state: OnPath) -> OnPath:
        point, c, share, done = state.point, self.c, self.share, self._converged(state)
        system = self._linearised(point, state.refined)

        # The predictor aims at μ = 0. It uses up these shares of each room, and the remaining share of its z.
        predictor = self._direction(state, system, (-point.positive, -point.negative))
        above, below = together((predictor.t / point.room_above, -predictor.t / point.room_below))
        length = 1 / jnp.maximum(highest(jnp.maximum(jnp.maximum(above, below), 1 - jnp.minimum(above, below))), 1)
        product_above, product_below = point.positive * point.room_above, point.negative * point.room_below
        left_above, left_below = product_above * above * (1 - above), product_below * below * (1 - below)
        both = product_above + product_below
        counted = jnp.where(self.penalised, both, 0)
        products, left, gap = totals(counted / share, (left_above + left_below) / share, c * both)
        reduction = jnp.clip(1 - length + length**2 * ratio(left, products), 0, 1) ** 3

        # The corrector aims at a μ that this showed to be within reach, and makes up for what the predictor left.
        typical_mu, way = together((reduction * products / self.edges, 1 - jnp.clip(reduction, 1e-4, 0.1)))
        mu = share * each(jnp.maximum(typical_mu, self.refiner.least_mu()) if self.refiner else typical_mu, c)
        rises = (
            (mu - left_above) / point.room_above - point.positive,
            (mu - left_below) / point.room_below - point.negative,
        )
        corrector = self._direction(state, system, together(rises))
        length = step_length(point, corrector, share=jnp.where(done, 0, way))

        # Tapia's indicator: a row is at the edge if its room vanishes faster than its z. This needs no threshold.
        at_edge = jnp.where(each(done, c), state.at_edge, jnp.where(point.t > 0, above, below) > 0.5)
        close = self._is_close(point, system, predictor.correction, gap)
        if self.refiner and state.refined:
            point, refined, is_telling = self.refiner.step(point, state.refined, corrector, length)
            close &= is_telling
        else:
            point, refined = moved(point, corrector, length), None
        passed = jnp.where(done | close, state.passed + 1, 0)
        return OnPath(point, refined, at_edge, state.iterations + ~done, passed, state.steps + 1)

    def unfinished(self, state: OnPath) -> Array:
        return (state.steps < min(self.problem.max_iter, STEP_LIMIT)) & anywhere(~self._converged(state))

    def result(self, state: OnPath) -> Candidate:
        problem, point, passed = self.problem, state.point, self._converged(state)
        at_edge = state.at_edge & (point.positive + point.negative >= UNRESOLVED * self.disagreement)
        dual = problem.dual_in_box(self.c * point.t, at_edge)
        if state.refined:
            passed &= problem.precise.is_sound(state.refined.tally)
            return Candidate(point.correction, self._balanced(point, dual, at_edge), state.iterations, passed)
        # The steps never recompute the response. Unless this drift from it is stored, XLA computes it again for each
        # tap of Wᵀ, with another rounding.
        response = problem.offset + problem.W.apply(point.correction) - self.smoothing * self.c * point.t
        drift = stored(opaque(response - (point.positive - point.negative)))
        passed &= self._survives(point, drift)
        return Candidate(point.correction, self._balanced(point, dual, at_edge), state.iterations, passed)

    def solve_linear(self) -> Candidate:
        return Multipliers(self.problem, self.system).run()

    def _converged(self, state: OnPath) -> Array:
        return state.passed >= self.passes_needed

    def _linearised(self, point: Point, refined: Refined | None = None) -> Linearised:
        c, diagonal = self.c, self.system.diagonal
        softness = (
            jnp.maximum(self.softness, self.refiner.softness(refined)) if self.refiner and refined else self.softness
        )
        slope = point.positive / point.room_above + point.negative / point.room_below
        give = jnp.where(self.penalised, 1 / (slope + self.smoothing * c + softness), 0)
        if not self.problem.is_denoising:
            diagonal = jnp.maximum(diagonal, each(self.damping, diagonal))
        give, stiffness = together((give, c * give))
        return Linearised(give, softness, *self.system.factorise(diagonal, stiffness))

    def _direction(self, state: OnPath, system: Linearised, rises: tuple[Array, Array]) -> Point:
        """Newton's step, given the `rises` in z₊ and z₋ that would reach the path at a fixed t."""
        problem, c, point = self.problem, self.c, state.point
        excess = point.lag - rises[0] + rises[1]
        if state.refined is None:
            force = problem.W.adjoint(c * (point.t + system.give * excess))
            imbalance = problem.linear - self.system.apply_Q(point.correction, self.system.diagonal) - force
        else:
            imbalance = state.refined.tally.imbalance - problem.W.adjoint(c * system.give * excess)
        change = system.factors.solve(imbalance)
        t_change = system.give * (problem.W.apply(change) + excess)
        return Point(
            change,
            t_change,
            room_above=-t_change,
            room_below=t_change,
            positive=jnp.where(self.penalised, rises[0] + point.positive / point.room_above * t_change, 0),
            negative=jnp.where(self.penalised, rises[1] - point.negative / point.room_below * t_change, 0),
            lag=system.softness * t_change - point.lag,
        )

    def _is_close(self, point: Point, system: Linearised, predicted: Array, gap: Array) -> Array:
        """Once the gap is small, the predictor's step is the distance to the solution."""
        allowed = self.system.allowed_step(self.system.seen_norm(point.correction), norm(self.c * point.t))
        close = (self.system.seen_norm(predicted) <= allowed) & (jnp.sqrt(gap) <= GAP_SLACK * allowed)
        if self.problem.is_denoising:
            return close
        # A force that only the damping resists may have far to carry a missing sample.
        return close & (norm((system.diagonal - self.system.diagonal) * predicted) <= allowed / CREEP_MARGIN)

    def _balanced(self, point: Point, dual: Array, at_edge: Array) -> Array:
        """The dual that balances the forces. Under a strong penalty the steps leave Θ times their rounding in it."""
        problem, W = self.problem, self.problem.W
        force = problem.linear - self.system.apply_Q(point.correction, self.system.diagonal)

        def refined(dual: Array) -> Array:
            stiffness = jnp.where(self.penalised & ~at_edge, 0.1 / problem.machine_epsilon, jnp.zeros_like(dual))
            factors, _ = self.system.factorise(jnp.ones_like(force), stiffness)

            def step(_: Array, dual: Array) -> Array:
                return dual + stiffness * W.apply(factors.solve(force - W.adjoint(dual)))

            return choose(is_off, problem.dual_in_box(lax.fori_loop(0, 2, step, dual), at_edge), dual)

        rounding = 8 * problem.machine_epsilon * (norm(dual) + norm(point.correction) + problem.linear_norm)
        is_off = norm(force - W.adjoint(dual)) > problem.tol * norm(point.correction) + rounding
        return lax.cond(anywhere(is_off), refined, lambda same: same, dual)

    def _survives(self, point: Point, drift: Array) -> Array:
        """Whether the solution stays within the tolerance if the response changes by `drift`."""
        problem, system = self.problem, self._linearised(point)
        shift = system.factors.solve(problem.W.adjoint(self.c * system.give * drift))
        # This takes away the rounding of that solve itself.
        shift -= system.factors.solve(self.system.apply_Q(shift, system.diagonal))
        signal_norm = norm(point.correction) + problem.offset_rounding / problem.machine_epsilon
        return self.system.seen_norm(shift) <= jnp.maximum(problem.tol, self.limits.rounding_allowed / 3) * signal_norm


class DenseInteriorPoint(InteriorPoint):
    system_type = StackedSystem
