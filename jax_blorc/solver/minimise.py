"""Solve a batch of problems, or their derivative's system, in the standard form, and scale the results back."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import each, largest_factor, norm, peak, ratio, safe_norm, total, totals
from jax_blorc.numerics.hints import together
from jax_blorc.operators.parts import split
from jax_blorc.penalties.as_term import AsTerm
from jax_blorc.penalties.base import Pattern, Penalty
from jax_blorc.penalties.terms.interval import Interval
from jax_blorc.solver.certificate import is_optimal
from jax_blorc.solver.choice import by_chosen_method
from jax_blorc.solver.compensated import Given
from jax_blorc.solver.composite.blocks import Block, LinearMap
from jax_blorc.solver.methods.admm import PlainADMM
from jax_blorc.solver.methods.base import Method
from jax_blorc.solver.options import Options, Solution, WarmStart, status_of
from jax_blorc.solver.precision import stops_early, with_tolerance
from jax_blorc.solver.problem import Candidate, Problem, Setup
from jax_blorc.solver.scaling.basis import Basis, basis_for, has_basis, relative_weights
from jax_blorc.solver.scaling.standardising import (
    compensated_if_needed,
    rounding_per_norm,
    standard_start,
    standardised,
)

AMPLIFICATION_MARGIN = 100.0  # Fitted on the survey.
MOST_DROWNED = 1e-3  # The rounding error of x, relative to the data.
MOST_ROUNDED = 1e-2  # A bound on the relative rounding error of a gradient, which is a few times the error itself.


class Minimum(NamedTuple):
    solution: Solution
    pattern: Pattern
    most_amplification: Array  # See `Problem`.
    strengths: Array | None = None  # The `relative_weights`, if the problem was solved in a `Basis`.


def minimise(
    setup: Setup,
    options: Options,
    y: Array,
    weights: Array,
    warm_start: WarmStart | None,
    diagnose: bool,
    differentiated: Array | bool = False,
) -> Minimum:
    """argmin ½‖Ax − y‖² + h(Wx) for a batch of finite problems. `sign` and `error` are found only to `diagnose`."""
    solve = _minimise_in_basis if _uses_basis(setup, options, weights) else _minimise
    solve, flags = functools.partial(solve, diagnose, weights.dtype), jnp.broadcast_to(differentiated, len(y))
    found = by_chosen_method(solve, setup, options, y, weights, warm_start, flags)
    if not diagnose:
        return found
    x, error = found.solution.x, found.solution.error  # x may have been found in float64, and then rounded.
    return found._replace(solution=found.solution._replace(error=error + jnp.finfo(x.dtype).eps * safe_norm(x)))


def _uses_basis(setup: Setup, options: Options, like: Array) -> bool:
    """The result of a solve that stops early depends on its variables, so it keeps those that it was given."""
    return has_basis(setup.system.A, setup.given.shape, like) and not stops_early(options)


def _minimise_in_basis(
    diagnose: bool,
    dtype: Any,
    method: type[Method],
    setup: Setup,
    options: Options,
    y: Array,
    weights: Array,
    warm_start: WarmStart | None,
    differentiated: Array,
) -> Minimum:
    strengths = relative_weights(weights, y - jnp.mean(y, axis=1, keepdims=True))
    basis, in_basis = _in_basis(setup, options, strengths, dtype)
    # Tolerances are relative to the data, so a large mean that the intercept takes up is taken out first.
    level = basis.level_in(y, in_basis.system.A)
    y = y - in_basis.system.A.apply(level)
    warm_start = warm_start and warm_start._replace(x=basis.to_z(warm_start.x) - level)
    solution, pattern, limit, _ = _minimise(
        diagnose, dtype, method, in_basis, options, y, weights, warm_start, differentiated
    )
    z = solution.x + level
    x, converged = basis.to_x(z), solution.converged & basis.survives_rounding(z, dtype)
    is_shifted, side = setup.given.apply(basis.shift(z) + level) != 0, jnp.sign(setup.given.apply(x))
    sign = jnp.where(is_shifted, side.astype(jnp.int8), solution.sign)
    solution = solution._replace(x=x, sign=sign, converged=converged, status=status_of(converged))
    return Minimum(solution, pattern.with_sides(is_shifted, side), limit, strengths)


def _in_basis(setup: Setup, options: Options, strengths: Array, dtype: Any) -> tuple[Basis, Setup]:
    basis, A = basis_for(setup.system.A, [setup.given], [strengths], False, dtype)
    in_basis = Setup.of(setup.given.with_columns_scaled(basis.scales), A, setup.penalty, options.is_portable)
    # The width of the smoothing follows the norms of the rows as they were given.
    growth = jnp.where(setup.penalty.smoothing > 0, ratio(setup.row_norms, in_basis.row_norms), 0)
    penalty = setup.penalty.with_weights(jnp.zeros(())).rescaled(1.0, growth**2).with_weights(None)
    return basis, in_basis._replace(penalty=penalty, basis=basis)


def _minimise(
    diagnose: bool,
    dtype: Any,
    method: type[Method],
    setup: Setup,
    options: Options,
    y: Array,
    weights: Array,
    warm_start: WarmStart | None,
    differentiated: Array,
) -> Minimum:
    system, W, given = setup.system, setup.system.W, setup.penalty.with_weights(weights)
    origin = system.A.adjoint(y) if system.A.isometric else system.A.adjoint(y) / system.gain
    linear = None if system.A.isometric else origin - system.apply_Q(origin)
    to_standard = setup.row_norms / system.gain
    problem, unit = standardised(setup, options, linear, W.apply(origin), given.rescaled(to_standard), origin)
    warm = None if warm_start is None else standard_start(problem, warm_start, origin, unit, to_standard)
    problem = dataclasses.replace(problem, penalty_decides=not problem.is_denoising)
    posed = compensated_if_needed(problem, method, setup, options, Given(weights, y, origin), unit)
    posed = with_tolerance(posed, method, options, dtype, differentiated)

    found = method(posed).run(warm)

    response = problem.offset + W.apply(found.correction)
    pattern = problem.penalty.pattern(response, found.dual)
    dual = given.project(pattern.dual(given, each(unit, response) * found.dual * ratio(1.0, to_standard)))
    dual, pattern, free_weights = together((dual, pattern, jnp.where(pattern.free, problem.penalty.weights, 0)))
    x = origin + each(unit, origin) * found.correction
    converged = found.converged & (unit > 0)  # Finite data near the largest float can still overflow.
    if not problem.is_denoising:  # Rounding can carry x so far along a null vector of A and W that it drowns the rest.
        converged &= problem.machine_epsilon * unit * peak(found.correction) <= MOST_DROWNED * peak(origin)
    if options.settle is None:
        converged &= _is_optimal(setup, posed, given, x, dual, y=y)
    sign, error = jnp.zeros_like(dual, jnp.int8), problem.for_each_signal(jnp.inf)
    if diagnose:
        resolution = 10 * (posed.allowed_residual(norm(found.dual)) + problem.offset_rounding)
        sign = pattern.sign(response, each(resolution, response) / math.sqrt(max(math.prod(W.output_shape), 1)))
        error = unit * jnp.sqrt(2 * _gap(problem, found, response) * system.gain)
        error += 4 * rounding_per_norm(problem) * safe_norm(origin)
    x = setup.given.zeroed(x, pattern.free & each(converged, response) & (setup.penalty.smoothing == 0))
    solution = Solution(x, dual, sign, found.iterations, converged, status_of(converged), error)
    most_amplification = _most_amplification(problem, found, free_weights)
    if dtype != jnp.float64 and options.tol is None and method is not PlainADMM:
        # Short of the fine tolerance the pattern is in doubt. No derivative passes a negative limit.
        most_amplification = jnp.where(converged, most_amplification, -1)
    return Minimum(solution, pattern, most_amplification)


def solve_kkt(
    setup: Setup,
    options: Options,
    pattern: Pattern,
    most_amplification: Array,
    strengths: Array | None,
    top: Array,
    bottom: Array | None,
) -> Candidate:
    """Solve [AᵀA, W₀ᵀ; W₀, −εD] [p; v] = [top; bottom], where W₀ is the free rows and D their squared norms.

    These are the optimality conditions of the standard problem with the `linearised` penalty, so p is the
    `correction` and v the `dual`. None stands for a `bottom` of zero, and then the `response` of the other rows is Wp.
    """
    system = top, bottom, pattern, most_amplification
    if strengths is None:
        return by_chosen_method(functools.partial(_solve_kkt, top.dtype), setup, options, *system)
    return by_chosen_method(functools.partial(_solve_kkt_in_basis, top.dtype), setup, options, strengths, *system)


def _solve_kkt_in_basis(
    dtype: Any, method: type[Method], setup: Setup, options: Options, strengths: Array, top: Array, *others: Any
) -> Candidate:
    basis, in_basis = _in_basis(setup, options, strengths, dtype)
    found = _solve_kkt(dtype, method, in_basis, options, basis.transposed(top), *others)
    return found._replace(
        correction=basis.to_x(found.correction),
        converged=found.converged & basis.survives_rounding(found.correction, dtype),
        response=None if found.response is None else found.response + setup.given.apply(basis.shift(found.correction)),
    )


def _solve_kkt(
    dtype: Any,
    method: type[Method],
    setup: Setup,
    options: Options,
    top: Array,
    bottom: Array | None,
    pattern: Pattern,
    most_amplification: Array,
) -> Candidate:
    gain, per_norm = setup.system.gain, ratio(1.0, setup.row_norms)
    offset = None if bottom is None else jnp.where(pattern.free, -bottom, 0)
    standard_offset, penalty = None if offset is None else offset * per_norm, pattern.linearised(setup.penalty)
    problem, unit = standardised(setup, options, top / gain, standard_offset, penalty, None)
    given = Given(penalty.weights, linear=top, offset=offset)
    posed = compensated_if_needed(problem, method, setup, options, given, unit)
    posed = with_tolerance(posed, method, options, dtype, differentiated=None)

    found = method(dataclasses.replace(posed, most_amplification=most_amplification)).solve_linear()

    plausible = norm(found.dual) <= most_amplification * (problem.linear_norm + problem.offset_norm)
    if dtype != jnp.float64 and bottom is None and not problem.is_denoising:
        # The gradient in y is Ap, of squared norm pᵀg. It must stand out from the rounding of p.
        squares, energy = totals(found.correction**2, found.correction * problem.linear)
        plausible &= float(jnp.finfo(dtype).eps) ** 2 * squares <= MOST_ROUNDED**2 * jnp.abs(energy) + posed.tol**2
    dual = each(unit, found.dual) * found.dual * (gain * per_norm)
    response = problem.W.apply(found.correction) if found.response is None else found.response
    Wp = each(unit, response) * response * setup.row_norms if bottom is None else None
    p = each(unit, top) * found.correction
    if options.settle is None:
        # A right-hand side with a NaN gives NaN, which needs no flag.
        plausible &= _is_optimal(setup, posed, penalty, p, dual, top=top, offset=standard_offset) | jnp.isnan(unit)
    return Candidate(p, dual, found.iterations, found.converged & plausible, Wp)


def _is_optimal(
    setup: Setup,
    problem: Problem,
    penalty: Penalty,
    x: Array,
    dual: Array,
    y: Array | None = None,
    top: Array | None = None,
    offset: Array | None = None,
) -> Array:
    """Ask the certificate. It gets W with unit rows and A with unit gain, so that it squares no extreme number."""
    A, gain, one = setup.system.A, setup.system.gain, jnp.ones_like(x, shape=())
    y = split(y, 1) if y is not None and A.complex_data else y
    factor, to_standard = one / jnp.sqrt(gain), setup.row_norms / gain
    K, anchor = LinearMap(A, is_complex=A.complex_data), None if y is None else factor * y
    data = Block(K, Interval(one, -jnp.inf, jnp.inf, smoothing=1.0), one, anchor, factor)
    term = AsTerm(penalty.rescaled(to_standard, gain))
    rows = Block(LinearMap(setup.system.W), term, one, None if offset is None else -offset)
    return is_optimal(
        (data, rows),
        x,
        (data.response(x), dual * to_standard),
        tol=problem.tol,
        curvature=problem.for_each_signal(1),
        linear=None if top is None else top / gain,
        mixes_units=A.mixes_units,
        basis=setup.basis,
    )


def _gap(problem: Problem, found: Candidate, response: Array) -> Array:
    """The duality gap of denoising: half the squared stationarity residual, plus the penalty's own gap."""
    stationarity = problem.system.apply_Q(found.correction) - problem.linear + problem.W.adjoint(found.dual)
    return total(stationarity**2) / 2 + problem.penalty.gap(response, found.dual)


def _most_amplification(problem: Problem, found: Candidate, free_weights: Array) -> Array:
    """Free rows hold x along a singular vector of W₀ with a dual of about a sample's correction over σ.

    So their weights set a limit to 1/σ. A smaller σ means that rows were taken for free whose responses were too
    small to tell from zero. That needs rows that are nearly dependent, which those of one filter on a series are not.
    """
    if problem.system.banded and problem.W.band_count == 1:
        return problem.for_each_signal(jnp.inf)
    epsilon = problem.machine_epsilon
    typical = (norm(found.correction) + problem.offset_rounding + epsilon) / math.sqrt(problem.unknowns)
    limit = AMPLIFICATION_MARGIN * norm(free_weights) / typical
    return jnp.clip(limit, epsilon**-0.25, largest_factor(limit.dtype))
