"""A point of the interior-point method, in the symbols of `mehrotra.py`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import each, highest, ratio


class Limits(NamedTuple):
    """What depends on the precision of the factors."""

    widest: float  # A dual of this size has a rounding error as large as the correction.
    damping: float  # Stands in for Q where A sees nothing, so that a solution that is not unique stays put.
    rounding_allowed: float  # Relative to the correction. A result that rounding moves by more has not converged.
    # Before Newton's method: the last gap for each edge, and the largest Θ.
    last_gap: float
    largest_theta: float


FLOAT64 = Limits(1e16, 1e-7, 3e-7, 1e-13, 1e22)  # Fitted on the survey.
FLOAT32 = Limits(1e9, 1e-5, 3e-5, 1e-7, 1e10)  # Fitted on the survey.


class Point(NamedTuple):
    """A point, or a direction from one."""

    correction: Array
    t: Array
    slack_above: Array  # From t to each edge, which the difference would not resolve.
    slack_below: Array
    positive: Array  # z₊
    negative: Array  # z₋
    infeasibility: Array  # a + Kd − εu − (z₊ − z₋)


def step_length(point: Point, direction: Point, share: Array) -> Array:
    """1, or `share` of the way to the first slack or z that would reach zero."""
    slacks = jnp.minimum(direction.slack_above / point.slack_above, direction.slack_below / point.slack_below)
    parts = jnp.minimum(direction.positive / point.positive, direction.negative / point.negative)
    return ratio(share, jnp.maximum(highest(-jnp.minimum(slacks, parts)), share))


def moved(point: Point, direction: Point, length: Array) -> Point:
    pairs = zip(point, direction, strict=True)
    return Point(*(jnp.where(each(length > 0, old), old + each(length, old) * new, old) for old, new in pairs))
