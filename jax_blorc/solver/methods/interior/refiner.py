"""What float32 adds to the interior-point method, where that has to reach the tolerance by itself.

Its solve for a step only has to shrink the error. The residuals that it is given are compensated, so each step also
refines the one before.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import choose, each, limited, norm, ratio
from jax_blorc.numerics.compensated import Pair
from jax_blorc.solver.methods.interior.point import Point, moved
from jax_blorc.solver.methods.interior.rows import Rows
from jax_blorc.solver.problem import Problem
from jax_blorc.solver.residuals import PrecisePoint
from jax_blorc.solver.systems.base import LEAST_DIAGONAL

# Relative to the reach. They keep a slack, which is about μ over the response, within the range of float32.
LEAST_MU, LARGEST_RESPONSE = 1e-20, 1e8
STRONGEST = 1e7  # Up to this c, the least μ falls with it, so that the gap c·μ can vanish.
LEAST_LIMIT, FIRST_LIMIT, LIMIT_GROWTH = 1e5, 1e9, 100.0  # For the limit on Θ. Fitted on the survey.
MOST_IMBALANCE = 1e-4  # Relative to the dual.
LEAST_RESOLVED_SLACK = 1e-9  # A compensated dual gives a larger slack to several digits.


class Compensation(NamedTuple):
    """The part of the state that only float32 has."""

    precise: PrecisePoint
    theta_limit: Array  # For each signal.


@dataclasses.dataclass(frozen=True)
class Refiner:
    """Its fields are those of the `InteriorPoint`."""

    problem: Problem
    rows: Rows
    largest_theta: float
    reach: Array
    damping: Array

    def in_range(self, response: Array) -> Array:
        return limited(response, each(LARGEST_RESPONSE * self.reach, response))

    def least_mu(self) -> Array:
        return LEAST_MU * self.reach / jnp.clip(self.rows.typical, 1, STRONGEST)

    def regularisation(self, compensation: Compensation) -> Array:
        """The limit on Θ, as c/Θ."""
        limit = compensation.theta_limit
        if not self.problem.K.is_denoising:  # Where only the damping holds x, it must outweigh the rows' rounding.
            limit = jnp.minimum(limit, jnp.maximum(self.damping / LEAST_DIAGONAL["float32"], LEAST_LIMIT))
        return self.rows.c / each(limit, self.rows.c)

    def init(self, point: Point) -> tuple[Point, Compensation]:
        point, precise = self._followed(point, self.problem.precise.first, point.correction, point.t)
        return point, Compensation(precise, self.problem.for_each_signal(FIRST_LIMIT))

    def step(
        self, point: Point, old: Compensation, direction: Point, length: Array
    ) -> tuple[Point, Compensation, Array]:
        """The new state, and whether it may count as converged if the step was short."""
        steps = (each(length, change) * change for change in (direction.correction, direction.t))
        new = self._followed(moved(point, direction, length), old.precise, *steps)
        point, precise = choose(length > 0, new, (point, old.precise))
        limit = self._raised(old.theta_limit, direction)
        # A step can also be short because the limit was too low, or because a slack has underflowed.
        is_trusted = (limit < 3 * old.theta_limit) & (length > 0)
        return point, Compensation(precise, limit), is_trusted & self._is_balanced(precise)

    def _followed(self, point: Point, old: PrecisePoint, change: Array, t_change: Array) -> tuple[Point, PrecisePoint]:
        """The residuals after the step that led to `point`, and the point without the rounding of that step."""
        compensated, interval, c = self.problem.precise, self.problem.interval, self.rows.c
        precise = compensated.with_dual(compensated.moved(old, change), old.precise_dual.plus(Pair.of(c * t_change)))
        is_true_width = (c > 0) & (c == interval.upper)
        below, above = (
            jnp.where(is_true_width & (rough > LEAST_RESOLVED_SLACK) & (slack > 0), slack / c, rough)
            for slack, rough in zip(precise.slacks(interval), (point.slack_below, point.slack_above), strict=True)
        )
        left = jnp.where(
            c > 0, self.in_range(precise.excess(interval.smoothing)) - (point.positive - point.negative), 0
        )
        return Point(
            precise.correction, ratio(precise.dual, c), above, below, point.positive, point.negative, left
        ), precise

    def _raised(self, limit: Array, direction: Point) -> Array:
        """Towards the limit at which the rows yield by little more than the rounding of the step.

        A higher one would gain nothing, and would turn that rounding into forces.
        """
        needed = ratio(norm(self.rows.c * direction.t), 4 * self.problem.machine_epsilon * norm(direction.correction))
        return jnp.minimum(jnp.clip(needed, limit, LIMIT_GROWTH * limit), self.largest_theta)

    def _is_balanced(self, precise: PrecisePoint) -> Array:
        """Such forces leave x right, but not the dual."""
        problem = self.problem
        allowed = MOST_IMBALANCE * (norm(precise.dual) + problem.tol * problem.linear_norm)
        return (
            norm(precise.imbalance) <= allowed + problem.precise.imbalance_rounding(precise) + problem.offset_rounding
        )
