"""Mehrotra's interior-point method, for a `banded` system: about 20 steps, each linear in the length.

Write u = c·t with t in (−1, 1), and split the response as a + Wd − εu = z₊ − z₋. The steps follow the path

    Qd − g + Wᵀu = 0        z₊(1 − t) = z₋(1 + t) = μ

as μ falls to zero. Eliminating z₊, z₋ and t from Newton's equations leaves (Q + WᵀΘW) Δd = rhs, with
Θ = c / (z₊/(1 − t) + z₋/(1 + t) + εc). The constants are for float64.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import each, highest, norm, peak, ratio, repeat_while, total
from jax_blorc.operators.banded import STIFFEST, Band
from jax_blorc.solver.problem import ROUNDING_ALLOWED, Candidate, Problem

# With several filters, in units of a response's rounding error: where rows give way, and where they count as free.
SOFT, UNRESOLVED = 30, 3e4
GAP_STEPS = 4  # So many in a row must pass the test if samples are missing, since gaps bring near ties.
CREEP_MARGIN = 1e4
STEP_LIMIT = 150
FIRST_MU = 0.1
LARGEST_BOUND = 1e16  # A dual of this size has a rounding error as large as the correction.
GAP_SLACK = 100.0  # √gap bounds the error, and lies about this much above it.
DAMPING = 1e-7  # Stands in for Q where a sample is missing, so that a solution that is not unique stays put.


class Point(NamedTuple):
    """A point, or a direction from one."""

    correction: Array
    t: Array
    room_above: Array  # 1 − t and 1 + t, which the difference would not resolve.
    room_below: Array
    positive: Array  # z₊
    negative: Array  # z₋
    lag: Array  # a + Wd − εu − (z₊ − z₋), which is zero but for the limit on Θ.


class Linearised(NamedTuple):
    give: Array  # Θ/c
    band: Band


class Run(NamedTuple):
    point: Point
    at_bound: Array
    iterations: Array
    passed: Array  # How many steps in a row have passed the stopping test.
    converged: Array
    steps: Array


def minimise(problem: Problem, max_iter: int) -> Candidate:
    bound = jnp.minimum(problem.bound, LARGEST_BOUND * each(_reach(problem), problem.bound))
    never = jnp.zeros_like(problem.noise, bool)
    none = never.astype(jnp.int32)
    first = Run(_start(problem, bound), jnp.zeros_like(bound, bool), none, none, never, jnp.int32(0))

    def unfinished(run: Run) -> Array:
        return (run.steps < min(max_iter, STEP_LIMIT)) & ~jnp.all(run.converged)

    end = repeat_while(unfinished, lambda run: _step(problem, bound, run), first, problem.linear)
    t, inside = end.point.t, 1 - 4 * problem.eps
    at_bound = end.at_bound & (end.point.positive + end.point.negative >= UNRESOLVED * _disagreement(problem, bound))
    dual = jnp.where(at_bound, jnp.sign(t) * problem.bound, jnp.clip(t, -inside, inside) * bound)
    # The steps never recompute the response. The branch also makes XLA store this drift from it, where it would
    # otherwise compute it again for each tap of Wᵀ, with another rounding.
    response = problem.offset + problem.W.apply(end.point.correction) - problem.smoothing * bound * t
    drift = response - (end.point.positive - end.point.negative)
    check = functools.partial(_survives, problem, bound, end.point, drift)
    converged = end.converged & lax.cond(jnp.any(end.converged), check, lambda: end.converged)
    return Candidate(end.point.correction, dual, end.iterations, converged)


def _reach(problem: Problem) -> Array:
    """The likely size of the correction. Where samples are missing it is that of the signal."""
    one = jnp.ones_like(problem.noise)
    return one if problem.is_denoising else jnp.maximum(one, peak(jnp.where(problem.bound > 0, problem.offset, 0)))


def _start(problem: Problem, bound: Array) -> Point:
    """Near the path, with |u| no larger than the response, so that a strong penalty brings in no large numbers."""
    correction = jnp.zeros_like(problem.linear)
    response = jnp.where(bound > 0, problem.offset, 0)
    mu = FIRST_MU * each(_reach(problem), bound) * _share(bound)
    cushion = 2 * mu + bound * (1 + problem.smoothing)
    t, near = response / (jnp.abs(response) + cushion), cushion / (jnp.abs(response) + cushion)
    response -= problem.smoothing * bound * t
    far = 2 - near
    return Point(
        correction,
        t,
        room_above=jnp.where(t > 0, near, far),
        room_below=jnp.where(t > 0, far, near),
        positive=mu / far + jnp.maximum(response, 0),
        negative=mu / far + jnp.maximum(-response, 0),
        lag=jnp.zeros_like(t),
    )


def _softness(problem: Problem, bound: Array) -> Array:
    """The limit on Θ, as c/Θ."""
    return bound / STIFFEST + SOFT * _disagreement(problem, bound)


def _disagreement(problem: Problem, like: Array) -> Array | float:
    """Rounding makes the responses of dependent rows disagree by this much, and stiff rows would fight over it."""
    if problem.W.channel_count == 1:
        return 0.0
    return each(problem.eps * _reach(problem) + problem.noise / math.sqrt(math.prod(problem.W.output_shape)), like)


def _typical(bound: Array) -> Array:
    """The geometric mean of the bounds that are not zero."""
    return jnp.exp(ratio(total(jnp.log(jnp.where(bound > 0, bound, 1))), total(jnp.sign(bound))))


def _share(bound: Array) -> Array:
    """Each row's μ over the typical one. The gap c·μ is then shared evenly, so weak rows do not settle too early."""
    return jnp.clip(ratio(each(_typical(bound), bound), bound), 1e-4, 1e4)


def _linearise(problem: Problem, bound: Array, point: Point) -> Linearised:
    slope = point.positive / point.room_above + point.negative / point.room_below
    give = jnp.where(bound > 0, 1 / (slope + problem.smoothing * bound + _softness(problem, bound)), 0)
    diagonal = problem.diagonal
    if not problem.is_denoising:
        diagonal = jnp.maximum(diagonal, each(DAMPING * jnp.minimum(_typical(bound), 1) / _reach(problem), diagonal))
    return Linearised(give, problem.system.factorise_band(diagonal, bound * give))


def _direction(problem: Problem, bound: Array, point: Point, system: Linearised, rises: tuple[Array, Array]) -> Point:
    """Newton's step, given the `rises` in z₊ and z₋ that would reach the path at a fixed t."""
    excess = point.lag - rises[0] + rises[1]
    force = problem.W.adjoint(bound * (point.t + system.give * excess))
    change = system.band.solve(problem.linear - problem.diagonal * point.correction - force)
    t_change = system.give * (problem.W.apply(change) + excess)
    return Point(
        change,
        t_change,
        room_above=-t_change,
        room_below=t_change,
        positive=jnp.where(bound > 0, rises[0] + point.positive / point.room_above * t_change, 0),
        negative=jnp.where(bound > 0, rises[1] - point.negative / point.room_below * t_change, 0),
        lag=_softness(problem, bound) * t_change - point.lag,
    )


def _step(problem: Problem, bound: Array, run: Run) -> Run:
    point, system = run.point, _linearise(problem, bound, run.point)

    # The predictor aims at μ = 0. It uses up these shares of each room, and the remaining share of its z.
    predictor = _direction(problem, bound, point, system, (-point.positive, -point.negative))
    above, below = predictor.t / point.room_above, -predictor.t / point.room_below
    length = 1 / jnp.maximum(highest(jnp.maximum(jnp.maximum(above, below), 1 - jnp.minimum(above, below))), 1)
    product_above, product_below = point.positive * point.room_above, point.negative * point.room_below
    left_above, left_below = product_above * above * (1 - above), product_below * below * (1 - below)
    share = _share(bound)
    products = total(jnp.where(bound > 0, product_above + product_below, 0) / share)
    reduction = jnp.clip(1 - length + length**2 * ratio(total((left_above + left_below) / share), products), 0, 1) ** 3

    # The corrector aims at a μ that this showed to be within reach, and makes up for what the predictor left.
    mu = share * each(reduction * ratio(products, 2 * total(jnp.sign(bound))), bound)
    rises = (mu - left_above) / point.room_above - point.positive, (mu - left_below) / point.room_below - point.negative
    corrector = _direction(problem, bound, point, system, rises)
    moved = _moved(point, corrector, share=jnp.where(run.converged, 0, 1 - jnp.clip(reduction, 1e-4, 0.1)))

    # Tapia's indicator: a row is at its bound if its room vanishes faster than its z. This needs no threshold.
    at_bound = jnp.where(each(run.converged, bound), run.at_bound, jnp.where(point.t > 0, above, below) > 0.5)
    # Once the gap is small, the predictor's step is the distance to the solution.
    allowed = problem.step_allowance(point.correction, bound * point.t)
    gap = total(bound * (product_above + product_below))
    close = (problem.seen_norm(predictor.correction) <= allowed) & (jnp.sqrt(gap) <= GAP_SLACK * allowed)
    if not problem.is_denoising:  # A force that only the damping resists may have far to carry a missing sample.
        close &= norm((system.band.diagonal - problem.diagonal) * predictor.correction) <= allowed / CREEP_MARGIN
    passed = jnp.where(close, run.passed + 1, 0)
    converged = run.converged | (passed >= (1 if problem.is_denoising else GAP_STEPS))
    return Run(moved, at_bound, run.iterations + ~run.converged, passed, converged, run.steps + 1)


def _moved(point: Point, direction: Point, share: Array) -> Point:
    """After a full step, or after `share` of the way to the first room or z that would reach zero."""
    rooms = jnp.minimum(direction.room_above / point.room_above, direction.room_below / point.room_below)
    parts = jnp.minimum(direction.positive / point.positive, direction.negative / point.negative)
    length = ratio(share, jnp.maximum(highest(-jnp.minimum(rooms, parts)), share))
    pairs = zip(point, direction, strict=True)
    return Point(*(jnp.where(each(length > 0, old), old + each(length, old) * new, old) for old, new in pairs))


def _survives(problem: Problem, bound: Array, point: Point, drift: Array) -> Array:
    """Whether the solution stays within the tolerance if the response changes by `drift`."""
    system = _linearise(problem, bound, point)
    shift = system.band.solve(problem.W.adjoint(bound * system.give * drift))
    shift -= system.band.solve(system.band.diagonal * shift)  # This takes away the rounding of that solve itself.
    size = norm(point.correction) + problem.noise / problem.eps  # The second term is about the norm of the signal.
    return problem.seen_norm(shift) <= jnp.maximum(problem.tol, ROUNDING_ALLOWED / 3) * size
