"""Solve a batch of problems: scale, run the plan, ask the certificate, and scale back."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import each, for_signals, largest_factor, norm, peak, ratio, safe_norm, total
from jax_blorc.operators.parts import by_parts
from jax_blorc.penalties.base import Face
from jax_blorc.solver import certificate
from jax_blorc.solver.batching import in_parts
from jax_blorc.solver.choice import by_plan
from jax_blorc.solver.methods.sequence import run_plan
from jax_blorc.solver.objective import Data, Objective, Operators
from jax_blorc.solver.options import Options
from jax_blorc.solver.precision import stops_early, with_tolerance
from jax_blorc.solver.problem import Candidate, Plan, Problem
from jax_blorc.solver.scaling.basis import Basis, in_better_variables
from jax_blorc.solver.scaling.data_scale import DataScale
from jax_blorc.solver.scaling.standardising import Setup, Standard, rounding_per_norm, standardised

AMPLIFICATION_MARGIN = 100.0  # Fitted on the survey.
MOST_DROWNED = 1e-3  # The rounding error of x, relative to the data.


class Linearisation(NamedTuple):
    """What the derivative's system takes from the solve."""

    faces: tuple[Face, ...]  # One for each block.
    is_trusted: Array  # Short of the solution, its faces are in doubt.
    most_amplification: Array  # See `Problem`.
    curvature: Array | None  # See `DataScale`.


class Minimum(NamedTuple):
    x: Array
    linearisation: Linearisation
    iterations: Array
    converged: Array
    signs: tuple[Array, ...]  # For each block.
    error: Array


def minimise(
    operators: Operators, options: Options, data: Data, warm: Any, differentiated: Array, diagnose: bool
) -> Minimum:
    """For a batch of finite problems. `signs` and `error` are found only to `diagnose`.

    `warm` is None, or a `WarmStart` with a dual or None for each block.
    """
    dtype = operators.smoothing.dtype
    found = by_plan(
        functools.partial(_minimise, dtype, diagnose), False, operators, options, data, warm, differentiated
    )
    # x may have been found in float64, and then rounded.
    return found._replace(error=found.error + jnp.finfo(dtype).eps * safe_norm(found.x)) if diagnose else found


def _minimise(
    dtype: Any,
    diagnose: bool,
    plan: Plan,
    operators: Operators,
    options: Options,
    data: Data,
    warm: Any,
    differentiated: Array,
) -> Minimum:
    """`dtype` is that of the user's data."""
    given = Objective.of(operators, data)
    basis, objective = in_better_variables(given, options, data, dtype)
    level: Array | float = 0.0
    if basis is not None and objective.y is not None:
        # Tolerances are relative to the data, so a large mean that the intercept takes up is taken out first.
        level = basis.level_in(objective.y, objective.A)
        objective = dataclasses.replace(objective, y=objective.y - objective.A.apply(level))
    if basis is not None and warm is not None:
        warm = warm._replace(x=basis.to_z(warm.x) - level)
    setup = Setup.of(objective, plan, options, jnp.zeros_like(operators.smoothing))
    scale = None if data.datafit is None else DataScale.of(data.datafit, data.y)
    batch = scale, warm, differentiated

    def solve_part(indices: Array | None) -> Minimum:
        part = (
            (objective, *batch) if indices is None else (objective.for_signals(indices), *for_signals(batch, indices))
        )
        return _minimise_part(dtype, diagnose, setup, basis, options, *part)

    found = in_parts(solve_part, len(data.y), plan.signals_at_once)
    found = found if basis is None else _out_of_basis(found, given, basis, level, dtype)
    x = given.on_kinks(found.x, found.linearisation.faces, found.converged)
    if basis is None:
        return found._replace(x=x)
    fitted = jnp.asarray(given.y if scale is None else scale.prediction)
    converged = found.converged & certificate.is_small_move(given.A.apply(x - found.x), fitted, options.tol)
    return found._replace(x=x, converged=converged, linearisation=found.linearisation._replace(is_trusted=converged))


def _minimise_part(
    dtype: Any,
    diagnose: bool,
    setup: Setup,
    basis: Basis | None,
    options: Options,
    objective: Objective,
    scale: DataScale | None,
    warm: Any,
    differentiated: Array,
) -> Minimum:
    standard = standardised(setup, objective, options, scale)
    problem = with_tolerance(standard.problem, options, dtype, differentiated)

    found = run_plan(problem, warm and standard.start_from(*warm))

    split = problem.K.layout.split
    faces = [
        term.face(*pair) for term, *pair in zip(standard.terms, split(found.response), split(found.dual), strict=True)
    ]
    converged = found.converged & (standard.size > 0)  # Finite data near the largest float can still overflow.
    if problem.K.is_least_squares and not problem.K.is_denoising:
        # Rounding can carry x so far along a null vector of A and W that it drowns the rest.
        converged &= problem.machine_epsilon * peak(found.correction) <= MOST_DROWNED * jnp.maximum(
            peak(jnp.asarray(problem.origin)), 1
        )
    if options.settle is None:
        per_size = ratio(1.0, standard.size) / jnp.sqrt(problem.K.gain)
        data = by_parts(
            lambda part: part * each(per_size, part), jnp.asarray(objective.y if scale is None else scale.prediction)
        )
        dual = problem.K.layout.join([face.dual for face in faces])
        converged &= certificate.is_optimal(problem, found.correction, dual, data, basis)
    for term, face in zip(standard.terms, faces, strict=True):
        converged &= term.agrees_with_value(face)

    signs, error = tuple(jnp.zeros_like(face.dual, jnp.int8) for face in faces), problem.for_each_signal(jnp.inf)
    if diagnose:
        signs, error = _signs(problem, found, faces), _error(standard, found)
    linearisation = Linearisation(
        faces=tuple(map(standard.face_from, faces, standard.row_scales)),
        is_trusted=converged | stops_early(options),
        most_amplification=_most_amplification(problem, found),
        curvature=scale and scale.curvature,
    )
    return Minimum(standard.x_from(found.correction), linearisation, found.iterations, converged, signs, error)


def _out_of_basis(found: Minimum, given: Objective, basis: Basis, level: Array | float, dtype: Any) -> Minimum:
    z, faces = found.x + level, found.linearisation.faces
    shifts = given.shifts(basis.shift(z) + basis.scales[None] * level)
    faces = tuple(face._replace(response=face.response + shift) for face, shift in zip(faces, shifts, strict=True))
    signs = (
        jnp.where(shift != 0, jnp.sign(face.response).astype(jnp.int8), sign)
        for face, shift, sign in zip(faces, shifts, found.signs, strict=True)
    )
    converged = found.converged & basis.survives_rounding(z, dtype)
    linearisation = found.linearisation._replace(faces=faces)
    return found._replace(x=basis.to_x(z), linearisation=linearisation, converged=converged, signs=tuple(signs))


def _signs(problem: Problem, found: Candidate, faces: list[Face]) -> tuple[Array, ...]:
    """With dependent rows a dual can rest on an edge while its response is zero."""
    resolution = 10 * (problem.allowed_residual(norm(found.dual)) + problem.offset_rounding)
    resolution /= math.sqrt(max(sum(problem.K.layout.sizes), 1))

    def sign(face: Face) -> Array:
        is_zero = face.active | (jnp.abs(face.response) <= each(resolution, face.response))
        return jnp.where(is_zero, 0, jnp.sign(face.response)).astype(jnp.int8)

    return tuple(map(sign, faces))


def _error(standard: Standard, found: Candidate) -> Array:
    """√(2·gap). The duality gap of denoising is half the squared imbalance, plus the penalty's own gap."""
    problem = standard.problem
    imbalance, violation = certificate.residuals(problem, found.correction, found.dual)
    gap = problem.interval.gap(found.response, found.dual) if problem.plan.is_l1 else total(violation**2) / 2
    error = standard.size * jnp.sqrt((total(imbalance**2) + 2 * gap) * standard.gain)
    return error + 4 * rounding_per_norm(problem) * safe_norm(jnp.asarray(standard.origin))


def _most_amplification(problem: Problem, found: Candidate) -> Array:
    """Active rows hold x along a singular vector of W₀ with a dual of about a sample's correction over σ.

    So their weights set a limit to 1/σ. A smaller σ means that rows were taken for active whose responses were too
    small to tell from zero. That needs rows that are nearly dependent.
    """
    if problem.plan.has_independent_rows or not problem.plan.is_l1:
        return problem.for_each_signal(jnp.inf)
    epsilon, weights = problem.machine_epsilon, problem.interval.upper
    typical = (norm(found.correction) + problem.offset_rounding + epsilon) / math.sqrt(problem.K.unknowns)
    limit = AMPLIFICATION_MARGIN * norm(jnp.where(jnp.abs(found.dual) < weights, weights, 0)) / typical
    return jnp.clip(limit, epsilon**-0.25, largest_factor(limit.dtype))
