"""Bring an `Objective` to the standard form of `problem.py`, and its solution back. Three things are scaled:

- Each row of K is divided by its norm, and its term makes up for that.
- The objective is divided by a `gain`, the data term's largest curvature in x.
- Each signal's correction is divided by its likely `size`, so that no square underflows.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import cast_floats, opaque
from jax_blorc.numerics.batch import (
    choose,
    each,
    everywhere,
    largest_factor,
    limited,
    norm,
    peak,
    power_of_two_below,
    ratio,
    safe_norm,
    summed,
    totals,
)
from jax_blorc.numerics.compensated import Pair
from jax_blorc.numerics.hints import stored, together
from jax_blorc.numerics.layout import Layout
from jax_blorc.operators.parts import by_parts
from jax_blorc.operators.regularizers.linear_map import RowScaled
from jax_blorc.operators.regularizers.tabulated import Tabulated
from jax_blorc.penalties.base import Face
from jax_blorc.penalties.separable import summed_terms
from jax_blorc.solver.objective import Objective
from jax_blorc.solver.options import Options
from jax_blorc.solver.parts import Block
from jax_blorc.solver.problem import Plan, Problem, Warm
from jax_blorc.solver.residuals import Compensated, precise_apply, precise_rows
from jax_blorc.solver.scaling.data_scale import DataScale
from jax_blorc.solver.stack import Stack
from jax_blorc.solver.systems.shifted import Factors, ShiftedSystem

LONG_STEP = 1e6  # Of a proximal map, which then ends about where its term is least.
FARTHEST = 1e28  # A compensated response beyond this many sizes only has to keep its sign.
PROX_ROUNDINGS = 8  # That a user's prox may leave in a response, as an SVD does.
LEAST_FLAT_GAIN = 1e-3  # On a constant's energy. An A with less, such as a difference, cannot tell the level.
FARTHEST_START = 1e3  # In sizes. A warm start beyond this would cost accuracy.


class Setup(NamedTuple):
    """The work that a batch shares."""

    plan: Plan
    K: Stack
    row_scales: tuple[Array, ...]  # That were divided out of each block.
    system: ShiftedSystem | None
    factors: Factors | None

    @classmethod
    def of(cls, objective: Objective, plan: Plan, options: Options, like: Array) -> "Setup":
        """`like` is a zero of the working type."""
        gain = (plan.shifted_system or ShiftedSystem).gain_of(objective.A, objective.shape, like)
        gain = _nearest_power_of_two(jnp.sqrt(gain)) ** 2 if plan.is_compensated else gain
        blocks = objective.blocks[objective.penalties.start :]
        # Differences must still cancel a polynomial exactly.
        is_exact = plan.is_compensated or plan.shifted_system is None
        maps, scales = zip(*(_with_unit_rows(block, is_exact, like.dtype) for block in blocks), strict=True)
        (maps, scales), shapes = stored((maps, scales)), [tuple(K.output_shape) for K in maps]
        if not objective.is_least_squares:
            scales, shapes = (jnp.sqrt(gain), *scales), [objective.data_shape, *shapes]
        factors, layout = tuple(block.factors for block in blocks), Layout(tuple(shapes))
        K = Stack(
            objective.A,
            gain,
            maps,
            factors,
            objective.is_least_squares,
            objective.bound_count,
            layout,
            options.is_portable,
        )
        if plan.shifted_system is None:
            return cls(plan, K, scales, None, None)
        system = plan.shifted_system.of(K)
        return cls(plan, K, scales, system, system.factorise(opaque(system.first_rho())))


def _with_unit_rows(block: Block, is_exact: bool, dtype: Any) -> tuple[Any, Array]:
    norms = block.K.row_norms().astype(dtype)
    if block.factors is not None:  # A group's weights may undo the units of its columns.
        shared = tuple(axis for axis, size in enumerate(norms.shape) if size == 1)
        norms *= jnp.mean(block.factors, shared, keepdims=True).astype(dtype)
    scales = block.term.row_scales(norms)
    if block.K.structure == "diagonal":
        return block.K.with_unit_rows(), scales
    factors = ratio(1.0, _nearest_power_of_two(scales) if is_exact else scales)
    if dtype == jnp.float64:  # A short factor scales short taps exactly.
        factors = lax.reduce_precision(factors, exponent_bits=11, mantissa_bits=28)
    factors, scales = together((factors, ratio(1.0, factors)))
    return block.K.with_rows_scaled(factors), scales


def _nearest_power_of_two(values: Array) -> Array:
    return power_of_two_below(values * 2**0.5)


class Standard(NamedTuple):
    """A `Problem`, and the way back from it."""

    problem: Problem
    terms: list[Any]  # Those of which its penalty is the sum.
    row_scales: tuple[Array, ...]
    gain: Array  # A number, or one for each signal.
    size: Array  # It is NaN for a signal that is not finite, and is solved as zero.
    origin: Array | None

    def x_from(self, correction: Array) -> Array:
        change = each(self.size, correction) * correction
        return change if self.origin is None else self.origin + change

    def responses_from(self, response: Array) -> list[Array]:
        pieces = zip(self.problem.K.layout.split(response), self.row_scales, strict=True)
        return [each(self.size, piece) * piece * scales for piece, scales in pieces]

    def duals_from(self, dual: Array) -> list[Array]:
        pieces = zip(self.problem.K.layout.split(dual), self.row_scales, strict=True)
        return [each(self.size, piece) * piece * ratio(_for_rows(self.gain, piece), scales) for piece, scales in pieces]

    def face_from(self, face: Face, scales: Array) -> Face:
        size, gain = each(self.size, face.dual), _for_rows(self.gain, face.dual)
        step = None if face.step is None else face.step * (scales / gain) * scales
        return Face(size * face.response * scales, size * face.dual * ratio(gain, scales), face.active, step)

    def start_from(self, x: Array, duals: Sequence[Array | None]) -> Warm:
        """A block without a dual gets the one that balances the others: first the data term, and then each bound."""
        problem, K = self.problem, self.problem.K
        correction = (x if self.origin is None else x - self.origin) / each(self.size, x)
        pieces: list[Any] = [
            None if dual is None else dual * (scales / _for_rows(self.gain, dual)) / each(self.size, dual)
            for dual, scales in zip(duals, self.row_scales, strict=True)
        ]
        if any(piece is None for piece in pieces):
            known = (block.adjoint(piece) for block, piece in zip(K.blocks, pieces, strict=True) if piece is not None)
            force = problem.linear - K.apply_Q(correction) - summed(known)
            for index, response in enumerate(K.layout.split(problem.response_at(correction))):
                if pieces[index] is None:
                    block, rho = K.blocks[index], jnp.full_like(force, LONG_STEP, shape=())
                    pieces[index] = self.terms[index].dual_prox(rho)(block.apply(force) + rho * response)
                    force -= block.adjoint(pieces[index])
        dual = K.layout.join(pieces)
        if problem.is_linear:
            return _at_best_length(problem, correction, dual)
        # Where A sees nothing, the correction is as large as the signal, however weak the penalty.
        reach = FARTHEST_START * (jnp.ones_like(self.size) if K.is_denoising else 1 + peak(jnp.asarray(problem.origin)))
        is_near = everywhere(jnp.abs(correction) < each(reach, correction)) & everywhere(jnp.isfinite(dual))
        return Warm(correction, dual, is_near & problem.has_force)


def _at_best_length(problem: Problem, correction: Array, dual: Array) -> Warm:
    """A start for a linear system, which solved it for another g. Its best multiple is no worse than zero."""
    earlier = problem.K.apply_Q(correction) + problem.K.adjoint(dual)
    factor = ratio(*totals(problem.linear * earlier, earlier * earlier))
    correction, dual = each(factor, correction) * correction, each(factor, dual) * dual
    usable = (factor > 0) & everywhere(jnp.isfinite(correction)) & everywhere(jnp.isfinite(dual))
    return choose(usable, Warm(correction, dual, usable), problem.cold())


def standardised(setup: Setup, objective: Objective, options: Options, scale: DataScale | None) -> Standard:
    """`scale` is that of a data term other than least squares."""
    K = setup.K.with_signals(
        objective.A, tuple(block.factors for block in objective.blocks[objective.penalties.start :])
    )
    gain, origin, linear = K.gain if scale is None else K.gain * scale.curvature, None, objective.linear
    if linear is not None:
        linear = linear / _for_rows(gain, linear)
    elif scale is not None:
        origin = _origin(K, objective.blocks[0].adjoint(scale.prediction) / K.gain, options)
    elif K.A.isometric:
        origin = K.A.adjoint(jnp.asarray(objective.y))
    else:
        back_projection = K.A.adjoint(jnp.asarray(objective.y)) / K.gain
        origin = _origin(K, back_projection, options)
        linear = back_projection - K.apply_Q(origin)
    signals = len(jnp.asarray(linear if origin is None else origin))
    no_rows = [jnp.zeros_like(K.gain, shape=(signals, *shape)) for shape in K.layout.shapes]

    def in_rows(block: Block, scales: Array, like: Array) -> tuple[Any, Array]:
        anchor = like if block.anchor is None else ratio(block.anchor, scales)
        return block.term.rescaled(rows=scales, gain=_for_rows(gain, like)), anchor

    terms, anchors = zip(*map(in_rows, objective.blocks, setup.row_scales, no_rows), strict=True)
    anchor = None if all(block.anchor is None for block in objective.blocks) else K.layout.join(anchors)
    offset = None if origin is None else K.apply(origin)
    offset = offset if anchor is None else -anchor if offset is None else offset - anchor

    size = _size_of(
        linear, None if offset is None else summed_terms(terms, K.layout).dual_prox(jnp.ones_like(K.gain))(offset)
    )
    size = jnp.where(size > 0, _nearest_power_of_two(size), size) if setup.plan.is_compensated else size
    size, divisor, inverse = together((size, jnp.where(size > 0, size, 1), jnp.where(size > 0, 1 / size, 0)))
    sized = [term.rescaled(size=each(divisor, like)) for term, like in zip(terms, no_rows, strict=True)]

    def scaled(values: Array) -> Array:
        return jnp.where(jnp.isfinite(values), values, 0) * each(inverse, values)

    zero = opaque(jnp.zeros_like(size))  # XLA would make other kernels for a constant.
    problem = Problem(
        plan=setup.plan,
        K=K,
        shared_system=setup.system,
        first_factors=setup.factors,
        max_iter=options.max_iter,
        settle=cast_floats(options.settle, size.dtype),
        linear=opaque(jnp.zeros_like(size, shape=(signals, *K.shape))) if linear is None else scaled(linear),
        offset=opaque(K.layout.join(no_rows)),
        penalty=stored(together(summed_terms(sized, K.layout))),
        tol=zero,
        linear_norm=zero if linear is None else norm(scaled(linear)),
        offset_norm=zero,
        offset_rounding=zero,
        origin=0.0 if origin is None else scaled(origin),
        own_rho=None if objective.rho is None else objective.rho / gain,
        is_linear=origin is None,
        has_offset=offset is not None,
        has_linear=linear is not None,
        penalty_decides=origin is not None and not K.is_denoising,
    )
    if offset is not None:
        largest = float(jnp.finfo(size.dtype).max)
        problem = _with_offset(problem, limited(scaled(limited(offset, largest)), largest**0.75))
    if setup.plan.is_compensated:
        problem = _compensated(problem, objective.y, origin, anchor, lambda part: limited(scaled(part), FARTHEST))
    if not problem.penalty.has_formulas:
        in_prox = PROX_ROUNDINGS * problem.machine_epsilon * safe_norm(problem.offset)
        problem = dataclasses.replace(problem, offset_rounding=problem.offset_rounding + in_prox)
    return Standard(problem, sized, setup.row_scales, gain, size, origin)


def _origin(K: Stack, back_projection: Array, options: Options) -> Array:
    """Aᵀy is zero where A sees nothing, and a rough solve would not get from there to a distant level.

    So such a solve starts from the constant c that fits y best: x₀ = c + Aᵀ(y − Ac).
    """
    if K.A.isometric or (options.accuracy is None and options.settle is None):
        return back_projection
    seen = K.normal(opaque(jnp.ones_like(back_projection)))
    measured, unit = totals(back_projection, seen)
    level = jnp.where(unit > LEAST_FLAT_GAIN * K.unknowns, ratio(measured, unit), 0)
    return back_projection + each(level, seen) * (1 - seen)


def _for_rows(values: Array, like: Array) -> Array:
    return each(values, like) if values.ndim else values


def _size_of(*forces: Array | None) -> Array:
    """The largest force at the origin, which is about the correction that it calls for."""
    peaks = (peak(jnp.where(jnp.isnan(force), jnp.inf, force)) for force in forces if force is not None)
    size = functools.reduce(jnp.maximum, peaks)
    tiny = float(jnp.finfo(size.dtype).tiny)
    return jnp.where(size < jnp.inf, jnp.where(size >= tiny, jnp.minimum(size, 0.5 / tiny), 1), jnp.nan)


def _with_offset(problem: Problem, offset: Array) -> Problem:
    rho = jnp.full_like(offset, 1 / LONG_STEP, shape=())
    offset_norm = norm(LONG_STEP * problem.penalty.dual_prox(rho)(rho * offset))
    rounding = 4 * problem.machine_epsilon * offset_norm
    if not problem.is_linear:
        rounding = jnp.fmin(
            rounding_per_norm(problem) * norm(jnp.asarray(problem.origin)), largest_factor(offset.dtype)
        )
    offset_norm, rounding = together((offset_norm, rounding))
    return dataclasses.replace(problem, offset=stored(offset), offset_norm=offset_norm, offset_rounding=rounding)


def rounding_per_norm(problem: Problem) -> float:
    """From the norm of x₀ to that of the rounding error in Kx₀."""
    return problem.machine_epsilon * math.sqrt(sum(problem.K.layout.sizes) / problem.K.unknowns)


def _compensated(problem: Problem, y: Array | None, origin: Array | None, anchor: Array | None, scaled: Any) -> Problem:
    """With g and a from products of twice the precision. `scaled` divides by each signal's size."""
    K = _with_known_entries(problem)
    response, misfit = Pair.of(jnp.zeros_like(problem.offset) if anchor is None else -anchor), None
    if K.is_least_squares:
        misfit = Pair.of(K.A.apply(jnp.zeros_like(problem.linear)) if y is None else y)
    if origin is not None:
        response = response.plus(precise_rows(K, Pair.of(origin)))
        misfit = misfit and misfit.minus(precise_apply(K.A, Pair.of(origin)))
    response, misfit = Pair(*map(scaled, response)), misfit and Pair(*(by_parts(scaled, part) for part in misfit))
    compensated = Compensated.of(K, problem.linear if problem.is_linear else None, response, misfit)
    first, gain = compensated.first, 1 if problem.is_linear else compensated.K_epsilon / problem.machine_epsilon
    return dataclasses.replace(
        problem,
        compensated=compensated,
        linear=first.imbalance,
        offset=first.response,
        offset_rounding=gain * problem.offset_rounding,
    )


def _with_known_entries(problem: Problem) -> Stack:
    """Only products with known entries can be compensated. So a small map without them is written out."""
    K, system = problem.K, problem.plan.newton_system

    def known(W: Any, factors: Array | None) -> tuple[Any, Array | None]:
        if isinstance(W, RowScaled) and W.W.summands is not None:
            return W.W, W.factors[None] * (1 if factors is None else factors)
        can_be_written_out = system is not None and system.is_direct
        return Tabulated.of(W, jnp.zeros_like(K.gain)) if W.summands is None and can_be_written_out else W, factors

    maps, factors = zip(*map(known, K.maps, K.factors), strict=True)
    return dataclasses.replace(K, maps=maps, factors=factors)
