"""Mehrotra's interior-point method, which takes about 20 steps whatever the condition of K.

It is for terms whose dual lies in an interval. Write u = c·t, and split the response as a + Kd − εu = z₊ − z₋. With s₊
and s₋ for the slacks from t to the upper and the lower edge, the steps follow the central path

    Qd − g + Kᵀu = 0        z₊s₊ = z₋s₋ = μ

as μ falls to zero. Poisson's loss adds its counts to the first product. Eliminating z₊, z₋ and t from Newton's
equations leaves (Q + KᵀΘK) Δd = rhs, with Θ = c / (z₊/s₊ + z₋/s₋ + εc). A smooth term has no edges, and takes the steps
of the method of multipliers instead.

Least squares with ℓ1 is solved to the tolerance. Any other problem is left to Newton's method once the gap is small.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import opaque
from jax_blorc.numerics.batch import anywhere, choose, each, highest, norm, peak, ratio, totals
from jax_blorc.numerics.hints import stored, together
from jax_blorc.numerics.loops import repeat_while
from jax_blorc.penalties.jacobian import Jacobian
from jax_blorc.solver.methods.base import Method
from jax_blorc.solver.methods.interior.point import FLOAT32, FLOAT64, Point, moved, step_length
from jax_blorc.solver.methods.interior.refiner import Compensation, Refiner
from jax_blorc.solver.methods.interior.rows import Rows
from jax_blorc.solver.problem import Candidate, Problem, Warm
from jax_blorc.solver.systems.base import NewtonFactors

# With dependent rows, in units of a response's rounding error: where rows yield, and where they count as active.
SOFT, UNRESOLVED = 30, 3e4  # Fitted on the survey.
# If samples are missing, so many steps in a row must pass the test, since gaps bring near ties.
GAP_STEPS = 4  # Fitted on the survey.
CREEP_MARGIN = 1e4  # On the force that the damping resists. Fitted on the survey.
GAP_SLACK = 100.0  # √gap bounds the error, and lies about this much above it. Fitted on series problems.
SMOOTH_RHO = 10.0  # Fitted on composite problems.
LEAST_SIZE = 1e-2  # Of the likely size of the correction, which is 1.


class NewtonMatrix(NamedTuple):
    theta: Array  # Over c.
    regularisation: Array  # The limit on Θ, as c/Θ.
    factors: NewtonFactors
    smooth_change: Array | None  # The step in a smooth term's dual at a fixed d.


class OnPath(NamedTuple):
    point: Point
    compensation: Compensation | None
    at_edge: Array  # For each row, whether its dual is heading for an edge.
    iterations: Array
    passed: Array  # How many steps in a row have passed the stopping test.
    steps: Array


class InteriorPoint(Method):
    name = "interior point"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        K, barrier = problem.K, problem.penalty.barrier(problem.offset)
        assert barrier is not None
        self.system, self.is_last = problem.plan.newton_system(K, len(problem.linear)), len(problem.plan.methods) == 1
        self.limits = FLOAT64 if problem.linear.dtype == jnp.float64 else FLOAT32
        self.passes_needed = GAP_STEPS if self.is_last and not K.is_denoising else 1
        # The likely size of the correction. Where samples are missing it is that of the signal.
        self.reach = problem.for_each_signal(1)
        if not K.A.isometric:
            first = int(not K.is_least_squares)
            offsets = K.layout.split(jnp.where(barrier.upper > 0, problem.offset, 0))[
                first : first + len(K.penalty_maps)
            ]
            self.reach = jnp.max(jnp.stack([self.reach, *map(peak, offsets)]), axis=0)
        self.rows = Rows.of(barrier, self.reach, self.limits.widest, problem.offset)
        # Rounding makes the responses of dependent rows disagree by this much, and heavy rows would fight over it.
        self.disagreement: Array | float = 0.0
        if self.is_last and not problem.plan.has_independent_rows:
            per_row = problem.offset_rounding / math.sqrt(sum(K.layout.sizes))
            self.disagreement = each(problem.response_epsilon * self.reach + per_row, problem.offset)
        largest = (
            self.system.largest_theta if self.is_last else min(self.system.largest_theta, self.limits.largest_theta)
        )
        self.regularisation = self.rows.c / largest + SOFT * self.disagreement
        self.damping = self.limits.damping * jnp.minimum(self.rows.typical, 1) / self.reach
        self.refiner = None
        if problem.compensated is not None and self.is_last:
            self.refiner = Refiner(problem, self.rows, largest, self.reach, self.damping)

    @classmethod
    def step_limit(cls, problem: Problem) -> int:
        return 150

    def init(self, start: Warm | None) -> OnPath:
        """It has no use for a warm start."""
        problem, none = self.problem, self.problem.for_each_signal(0, jnp.int32)
        offset = self.refiner.in_range(problem.offset) if self.refiner else problem.offset
        point = self.rows.first_point(jnp.zeros_like(problem.linear), offset, self.reach)
        point, compensation = self.refiner.init(point) if self.refiner else (point, None)
        return OnPath(point, compensation, self.rows.has_barrier, none, none, jnp.int32(0))

    def step(self, state: OnPath) -> OnPath:
        point, rows, done = state.point, self.rows, self._converged(state)
        system, counts = self._matrix_at(point, state.compensation), 0.0 if rows.counts is None else rows.counts

        # The predictor aims at μ = 0. It uses up these shares of each slack, and those of each z.
        predictor = self._direction(state, system, (counts / point.slack_above - point.positive, -point.negative))
        above, below = together(
            (-predictor.slack_above / point.slack_above, -predictor.slack_below / point.slack_below)
        )
        product_above, product_below = point.positive * point.slack_above, point.negative * point.slack_below
        of_positive, of_negative = 1 - above - (0.0 if rows.counts is None else counts / product_above), 1 - below
        length = 1 / jnp.maximum(
            highest(jnp.maximum(jnp.maximum(above, below), jnp.maximum(of_positive, of_negative))), 1
        )
        left_above, left_below = product_above * above * of_positive, product_below * below * of_negative
        vanishes = rows.has_barrier if rows.counts is None else rows.has_barrier & (counts == 0)
        both, both_left = (
            jnp.where(vanishes, own, 0) for own in (product_above + product_below, left_above + left_below)
        )
        products, left, gap = totals(both / rows.share, both_left / rows.share, rows.c * both)
        reduction = jnp.clip(1 - length + length**2 * ratio(left, products), 0, 1) ** 3

        # The corrector aims at a μ that this showed to be within reach, and makes up for what the predictor left.
        typical_mu, way = together((reduction * products / rows.edges, 1 - jnp.clip(reduction, 1e-4, 0.1)))
        mu = rows.share * each(jnp.maximum(typical_mu, self.refiner.least_mu()) if self.refiner else typical_mu, rows.c)
        rises = (
            (mu + counts - left_above) / point.slack_above - point.positive,
            (mu - left_below) / point.slack_below - point.negative,
        )
        corrector = self._direction(state, system, together(rises))
        length = step_length(point, corrector, share=jnp.where(done, 0, way))

        # Tapia's indicator: a row is at the edge if its slack vanishes faster than its z. This needs no threshold.
        at_edge = jnp.where(each(done, rows.c), state.at_edge, jnp.where(point.t > 0, above, below) > 0.5)
        close = (
            self._is_close(point, system, predictor.correction, gap)
            if self.is_last
            else ~(gap > self.limits.last_gap * rows.edges)
        )
        if self.refiner and state.compensation:
            point, compensation, is_trusted = self.refiner.step(point, state.compensation, corrector, length)
            close &= is_trusted
        else:
            point, compensation = moved(point, corrector, length), None
        passed = jnp.where(done | close, state.passed + 1, 0)
        return OnPath(point, compensation, at_edge, state.iterations + ~done, passed, state.steps + 1)

    def unfinished(self, state: OnPath) -> Array:
        return (state.steps < min(self.problem.max_iter, self.step_limit(self.problem))) & anywhere(
            ~self._converged(state)
        )

    def result(self, state: OnPath) -> Candidate:
        problem, point, passed, dual = self.problem, state.point, self._converged(state), self.rows.c * state.point.t
        if not self.is_last:
            return problem.candidate(point.correction, dual, state.iterations, jnp.zeros_like(passed))
        at_edge = state.at_edge & (point.positive + point.negative >= UNRESOLVED * self.disagreement)
        response = problem.response_at(point.correction)
        if state.compensation:
            passed &= problem.precise.is_sound(state.compensation.precise)
        else:
            # The steps never recompute the response. Unless this drift from it is stored, XLA computes it again for
            # each tap of Kᵀ, with another rounding.
            passed &= self._survives(
                point, stored(opaque(response - self.rows.smoothing * dual - (point.positive - point.negative)))
            )
        dual = self._balanced(point, problem.dual_on_face(dual, at_edge), at_edge)
        return Candidate(point.correction, dual, response, state.iterations, passed)

    def _converged(self, state: OnPath) -> Array:
        return state.passed >= self.passes_needed

    def _matrix_at(self, point: Point, compensation: Compensation | None = None) -> NewtonMatrix:
        problem, rows, regularisation, smooth_change = self.problem, self.rows, self.regularisation, None
        if self.refiner and compensation:
            regularisation = jnp.maximum(regularisation, self.refiner.regularisation(compensation))
        slope = point.positive / point.slack_above + point.negative / point.slack_below
        theta = jnp.where(rows.has_barrier, 1 / (slope + rows.smoothing * rows.c + regularisation), 0)
        if rows.is_smooth is not None:
            rho = jnp.full_like(theta, SMOOTH_RHO, shape=())
            step = problem.penalty.dual_step(rows.c * point.t, problem.response_at(point.correction), rho)
            theta, smooth_change = jnp.where(rows.is_smooth, step.jacobian.diagonal, theta), step.change
        theta, in_full = together((theta, rows.c * theta))
        least = 0.0 if problem.K.is_denoising else each(self.damping, point.correction)
        return NewtonMatrix(theta, regularisation, self.system.factorise(Jacobian(in_full), least), smooth_change)

    def _direction(self, state: OnPath, system: NewtonMatrix, rises: tuple[Array, Array]) -> Point:
        """Newton's step, given the `rises` in z₊ and z₋ that would reach the path at a fixed t."""
        problem, K, rows, point = self.problem, self.problem.K, self.rows, state.point
        excess = point.infeasibility - rises[0] + rises[1]
        at_fixed_d = system.theta * excess
        if rows.is_smooth is not None:
            at_fixed_d = jnp.where(rows.is_smooth, jnp.asarray(system.smooth_change), at_fixed_d)
        if state.compensation is None:
            imbalance = problem.linear - K.apply_Q(point.correction) - K.adjoint(rows.c * (point.t + at_fixed_d))
        else:
            imbalance = state.compensation.precise.imbalance - K.adjoint(rows.c * at_fixed_d)
        change = self.system.solve(system.factors, imbalance)
        t_change = barrier_change = system.theta * (K.apply(change) + excess)
        if rows.is_smooth is not None:
            barrier_change = jnp.where(rows.is_smooth, 0, t_change)
            t_change = jnp.where(rows.is_smooth, system.theta * K.apply(change) + at_fixed_d, t_change)
        return Point(
            change,
            t_change,
            slack_above=-barrier_change,
            slack_below=barrier_change,
            positive=jnp.where(rows.has_barrier, rises[0] + point.positive / point.slack_above * t_change, 0),
            negative=jnp.where(rows.has_barrier, rises[1] - point.negative / point.slack_below * t_change, 0),
            infeasibility=system.regularisation * barrier_change - point.infeasibility,
        )

    def _is_close(self, point: Point, system: NewtonMatrix, predicted: Array, gap: Array) -> Array:
        """Once the gap is small, the predictor's step is the distance to the solution."""
        problem, K = self.problem, self.problem.K
        size = problem.linear_norm + K.seen_norm(point.correction)
        # A flat signal needs no correction, or with gaps one only where A does not see it.
        if not K.is_denoising or problem.compensated is not None:
            size = jnp.maximum(size, LEAST_SIZE)
        in_forces = jnp.minimum(
            problem.response_epsilon * norm(self.rows.c * point.t), self.limits.rounding_allowed * size
        )
        allowed = problem.tol * size + in_forces + problem.offset_rounding
        close = (K.seen_norm(predicted) <= allowed) & (jnp.sqrt(gap) <= GAP_SLACK * allowed)
        # A force that only the damping resists may have far to carry a missing sample.
        return close if K.is_denoising else close & (norm(system.factors.added * predicted) <= allowed / CREEP_MARGIN)

    def _balanced(self, point: Point, dual: Array, at_edge: Array) -> Array:
        """The dual that balances the forces. Under a strong penalty the steps leave Θ times their rounding in it."""
        problem, K = self.problem, self.problem.K
        force = problem.linear - K.apply_Q(point.correction)

        def refined(dual: Array) -> Array:
            theta = jnp.where(self.rows.has_barrier & ~at_edge, 0.1 / problem.machine_epsilon, jnp.zeros_like(dual))
            factors = self.system.factorise(Jacobian(theta), least=1.0)

            def step(old: tuple[Array, Array]) -> tuple[Array, Array]:
                return old[0] + 1, old[1] + theta * K.apply(self.system.solve(factors, force - K.adjoint(old[1])))

            new = repeat_while(lambda old: old[0] < 2, step, (jnp.int32(0), dual), dual)[1]
            return choose(is_off, problem.dual_on_face(new, at_edge), dual)

        rounding = 8 * problem.machine_epsilon * (norm(dual) + norm(point.correction) + problem.linear_norm)
        is_off = norm(force - K.adjoint(dual)) > problem.tol * norm(point.correction) + rounding
        return lax.cond(anywhere(is_off), refined, lambda same: same, dual)

    def _survives(self, point: Point, drift: Array) -> Array:
        """Whether the solution stays within the tolerance if the response changes by `drift`."""
        problem, K, system = self.problem, self.problem.K, self._matrix_at(point)
        shift = self.system.solve(system.factors, K.adjoint(self.rows.c * system.theta * drift))
        # This takes away the rounding of that solve itself.
        shift -= self.system.solve(system.factors, K.apply_Q(shift) + system.factors.added * shift)
        signal_norm = norm(point.correction) + problem.offset_rounding / problem.machine_epsilon
        return K.seen_norm(shift) <= jnp.maximum(problem.tol, self.limits.rounding_allowed / 3) * signal_norm
