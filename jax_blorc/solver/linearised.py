"""Solve the derivative's system: the same problem with each term linearised, on the path of `minimise.py`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import for_signals, norm, total, totals
from jax_blorc.solver import certificate
from jax_blorc.solver.batching import in_parts
from jax_blorc.solver.choice import by_plan
from jax_blorc.solver.methods.sequence import run_plan
from jax_blorc.solver.minimise import Linearisation
from jax_blorc.solver.objective import Data, Objective, Operators
from jax_blorc.solver.options import Options
from jax_blorc.solver.precision import with_tolerance
from jax_blorc.solver.problem import Plan
from jax_blorc.solver.scaling.basis import Basis, in_better_variables
from jax_blorc.solver.scaling.data_scale import DataScale
from jax_blorc.solver.scaling.standardising import Setup, standardised

MOST_ROUNDED = 1e-2  # A bound on the relative rounding error of a gradient, which is a few times the error itself.


class LinearSolution(NamedTuple):
    x: Array
    duals: list[Array]  # For each block.
    responses: list[Array]
    iterations: Array
    converged: Array


def solve_linear(
    operators: Operators, options: Options, data: Data, at: Linearisation, warm: Any, top: Array, bottoms: Any
) -> LinearSolution:
    """Solve AᵀAp + Σ Kⱼᵀvⱼ = top, where each vⱼ is the `linearised` term's dual at the response Kⱼp − bottomⱼ.

    For ℓ1 that is [AᵀA, W₀ᵀ; W₀, −ε] [p; v] = [top; bottom]. None stands for `bottoms` of zero.
    `warm` is as for `minimise`.
    """
    return by_plan(functools.partial(_solve_linear, top.dtype), True, operators, options, data, at, warm, top, bottoms)


def _solve_linear(
    dtype: Any,
    plan: Plan,
    operators: Operators,
    options: Options,
    data: Data,
    at: Linearisation,
    warm: Any,
    top: Array,
    bottoms: Any,
) -> LinearSolution:
    given = Objective.of(operators, data)
    basis, objective = in_better_variables(given, options, data, dtype)
    objective = objective.with_blocks(
        lambda block, face, bottom: block._replace(term=block.term.linearised(face), anchor=bottom),
        at.faces,
        bottoms or [None] * len(at.faces),
    )
    objective = dataclasses.replace(objective, y=None, linear=top if basis is None else basis.transposed(top))
    setup = Setup.of(objective, plan, options, jnp.zeros_like(operators.smoothing))
    batch = at._replace(faces=()), warm if basis is None or warm is None else warm._replace(x=basis.to_z(warm.x))

    def solve_part(indices: Array | None) -> LinearSolution:
        part = (
            (objective, *batch) if indices is None else (objective.for_signals(indices), *for_signals(batch, indices))
        )
        return _solve_linear_part(dtype, setup, basis, options, *part)

    found = in_parts(solve_part, len(top), plan.signals_at_once)
    if basis is None:
        return found
    responses = [
        response + shift for response, shift in zip(found.responses, given.shifts(basis.shift(found.x)), strict=True)
    ]
    converged = found.converged & basis.survives_rounding(found.x, dtype)
    return found._replace(x=basis.to_x(found.x), responses=responses, converged=converged)


def _solve_linear_part(
    dtype: Any, setup: Setup, basis: Basis | None, options: Options, objective: Objective, at: Linearisation, warm: Any
) -> LinearSolution:
    standard = standardised(setup, objective, options, None if at.curvature is None else DataScale(None, at.curvature))
    problem = dataclasses.replace(
        with_tolerance(standard.problem, options, dtype, True), most_amplification=at.most_amplification
    )

    found = run_plan(problem, warm and standard.start_from(*warm))

    drive = problem.linear_norm + problem.offset_norm
    is_plausible = at.is_trusted & ((norm(found.dual) <= at.most_amplification * drive) | (drive == 0))
    if dtype != jnp.float64 and not problem.has_offset and problem.K.is_least_squares and not problem.K.is_denoising:
        # The gradient in y is Ap, of squared norm pᵀg. It must stand out from the rounding of p.
        squares, energy = totals(found.correction**2, found.correction * problem.linear)
        is_plausible &= float(jnp.finfo(dtype).eps) ** 2 * squares <= MOST_ROUNDED**2 * jnp.abs(energy) + problem.tol**2
    if options.settle is None:
        # A right-hand side with a NaN gives NaN, which needs no flag.
        is_plausible &= certificate.is_optimal(problem, found.correction, found.dual, None, basis) | ~jnp.isfinite(
            total(jnp.asarray(objective.linear))
        )
    duals, responses = standard.duals_from(found.dual), standard.responses_from(found.response)
    return LinearSolution(
        standard.x_from(found.correction), duals, responses, found.iterations, found.converged & is_plausible
    )
