"""Bring a batch to the standard form of `problem.py`."""

import dataclasses
import functools
import math

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import cast_floats, opaque
from jax_blorc.numerics.batch import each, everywhere, largest_factor, limited, norm, peak
from jax_blorc.numerics.hints import together
from jax_blorc.operators.regularizers.tabulated import Tabulated
from jax_blorc.penalties.base import Penalty
from jax_blorc.solver.compensated import Compensated, Given
from jax_blorc.solver.methods.base import Method
from jax_blorc.solver.options import Options, WarmStart
from jax_blorc.solver.precision import wants_more_digits
from jax_blorc.solver.problem import Problem, Setup, Warm


def standardised(
    setup: Setup, options: Options, linear: Array | None, offset: Array | None, penalty: Penalty, origin: Array | None
) -> tuple[Problem, Array]:
    """The problem with each signal divided by a unit, the likely size of its correction, so that no square underflows.

    None stands for zero. A signal that is not finite is solved as zero, and gets the unit NaN, as its result must.
    """
    dtype, system = penalty.weights.dtype, setup.system
    terms = [term for term in (linear, None if offset is None else penalty.project(offset)) if term is not None]
    size = functools.reduce(jnp.maximum, (peak(jnp.where(jnp.isnan(term), jnp.inf, term)) for term in terms))
    tiny, largest = float(jnp.finfo(dtype).tiny), float(jnp.finfo(dtype).max)
    unit = jnp.where(size < jnp.inf, jnp.where(size >= tiny, jnp.minimum(size, 1 / tiny), 1), jnp.nan)
    unit, per_unit, kept = together((unit, jnp.where(unit > 0, 1 / unit, 1), jnp.where(unit > 0, 1 / unit, 0)))
    zero = opaque(jnp.zeros_like(unit))  # XLA would make other kernels for a constant.

    def scaled(term: Array) -> Array:
        return jnp.where(jnp.isfinite(term), term, 0) * each(kept, term)

    penalty = penalty.rescaled(each(per_unit, penalty.weights), system.gain)
    # With an A, ADMM solves the derivative's system too. In the same form as the problem, it is compiled only once.
    no_offset = (
        each(jnp.zeros_like(unit), penalty.weights) if system.A.isometric else opaque(jnp.zeros_like(penalty.weights))
    )
    problem = Problem(
        system=system,
        factors=setup.factors,
        linear=opaque(jnp.zeros_like(unit, shape=(len(unit), *system.W.shape))) if linear is None else scaled(linear),
        offset=no_offset,
        penalty=penalty,
        max_iter=options.max_iter,
        settle=cast_floats(options.settle, dtype),
        tol=zero,
        linear_norm=zero if linear is None else norm(scaled(linear)),
        offset_norm=zero,
        offset_rounding=zero,
        origin=0.0 if origin is None else scaled(origin),
        has_offset=offset is not None,
        has_linear=linear is not None,
    )
    if offset is None:
        return problem, unit
    offset, weights = together((limited(scaled(limited(offset, largest)), largest**0.75), penalty.weights))
    if origin is None:
        rounding = 4 * problem.machine_epsilon * norm(offset)
    else:
        rounding = jnp.fmin(rounding_per_norm(problem) * norm(origin * each(kept, origin)), largest_factor(dtype))
    offset_norm, rounding = together((norm(offset), rounding))
    with_offset = dataclasses.replace(
        problem, offset=offset, penalty=penalty.with_weights(weights), offset_norm=offset_norm, offset_rounding=rounding
    )
    return with_offset, unit


def compensated_if_needed(
    problem: Problem, method: type[Method], setup: Setup, options: Options, given: Given, unit: Array
) -> Problem:
    if unit.dtype == jnp.float64 or not len(unit) or problem.penalty.box is None:
        return problem
    if not (method.compensates or wants_more_digits(method, setup, options)):
        return problem
    system, smoothing = setup.system, problem.penalty.smoothing
    W, like = setup.given, jnp.zeros_like(smoothing, shape=())
    W = Tabulated.of(W, like) if W.summands is None and system.can_finish else W
    compensated = Compensated.of(W, system.A, system.gain, setup.row_norms, smoothing, given, unit)
    linear, offset = compensated.first.imbalance, compensated.response(compensated.first)
    problem = dataclasses.replace(problem, compensated=compensated, linear=linear, offset=offset)
    if given.origin is None:
        return problem
    offset_rounding = problem.offset_rounding * (problem.response_epsilon / problem.machine_epsilon)
    return dataclasses.replace(problem, offset_rounding=offset_rounding)


def rounding_per_norm(problem: Problem) -> float:
    """From the norm of x₀ to that of the rounding error in Wx₀."""
    return problem.machine_epsilon * math.sqrt(math.prod(problem.W.output_shape) / problem.unknowns)


def standard_start(problem: Problem, start: WarmStart, origin: Array, unit: Array, to_standard: Array) -> Warm:
    correction, dual = (part / each(unit, part) for part in (start.x - origin, start.dual * to_standard))
    # A start far beyond the size of any solution, or not finite, would cost accuracy: drop it.
    # Where A sees nothing, the correction is as large as the signal, however weak the penalty.
    reach = 1e3 * (jnp.ones_like(unit) if problem.is_denoising else 1 + peak(origin) / unit)
    near = everywhere(jnp.abs(correction) < each(reach, correction)) & everywhere(jnp.isfinite(dual))
    return Warm(correction, dual, near & (problem.linear_norm + problem.offset_norm > 0))
