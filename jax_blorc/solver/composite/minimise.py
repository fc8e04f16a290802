"""Solve a batch of composite problems, or their derivative's system."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import opaque
from jax_blorc.numerics.batch import choose, each, everywhere, peak, ratio, summed
from jax_blorc.operators.regularizers.tabulated import Tabulated
from jax_blorc.penalties.terms.base import Face
from jax_blorc.solver.certificate import is_optimal
from jax_blorc.solver.composite.blocks import Block, precise
from jax_blorc.solver.composite.interior import InteriorStart
from jax_blorc.solver.composite.metric import Metric
from jax_blorc.solver.composite.newton import Estimate, Newton, Pace, Start
from jax_blorc.solver.composite.problem import Composite, Data, Operators, joined_rows, unjoined
from jax_blorc.solver.composite.scales import Scales
from jax_blorc.solver.composite.splitting import Splitting
from jax_blorc.solver.composite.systems import NewtonSystem
from jax_blorc.solver.options import Options, WarmStart
from jax_blorc.solver.precision import COARSE, FINE, FLOAT32_REACH
from jax_blorc.solver.problem import Candidate
from jax_blorc.solver.scaling.basis import Basis

COLD, ROUGH = Pace(3.0, 5.0), Pace(100.0, 10.0)  # Fitted on composite problems.
# A factorisation needs only a rough start: at most this many blocks of ADMM, to this tolerance.
ROUGH_BLOCKS, ROUGH_TOL = 5, 1e-3  # Fitted on composite problems.
# From the end of the interior-point method, and for the derivative, ρ can be large at once.
NEAR, NEAR_IN_FLOAT32, LINEAR = Pace(1e6, 100.0), Pace(1e3, 30.0), Pace(1e3, 100.0)
STEP_LIMIT, LINEAR_STEP_LIMIT = 400, 100  # Several times what any solve needs that can converge.
FAR_BELOW = 0.1  # The mean eigenvalue of AᵀA over the largest.
FEW_UNKNOWNS = 4096  # Among so few, one row on the wrong side of a kink can change a gradient by a percent.
FARTHEST_START = 1e3  # In sizes of the data. A warm start beyond this would cost accuracy.


class Found(NamedTuple):
    x: Array
    faces: tuple[Face, ...]  # One for each block.
    iterations: Array
    converged: Array
    error: Array


def minimise(
    dtype: Any,
    kind: type[NewtonSystem],
    operators: Operators,
    options: Options,
    data: Data,
    warm: Any,
    wants_digits: Array,
) -> Found:
    """`dtype` is that of the user's data. `warm` is None, or a `WarmStart` with a dual for each part of the penalty."""
    given = Composite(operators, data)
    basis, problem = given.in_basis(dtype)
    if basis is None:
        found = _minimise(kind, problem, options, warm, wants_digits)
    else:
        found = _minimise(kind, problem, options, warm and warm._replace(x=basis.to_z(warm.x)), wants_digits)
        shifts = zip(found.faces, _shifted_rows(given, basis, found.x), strict=True)
        found = found._replace(
            x=basis.to_x(found.x),
            faces=tuple(face._replace(response=face.response + shift) for face, shift in shifts),
            converged=found.converged & basis.survives_rounding(found.x, dtype),
        )
    return found._replace(x=given.on_kinks(found.x, found.faces))


def _minimise(kind: type[NewtonSystem], problem: Composite, options: Options, warm: Any, wants_digits: Array) -> Found:
    operators, data = problem
    blocks = _with_known_entries(problem, kind).blocks()
    scales, max_iter = _scales(problem, blocks[0], kind), options.max_iter
    system, shape = kind(blocks, scales.origin), tuple(operators.parts[0].W.shape)
    tol, for_start = _tolerance(system, options, wants_digits), max(max_iter // 2, 1)
    if InteriorStart.suits(operators, kind):
        pace = NEAR if data.y.dtype == jnp.float64 else NEAR_IN_FLOAT32
        start = InteriorStart(system, scales, for_start).run()
    else:
        start = _cold_start(blocks, scales.origin)
        start = start if warm is None else _warm_start(blocks, scales, start, warm)
        pace, start_tol = (ROUGH, jnp.maximum(tol, ROUGH_TOL)) if kind.is_direct else (COLD, tol)
        limit = min(for_start, ROUGH_BLOCKS) if kind.is_direct else for_start
        start = Splitting(blocks, Metric.of(blocks, len(operators.parts), shape), scales, start_tol, limit).run(start)
    newton = Newton(system, scales, pace, tol, jnp.minimum(start.iterations + STEP_LIMIT, min(max_iter, 2**30)))
    end = newton.run(start)
    faces = newton.faces(end)
    return Found(end.x.high, faces, end.iterations, _is_optimal(problem, newton, end, faces), end.error)


def solve_kkt(
    dtype: Any,
    kind: type[NewtonSystem],
    operators: Operators,
    options: Options,
    data: Data,
    faces: tuple[Face, ...],
    top: Array,
    bottom: Array | None,
) -> Candidate:
    """With the Jacobian of `Composite.residuals`. None stands for a `bottom` of zero, and then the `response` is Kp."""
    given = Composite(operators, data)
    basis, problem = given.in_basis(dtype)
    if basis is None:
        return _solve_kkt(kind, problem, options, faces, top, bottom)
    found = _solve_kkt(kind, problem, options, faces, basis.transposed(top), bottom)
    shifts = joined_rows(_shifted_rows(given, basis, found.correction))
    return found._replace(
        correction=basis.to_x(found.correction),
        converged=found.converged & basis.survives_rounding(found.correction, dtype),
        response=None if found.response is None else found.response + shifts,
    )


def _solve_kkt(
    kind: type[NewtonSystem],
    problem: Composite,
    options: Options,
    faces: tuple[Face, ...],
    top: Array,
    bottom: Array | None,
) -> Candidate:
    problem = _with_known_entries(problem, kind)
    blocks, origin = problem.blocks(), opaque(jnp.zeros_like(top))
    anchors: Any = [None] * len(faces) if bottom is None else unjoined(bottom, [face.dual for face in faces])

    def linearised(block: Block, face: Face, anchor: Array | None) -> Block:
        term = block.term.linearised(face)
        return dataclasses.replace(
            block, term=term, anchor=None if anchor is None else jnp.where(term.is_unknown, anchor, 0)
        )

    system = kind(list(map(linearised, blocks, faces, anchors)), origin)
    tol, max_iter = _tolerance(system, options, wants_digits=True), min(options.max_iter, LINEAR_STEP_LIMIT)
    if not system.is_direct:  # The face is known no better than this.
        tol = jnp.maximum(tol, jnp.minimum((1000 if options.tol is None else 100) * tol, 1e-4))
    newton = Newton(system, _scales(problem, blocks[0], kind), LINEAR, tol, max_iter, linear=top)
    end = newton.run(_cold_start(blocks, origin))
    ends = newton.faces(end)
    dual = joined_rows(jnp.where(own.free, own.dual, 0) for own in ends)
    response = joined_rows(own.response for own in ends) if bottom is None else None
    return Candidate(end.x.high, dual, end.iterations, _is_optimal(problem, newton, end, ends), response)


def _is_optimal(problem: Composite, newton: Newton, end: Estimate, faces: tuple[Face, ...]) -> Array:
    return end.converged & is_optimal(
        newton.system.blocks,
        end.x.high,
        [face.dual for face in faces],
        tol=newton.tol + jnp.zeros_like(end.error),
        curvature=newton.scales.stiffness,
        linear=newton.linear,
        mixes_units=problem.operators.A.mixes_units,
        basis=problem.operators.basis,
    )


def _shifted_rows(given: Composite, basis: Basis, z: Array) -> list[Array]:
    """What each block's rows get from the shift of the pivots. Those of the data term have it already."""
    data, *others = (block.apply(basis.shift(z)) for block in given.blocks())
    return [jnp.zeros_like(data), *others]


def _scales(problem: Composite, data_block: Block, kind: type[NewtonSystem]) -> Scales:
    """If most of A's spectrum lies far below its peak, a ρ that suits the peak would stall conjugate gradients."""
    data, shape = problem.data, tuple(problem.operators.parts[0].W.shape)
    basis = problem.operators.basis
    bounds = data.bounds if basis is None else jax.tree.map(lambda side: side / basis.scales[None], data.bounds)
    scales = Scales.of(data_block, data.datafit, data.y, bounds)
    if kind.is_direct:
        return scales
    typical = problem.A.curvature(shape, jnp.zeros_like(problem.operators.smoothing)).typical
    return scales._replace(stiffness=scales.stiffness * jnp.where(typical < FAR_BELOW, typical, 1))


def _tolerance(system: NewtonSystem, options: Options, wants_digits: Array | bool) -> Array:
    """Each further digit costs a factorisation next to nothing, and conjugate gradients more than all before it."""
    dtype = system.like.dtype
    if options.tol is not None:
        return jnp.asarray(options.tol, dtype)
    if system.is_direct:
        return jnp.asarray(FINE if dtype == jnp.float64 else FLOAT32_REACH, dtype)
    is_small = math.prod(system.like.shape[1:]) <= FEW_UNKNOWNS
    return jnp.where(wants_digits, FINE if is_small else FLOAT32_REACH, COARSE).astype(dtype)


def _with_known_entries(problem: Composite, kind: type[NewtonSystem]) -> Composite:
    """In float32, a W of the user's own is written out where it can be, so that its products can be compensated."""
    operators, like = problem.operators, jnp.zeros_like(problem.operators.smoothing)
    if like.dtype == jnp.float64 or not kind.is_direct:
        return problem
    parts = (
        dataclasses.replace(part, W=Tabulated.of(part.W, like)) if part.W.summands is None else part
        for part in operators.parts
    )
    return problem._replace(operators=dataclasses.replace(operators, parts=tuple(parts)))


def _cold_start(blocks: tuple[Block, ...], origin: Array) -> Start:
    none = jnp.zeros_like(origin, jnp.int32, shape=len(origin))
    return Start(precise(origin), tuple(jnp.zeros_like(block.apply(origin)) for block in blocks), none)


def _warm_start(blocks: tuple[Block, ...], scales: Scales, cold: Start, warm: WarmStart) -> Start:
    """The data term's dual follows from x, and that of the bounds from the force that is left."""
    data, penalties, bounds = blocks[0], blocks[1 : 1 + len(warm.dual)], blocks[1 + len(warm.dual) :]
    rho = NEAR.first_rho * each(scales.stiffness, cold.multipliers[0]) / data.row_norms**2
    duals = [data.term.pull(cold.multipliers[0], data.response(warm.x), rho).dual]
    for block, dual in zip(penalties, warm.dual, strict=True):
        duals.append(block.term.project(dual if block.factors is None else ratio(dual, block.factors)))
    force = -summed(map(Block.adjoint, blocks, duals))
    duals += [
        jnp.where(block.response(warm.x) == 0, block.term.project(force / block.row_norms), 0) for block in bounds
    ]
    reach = FARTHEST_START * (peak(cold.x.high) + scales.spread)
    usable = everywhere(jnp.abs(warm.x) < each(reach, warm.x)) & everywhere(jnp.isfinite(force))
    return choose(usable, Start(precise(warm.x), tuple(duals), cold.iterations), cold)
