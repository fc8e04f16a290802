"""Scale a batch of problems to the standard form, solve them, and scale back."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import cast_floats
from jax_blorc.numerics.batch import each, everywhere, norm, peak, ratio, safe_norm, total
from jax_blorc.operators.systems.shifted import ShiftedSystem
from jax_blorc.solver.methods import Method, by_best_method
from jax_blorc.solver.options import Options, Solution, Status, WarmStart
from jax_blorc.solver.problem import Candidate, Problem, Warm
from jax_blorc.solver.setup import Setup

LEVERAGE_MARGIN = 100.0
MOST_DROWNED = 1e-3  # The rounding error of x, relative to the data.


class Minimum(NamedTuple):
    solution: Solution
    free: Array  # The rows with |u| below their weight.
    side: Array  # The sign of u on the other rows, defined even where the weight is zero.
    leverage: Array  # Per signal, the largest 1/σ of W₀ that the solution accounts for.


def minimise(setup: Setup, y: Array, weights: Array, warm_start: WarmStart | None, options: Options) -> Minimum:
    """argmin ½‖Ax − y‖² + Σ weights·|Wx| for a batch of finite problems."""
    found = by_best_method(_minimise, setup, options, y, weights, warm_start)
    x, error = found.solution.x, found.solution.error  # x may have been found in float64, and then rounded.
    return found._replace(solution=found.solution._replace(error=error + jnp.finfo(x.dtype).eps * safe_norm(x)))


def _minimise(
    method: Method, setup: Setup, options: Options, y: Array, weights: Array, warm_start: WarmStart | None
) -> Minimum:
    system, W = setup.system, setup.system.W
    origin = system.A.adjoint(y) if system.A.isometric else system.A.adjoint(y) / system.gain
    # Unlike a constant, this is not reduced at compile time when it is zero, which takes seconds for a large batch.
    linear = origin - system.apply_Q(origin)
    to_standard = setup.row_norms / system.gain
    rows = math.prod(W.output_shape)
    noise = jnp.finfo(origin.dtype).eps * math.sqrt(rows / math.prod(W.shape)) * safe_norm(origin)
    problem, unit = _standardise(system, linear, W.apply(origin), weights * to_standard, noise, options)
    problem = dataclasses.replace(problem, origin=origin / each(unit, origin))
    warm = None if warm_start is None else _standard_start(problem, warm_start, origin, unit, to_standard)
    found = method.minimise(problem, setup.factors, warm, options.max_iter)

    response = problem.offset + W.apply(found.correction)
    free = jnp.abs(found.dual) < problem.bound
    side = jnp.sign(jnp.where(problem.bound > 0, found.dual, response))
    dual = jnp.where(free, ratio(each(unit, free) * found.dual, to_standard), side * weights)
    # With dependent rows a dual can rest on its bound while its response is zero.
    resolution = 10 * (problem.allowance(norm(found.dual)) + problem.noise) / math.sqrt(max(rows, 1))
    # Rounding can carry x so far along a null vector of A and W that it drowns the rest.
    bounded = problem.is_denoising or problem.eps * unit * peak(found.correction) <= MOST_DROWNED * peak(origin)
    converged = found.converged & bounded
    solution = Solution(
        x=origin + each(unit, origin) * found.correction,
        dual=jnp.clip(dual, -weights, weights),
        sign=jnp.where(free | (jnp.abs(response) <= each(resolution, free)), 0, side).astype(jnp.int8),
        iterations=found.iterations,
        converged=converged,
        status=jnp.where(converged, jnp.int32(Status.CONVERGED), jnp.int32(Status.MAX_ITER)),
        error=unit * jnp.sqrt(2 * _gap(problem, found, response) * system.gain) + 4 * noise,
    )
    return Minimum(solution, free, side, _leverage(problem, found, free))


def _leverage(problem: Problem, found: Candidate, free: Array) -> Array:
    """Free rows hold x along a singular vector of W₀ with a dual of about a sample's correction over σ.

    So their bounds set a limit to 1/σ. A smaller σ means that rows were taken for free whose responses were too
    small to tell from zero. That needs rows that are nearly dependent, which those of one filter are not.
    """
    if problem.system.banded and problem.W.channel_count == 1:
        return jnp.full_like(problem.noise, jnp.inf)
    typical = (norm(found.correction) + problem.noise + problem.eps) / math.sqrt(math.prod(problem.W.shape))
    return jnp.maximum(LEVERAGE_MARGIN * safe_norm(jnp.where(free, problem.bound, 0)) / typical, problem.eps**-0.25)


def solve_kkt(
    setup: Setup, free: Array, leverage: Array, top: Array, bottom: Array | None, options: Options
) -> Candidate:
    """Solve [AᵀA, W₀ᵀ; W₀, −εD] [p; v] = [top; bottom], where W₀ is the free rows and D their squared norms.

    These are the optimality conditions of the standard problem with infinite bounds on those rows, so p is
    the `correction` and v the `dual`. None stands for a `bottom` of zero.
    """
    return by_best_method(_solve_kkt, setup, options, free, leverage, top, bottom)


def _solve_kkt(
    method: Method, setup: Setup, options: Options, free: Array, leverage: Array, top: Array, bottom: Array | None
) -> Candidate:
    gain = setup.system.gain
    if bottom is None:
        offset = each(jnp.zeros_like(top, shape=len(top)), free)
    else:
        offset = jnp.where(free, -ratio(bottom, setup.row_norms), 0)
    finite = everywhere(jnp.isfinite(top)) & everywhere(jnp.isfinite(offset))
    top, offset = (jnp.where(each(finite, term), term, 0) for term in (top, offset))
    bound = jnp.where(free, jnp.inf, 0).astype(top.dtype)
    noise = 4 * jnp.finfo(top.dtype).eps * safe_norm(offset)
    problem, unit = _standardise(setup.system, top / gain, offset, bound, noise, options)
    problem = dataclasses.replace(problem, has_offset=bottom is not None, leverage=leverage)
    found = method.solve_linear(problem, setup.factors, options.max_iter)
    unit = jnp.where(finite, unit, jnp.nan)  # A NaN that comes in must come out.
    dual = each(unit, free) * ratio(found.dual * gain, setup.row_norms)
    plausible = norm(found.dual) <= leverage * (problem.linear_norm + problem.offset_norm)
    return Candidate(each(unit, top) * found.correction, dual, found.iterations, found.converged & plausible)


def _standardise(
    system: ShiftedSystem, linear: Array, offset: Array, bound: Array, noise: Array, options: Options
) -> tuple[Problem, Array]:
    """The problem with each signal divided by the likely size of its correction, so no square underflows."""
    dtype = linear.dtype
    size = jnp.maximum(peak(linear), peak(jnp.minimum(jnp.abs(offset), bound)))
    unit = jnp.where(size >= jnp.finfo(dtype).tiny, size, 1)
    linear, offset, bound = (term / each(unit, term) for term in (linear, offset, bound))
    largest = float(jnp.finfo(dtype).max) ** 0.75
    offset = jnp.clip(offset, -largest, largest)
    smoothing = jnp.asarray(options.smoothing, dtype) * system.gain
    default_tol = 1e-8 if dtype == jnp.float64 else 1e-5
    tol = jnp.full_like(unit, default_tol if options.tol is None else options.tol)
    problem = Problem(system, linear, offset, bound, smoothing, noise / unit, tol, norm(linear), norm(offset))
    settle, may_finish = cast_floats(options.settle, dtype), options.method == "auto"
    return dataclasses.replace(problem, settle=settle, may_finish=may_finish), unit


def _standard_start(problem: Problem, start: WarmStart, origin: Array, unit: Array, to_standard: Array) -> Warm:
    correction, dual = (part / each(unit, part) for part in (start.x - origin, start.dual * to_standard))
    # A start far beyond the size of any solution, or not finite, would cost accuracy: drop it.
    # Where A sees nothing, the correction is as large as the signal, however weak the penalty.
    reach = 1e3 * (jnp.ones_like(unit) if problem.is_denoising else 1 + peak(origin) / unit)
    near = everywhere(jnp.abs(correction) < each(reach, correction)) & everywhere(jnp.isfinite(dual))
    return Warm(correction, dual, near & (problem.linear_norm + problem.offset_norm > 0))


def _gap(problem: Problem, found: Candidate, response: Array) -> Array:
    """The duality gap of denoising: half the squared stationarity residual, plus the penalty's slack."""
    stationarity = problem.system.apply_Q(found.correction) - problem.linear + problem.W.adjoint(found.dual)
    bound, smoothing = problem.bound, problem.smoothing
    best = jnp.where(jnp.abs(response) < smoothing * bound, ratio(response, smoothing), bound * jnp.sign(response))
    slack = jnp.where(response == 0, 0, (best - found.dual) * response) - smoothing / 2 * (best**2 - found.dual**2)
    return total(stationarity**2) / 2 + total(jnp.maximum(slack, 0))
