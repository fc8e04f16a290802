"""ADMM's two stopping tests: on its residual, and for `Options.settle` on the movement of x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import each, norm, ratio, total
from jax_blorc.solver.problem import Problem


class StoppingTest(NamedTuple):
    """A step f of the state moves u by Δu and z by Δz, where f = Δu + ρΔz. Its norms, for each signal and term."""

    in_dual: Array  # ‖Δu‖
    in_primal: Array  # ‖ρΔz‖
    squared_norm: Array  # Of f/√ρ over all terms, which a plain step never raises.
    converged: Array


def stopping_test_of(
    problem: Problem, rho: Array, state: Array, dual: Array, residual: Array, dual_change: Array, defect: Array
) -> StoppingTest:
    """`defect` is the residual that an iterative solve has left."""
    squares = (rows * rows for rows in (dual_change, residual - dual_change, residual, dual, state))
    in_dual, in_primal, whole, dual_norms, state_norms = map(jnp.sqrt, problem.K.layout.totals(*squares))
    dual_norm, rho, in_primal = jnp.linalg.norm(dual_norms, axis=1), rho[None], in_primal + defect[:, None]

    allowed = problem.allowed_residual(dual_norm)
    on_forces = problem.beside_penalty(allowed, dual_norm, problem.machine_epsilon)
    allowed = jnp.minimum(allowed[:, None] * jnp.minimum(rho, 1), on_forces[:, None])
    allowed += 8 * problem.machine_epsilon * state_norms
    rounding = problem.offset_rounding[:, None]
    # Without formulas, u is a difference of two numbers of the size of ρa.
    in_each_dual = rounding * (1 if problem.penalty.has_formulas else 1 + rho)
    converged = jnp.all((in_dual <= allowed + rho * rounding) & (in_primal <= allowed + in_each_dual), axis=1)
    if problem.plan.is_large_composite:
        # The dual of dependent rows may drift for long without moving x. The textbook's residuals do not see that.
        is_balanced = norm(problem.K.adjoint(residual)) + defect <= on_forces + problem.offset_rounding
        converged |= is_balanced & jnp.all(whole <= rho * problem.allowed_residual(dual_norm)[:, None], axis=1)
    return StoppingTest(in_dual, in_primal, jnp.sum((whole + defect[:, None]) ** 2 / rho, axis=1), converged)


def has_settled(problem: Problem, before: Array, after: Array, stretch: Array) -> Array:
    """Whether `stretch` times the change between two corrections is within `Options.settle`."""
    return stretch * _rms_in_view(problem, after - before) <= jnp.asarray(problem.settle) * deviation(problem, after)


def deviation(problem: Problem, correction: Array) -> Array:
    """The standard deviation of x."""
    x = problem.origin + correction
    return _rms_in_view(problem, x - each(_mean_in_view(problem, x), x))


def _rms_in_view(problem: Problem, values: Array) -> Array:
    return jnp.sqrt(_mean_in_view(problem, values**2))


def _mean_in_view(problem: Problem, values: Array) -> Array:
    in_view = jnp.broadcast_to(problem.K.A.field_of_view(problem.K.shape), values.shape).astype(values.dtype)
    return ratio(total(in_view * values), total(in_view))
