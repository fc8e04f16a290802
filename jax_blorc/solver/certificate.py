"""The test that every solve must pass to count as converged. It sees a problem and an answer, but no method.

x minimises Σ hⱼ(Kⱼx − anchorⱼ) − gᵀx exactly when there are duals uⱼ with

    Σ Kⱼᵀuⱼ = g                                      stationarity
    uⱼ = prox of ρhⱼ* at uⱼ + ρ(Kⱼx − anchorⱼ)       each uⱼ is a subgradient of its term

The first term is the data term, and g is zero but in the derivative's system. Both residuals are recomputed here, and
compared with the size of the fit and of its misfit. So the units of y and of the rows do not matter. Those of the
unknowns are removed beforehand by a `Basis`, or else each unknown gets a test of its own.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import column_norms, each, everywhere, norm, peak, ratio, summed, total
from jax_blorc.solver.scaling.basis import Basis

MARGIN = 100.0  # On `tol`. A method stops by residuals of its own, which differ from these by such a factor.
ROUNDINGS = 32.0  # In machine epsilons of the terms that cancel. Duals come from a solve, and get four times that.
LEVEL_SHARE = 1e-3  # With which a constant in the fit counts towards its size.
LEAST_TOL_FOR_EACH = 1e-4  # Of the forces on one unknown.


class Block(Protocol):
    """A term with its linear map, as in `composite/blocks.py`."""

    @property
    def term(self) -> Any: ...

    @property
    def row_norms(self) -> Array: ...

    @property
    def anchor(self) -> Array | None: ...

    def apply(self, x: Array) -> Array: ...

    def adjoint(self, u: Array) -> Array: ...


def is_optimal(
    blocks: Sequence[Block],
    x: Array,
    duals: Sequence[Array],
    *,
    tol: Array,
    curvature: Array,
    linear: Array | None = None,
    mixes_units: bool = False,
    basis: Basis | None = None,
) -> Array:
    """For each signal. `curvature` is that of the data term, and turns a force into a distance in x."""
    rows = [block.apply(x) for block in blocks]
    fit, misfit = rows[0] / blocks[0].row_norms, duals[0] * blocks[0].row_norms / each(curvature, duals[0])
    # What drives the solve: the data, or the right-hand side of the derivative's system.
    drives = [own.anchor / own.row_norms for own in blocks[: 1 if linear is None else None] if own.anchor is not None]
    drives += [] if linear is None else [linear / each(curvature, linear)]
    per_unit = ratio(1.0, summed(map(peak, (x, misfit, *drives))))  # So that no square overflows or underflows.

    def distance(values: Array) -> Array:
        return norm(values * each(per_unit, values))

    def as_distance(block: Block, dual: Array) -> Array:
        return distance(dual * block.row_norms / each(curvature, dual))

    def violation(block: Block, rows: Array, dual: Array) -> Array:
        response = rows if block.anchor is None else rows - block.anchor
        return as_distance(block, block.term.pull(dual, response, each(curvature, dual) / block.row_norms**2).change)

    imbalance = summed(block.adjoint(dual) for block, dual in zip(blocks, duals, strict=True))
    imbalance = (imbalance if linear is None else imbalance - linear) / each(curvature, x)
    residual = distance(imbalance) + summed(map(violation, blocks, rows, duals))

    level = each(total(fit) / max(fit[:1].size, 1), fit)
    drive = summed([jnp.zeros_like(curvature), *map(distance, drives)])
    size = distance(misfit) + distance(fit - level) + (LEVEL_SHARE * distance(fit) if linear is None else drive)
    epsilon = ROUNDINGS * float(jnp.finfo(x.dtype).eps)
    dual_size = summed(map(as_distance, blocks, duals))
    in_primal, in_duals = epsilon * (distance(x) + drive), 4 * epsilon * dual_size
    # The duals of the derivative's system are a part of its answer, and may be far the larger one.
    passed = residual <= tol * (MARGIN * size + (0 if linear is None else dual_size)) + in_primal + in_duals
    share, imbalance = jnp.maximum(MARGIN * tol, LEAST_TOL_FOR_EACH), imbalance * each(per_unit, x)
    if basis is not None and (weak := basis.weak_directions) is not None:
        # Along these a small force moves x far. An error in Ax reaches them through Aᵀ, and is not amplified.
        allowed = each(share * size + in_primal, x) + weak.lengths()[None] * each(in_duals, x)
        passed &= everywhere(jnp.abs(weak.transposed(imbalance)) <= allowed)
    if basis is not None or not mixes_units:
        return passed

    # The data can exert on an unknown at most its column's length times `size`. Each other term exerts its own duals.
    in_data = column_norms(blocks[0].adjoint, jnp.ones_like(duals[0]) / blocks[0].row_norms)
    forces = in_data * each(size, x)
    for block, dual in zip(blocks[1:], duals[1:], strict=True):
        forces += column_norms(block.adjoint, dual * each(per_unit / curvature, dual))
    typical = jnp.exp(ratio(total(jnp.log(jnp.where(forces > 0, forces, 1))), total((forces > 0).astype(x.dtype))))
    allowed = each(share, x) * forces + each(MARGIN * tol * typical, x)
    allowed += epsilon * in_data * each(distance(in_data * x) + drive, x)
    return passed & everywhere((jnp.abs(imbalance) <= allowed) | (in_data == 0))
