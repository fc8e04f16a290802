"""Iterative refinement, which takes a float32 iteration to a tolerance below its own rounding.

A round solves for the change in (d, u). That is again a standard problem: its g and a are the present residuals, which
`solver/residuals.py` has to twice the precision, and its interval is the given one as seen from u. The round's rounding
errors are relative to that change, and the next round removes them. Only those residuals decide what has converged.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import anywhere, choose, norm
from jax_blorc.numerics.compensated import PAIR_EPSILON
from jax_blorc.penalties.interval import Interval
from jax_blorc.solver.methods.base import Method
from jax_blorc.solver.problem import Candidate, Problem, Warm
from jax_blorc.solver.residuals import PrecisePoint
from jax_blorc.solver.systems.shifted import Factors

ROUND_TOL = 1e-5  # As far as one round can be trusted to shrink a residual.
MOST_ROUNDS = 10


class Spent(NamedTuple):
    """What passes from one round's iteration to the next."""

    iterations: Array
    factors: Factors


SolveRound = Callable[[Problem, Warm, Spent], tuple[Candidate, Spent]]


class Refined(NamedTuple):
    point: PrecisePoint
    start: Warm
    spent: Spent
    enough: Array  # The residual at which the next round may stop.
    iterations: Array
    converged: Array
    rounds: Array


class Refinement(Method):
    def __init__(self, problem: Problem, solve_round: SolveRound, goes_on: Callable[[Array, Array], Array]) -> None:
        """`goes_on` is asked with the iterations so far, and for each signal whether it has yet to converge."""
        super().__init__(problem)
        self.solve_round, self.goes_on, self.compensated, self.interval = (
            solve_round,
            goes_on,
            problem.precise,
            problem.interval,
        )

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.has_interval and problem.response_epsilon < problem.machine_epsilon

    def init(self, start: Warm | None) -> Refined:
        problem = self.problem
        spent, enough = Spent(jnp.int32(0), problem.factors), problem.for_each_signal(0)
        none, never = problem.for_each_signal(0, jnp.int32), problem.for_each_signal(False, bool)
        return Refined(self.compensated.first, start or problem.cold(), spent, enough, none, never, jnp.int32(0))

    def step(self, state: Refined) -> Refined:
        change, compensated, (lower, upper) = self._problem_of_change(state), self.compensated, self.interval.edges
        found, spent = self.solve_round(change, state.start, state.spent)
        lowest, highest = change.interval.edges
        is_inside, edge = (lowest < found.dual) & (found.dual < highest), jnp.where(found.dual >= highest, upper, lower)
        dual = compensated.stepped_dual(state.point, found.dual, is_inside, edge)
        point = choose(
            state.converged, state.point, compensated.with_dual(compensated.moved(state.point, found.correction), dual)
        )
        response_goal, force_goal = self._goals(point)
        converged = (self._violation(point) <= response_goal) & (norm(point.imbalance) <= force_goal)
        # The round's own test is in other terms, so each that falls short makes the next stricter.
        enough = jnp.minimum(response_goal, force_goal) / 3.0 ** (state.rounds + 1).astype(lower.dtype)
        return Refined(
            point=point,
            start=self.problem.cold()._replace(usable=jnp.ones_like(converged)),
            spent=spent,
            enough=jnp.where(converged, jnp.inf, enough),
            iterations=jnp.where(state.converged, state.iterations, jnp.where(converged, found.iterations, spent[0])),
            converged=converged,
            rounds=state.rounds + 1,
        )

    def unfinished(self, state: Refined) -> Array:
        waiting = ~state.converged
        return (state.rounds < MOST_ROUNDS) & anywhere(waiting) & self.goes_on(state.spent.iterations, waiting)

    def result(self, state: Refined) -> Candidate:
        point = state.point
        dual = self.problem.dual_on_face(point.dual, at_edge=jnp.minimum(*point.slacks(self.interval)) <= 0)
        return Candidate(
            point.correction, dual, point.response, state.iterations, state.converged & self.compensated.is_sound(point)
        )

    def _problem_of_change(self, state: Refined) -> Problem:
        problem, point = self.problem, state.point
        below, above = point.slacks(self.interval)
        return dataclasses.replace(
            problem,
            first_factors=state.spent.factors,
            linear=point.imbalance,
            offset=point.excess(self.interval.smoothing),
            penalty=Interval(-jnp.maximum(below, 0), jnp.maximum(above, 0), self.interval.smoothing),
            tol=jnp.maximum(problem.tol, ROUND_TOL),
            linear_norm=norm(point.imbalance),
            offset_norm=self._violation(point),
            has_linear=True,
            has_offset=True,
            penalty_decides=False,
            enough=state.enough,
            compensated=None,
        )

    def _violation(self, point: PrecisePoint) -> Array:
        """The norm of the responses that the dual could still move against."""
        (below, above), excess = point.slacks(self.interval), point.excess(self.interval.smoothing)
        return norm(jnp.where(jnp.where(excess > 0, above, below) > 0, excess, 0))

    def _goals(self, point: PrecisePoint) -> tuple[Array, Array]:
        problem, dual_norm = self.problem, norm(point.dual)
        allowed = (
            problem.allowed_residual(dual_norm) + problem.offset_rounding + self.compensated.response_rounding(point)
        )
        force = problem.beside_penalty(allowed, dual_norm, PAIR_EPSILON) + self.compensated.imbalance_rounding(point)
        return allowed, force
