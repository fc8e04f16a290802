"""The test that every solve must pass to count as converged. It sees a problem and an answer, but no method.

d solves the standard problem exactly when there is a dual u with

    Qd − g + Kᵀu = 0                            stationarity
    u = the proximal map of h* at u + a + Kd    u is a subgradient of h

Both residuals are recomputed here, and compared with the size of the data and of the forces. So the units of y and of
the rows do not matter. Those of the unknowns are removed beforehand by a `Basis`, or else each unknown gets its own
test.
"""

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import (
    column_norms,
    each,
    everywhere,
    largest_factor,
    norms,
    ratio,
    safe_norm,
    summed,
    total,
)
from jax_blorc.operators.parts import split, with_real_data
from jax_blorc.solver.problem import Problem
from jax_blorc.solver.scaling.basis import Basis

MARGIN = 100.0  # On `tol`. A method stops by residuals of its own, which differ from these by such a factor.
ROUNDINGS = 32.0  # In machine epsilons of the terms that cancel. Duals come from a solve, and get four times that.
LEVEL_SHARE = 1e-3  # With which a constant in the data counts towards its size.
# In sizes of the data: a dual beyond which rows are nearly dependent, and the error that they may then hide.
USUAL_DUAL, MOST_HIDDEN = 10.0, 1e-3
LARGEST_MOVE = 1e-2  # Of the data, by which setting entries of x to zero may change Ax.
LEAST_TOL_FOR_EACH = 1e-4  # Of the forces on one unknown.


def residuals(problem: Problem, correction: Array, dual: Array) -> tuple[Array, Array]:
    """Of the two conditions."""
    imbalance = problem.K.apply_Q(correction) - problem.linear + problem.K.adjoint(dual)
    prox = problem.penalty.dual_prox(jnp.ones_like(dual, shape=()))
    return imbalance, prox(dual + problem.response_at(correction)) - dual


def is_optimal(problem: Problem, correction: Array, dual: Array, data: Array | None, basis: Basis | None) -> Array:
    """For each signal. `data` is y, or a guess at Ax, in the units of d. The derivative's system has none."""
    K, tol, limit = problem.K, problem.tol, largest_factor(dual.dtype)
    imbalance, violation = residuals(problem, correction, dual)
    x = problem.origin + correction
    unbalanced, x_norm, force = norms(imbalance, x, K.adjoint(dual))
    violated, dual_norm = norms(violation, dual)
    if not K.is_least_squares:
        (force,) = norms(K.layout.split(dual)[0])

    if data is None:
        drive = size = problem.linear_norm + problem.offset_norm
    else:
        data = split(data, 1) if jnp.iscomplexobj(data) else data
        drive, spread = norms(data, data - each(total(data) / max(data[:1].size, 1), data))
        size = spread + LEVEL_SHARE * drive + force
    size, drive = jnp.fmin(size + K.seen_norm(correction), limit), jnp.fmin(drive, limit)
    epsilon = ROUNDINGS * problem.machine_epsilon
    in_primal, in_duals = epsilon * (jnp.fmin(x_norm, limit) + drive), 4 * epsilon * dual_norm
    # The duals of the derivative's system are a part of its answer, and may be far the larger one.
    passed = unbalanced + violated <= tol * (MARGIN * size + (dual_norm if data is None else 0)) + in_primal + in_duals
    passed &= dual_norm < jnp.inf
    if not problem.penalty.has_formulas:
        # Along a singular value σ of the active rows, an error e shows as a violation σe, and takes a dual e/σ to mend.
        # So e² is about their product. With formulas, Newton's method has ruled this out at a far larger ρ.
        excess = jnp.maximum(ratio(dual_norm, size) - USUAL_DUAL, 0)
        passed &= violated * excess <= jnp.maximum(USUAL_DUAL * tol, MOST_HIDDEN**2) * size
    share = jnp.maximum(MARGIN * tol, LEAST_TOL_FOR_EACH)
    if basis is not None and (weak := basis.weak_directions) is not None:
        # Along these a small force moves x far. An error in Ax reaches them through Aᵀ, and is not amplified.
        # The rounding of g is, so float32 does without g.
        if problem.compensated and not problem.is_linear and (misfit := problem.compensated.first.misfit):
            imbalance = K.A.adjoint(K.A.apply(correction) - misfit.high) / K.gain + K.adjoint(dual)
        allowed = each(share * size + in_primal, x) + weak.lengths()[None] * each(in_duals, x)
        passed &= everywhere(jnp.abs(weak.transposed(imbalance)) <= allowed)
    if basis is not None or not K.A.mixes_units:
        return passed

    # The data can exert on an unknown at most its column's length times `size`. Each other term exerts its own duals.
    A, first = with_real_data(K.A), int(not K.is_least_squares)
    in_data = column_norms(A.adjoint, jnp.ones_like(A.apply(x)) / jnp.sqrt(K.gain))
    pieces = zip(K.blocks[first:], K.layout.split(dual)[first:], strict=True)
    forces = in_data * each(size, x) + summed(column_norms(block.adjoint, piece) for block, piece in pieces)
    typical = jnp.exp(ratio(total(jnp.log(jnp.where(forces > 0, forces, 1))), total((forces > 0).astype(x.dtype))))
    allowed = each(share, x) * forces + each(MARGIN * tol * typical, x)
    allowed += epsilon * in_data * each(jnp.fmin(norms(in_data * x)[0], limit) + drive, x)
    return passed & everywhere((jnp.abs(imbalance) <= allowed) | (in_data == 0))


def is_small_move(change: Array, data: Array, tol: Array | float | None) -> Array:
    """For the `change` in Ax when x is put on its kinks. A short row can pass for zero while its column matters."""
    share = jnp.maximum(LARGEST_MOVE, 0 if tol is None else MARGIN * tol)
    return (safe_norm(change) <= share * safe_norm(data)) | everywhere(data == 0)
