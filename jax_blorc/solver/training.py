"""What `Options.training` means for one problem: a smoothing, a ρ, and a budget of iterations or a tolerance.

Smoothing by ε gives each row a curvature of at most 1/ε. If the data term has the curvature μ, the problem's condition
number is then about 1/(εμ), whatever W is, and ADMM needs about its square root in iterations. So ε is a pure number
over μ, and neither that nor the budget depends on the units of y or of A.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import each, ratio, safe_norm, total
from jax_blorc.operators.forward.normalising import gain_on_detail
from jax_blorc.solver.objective import Data, Objective, Operators, Tuning
from jax_blorc.solver.options import Options
from jax_blorc.solver.scaling.basis import has_basis
from jax_blorc.solver.scaling.data_scale import DataScale

# These hold at an accuracy of 1.
SMOOTHING = 0.03  # εμ. Fitted on training runs.
ITERATIONS, ITERATIONS_WITH_A = 12, 16  # Fitted on training runs.
TOL, DENSE_TOL = 2e-2, 1e-2  # Fitted on training runs.
FIRST_FACTOR, LAST_FACTOR = 50.0, 0.1  # On a dense W's smoothing, given a `progress`. Fitted on training runs.

THRESHOLD = 0.35  # That of ADMM's prox, over the standard deviation of x. Fitted on training runs.
FAR = 1e4  # A response this many times the data's takes a dual to the edge of its range.


def for_training(operators: Operators, data: Data, options: Options) -> tuple[Tuning | None, Options]:
    """What each signal gets of its own, and `options` with the settings that they have left open."""
    if (accuracy := options.accuracy) is None:
        return None, options
    maps = [part.K for part in operators.parts]
    structures = {K.structure for K in maps}
    is_regression = structures <= {"diagonal", "sparse"} and has_basis(operators.A, operators.shape, data.y)
    if is_regression or all(map(_is_one_band, maps)):
        return None, options  # Their exact gradient is cheap and good, and the least smoothing would undo a trend.
    if options.tol is None:
        options = dataclasses.replace(options, tol=(DENSE_TOL if "dense" in structures else TOL) / accuracy**2)
    if "dense" not in structures:
        budget = math.ceil(accuracy * (ITERATIONS if operators.A.isometric else ITERATIONS_WITH_A))
        options = dataclasses.replace(options.made_admm_alone(), max_iter=min(options.max_iter, budget))

    smoothing, rho = _tuning(*lax.stop_gradient((operators, data)))
    if "dense" in structures and options.progress is not None:  # A budget of iterations could not follow it down.
        progress = jnp.clip(lax.stop_gradient(options.progress), 0, 1).astype(smoothing.dtype)
        smoothing *= FIRST_FACTOR * (LAST_FACTOR / FIRST_FACTOR) ** progress
    smoothing = jnp.where(operators.smoothing > 0, operators.smoothing, smoothing / accuracy**2)
    return Tuning(smoothing, None if operators.A.isometric else rho), options


def _is_one_band(K: Any) -> bool:
    """Whether it is banded along a series, but no bank of filters."""
    return K.band_count is not None and (K.band_count == 1 or K.structure != "periodic")


def _tuning(operators: Operators, data: Data) -> tuple[Array, Array]:
    objective = Objective.of(operators._replace(smoothing=jnp.zeros_like(operators.smoothing)), data)
    A: Any = objective.A
    ones = jnp.ones_like(operators.smoothing, shape=(data.y.shape[0], *objective.shape))
    gain = jnp.ones_like(ones, shape=ones.shape[:1])
    if not A.isometric:
        gain *= gain_on_detail(A, objective.shape, ones.shape[0] if A.per_signal else 1, ones.dtype)
    y, weight = jnp.asarray(data.y if objective.y is None else objective.y), jnp.ones_like(gain)
    if data.datafit is not None:  # As if it were least squares with this weight.
        A, (y, weight) = objective.blocks[0].K, DataScale.of(data.datafit, data.y)
    curvature = jnp.where(gain > 0, weight * gain**2, 1)

    force = A.adjoint(y)
    reached, reachable = _duals_at(objective, each(weight, force) * force, curvature)
    # Smoothing moves x by up to √ε‖u‖. Less of it keeps that small for a penalty that is stronger than the data.
    share = jnp.where(reachable > 0, ratio(reached, reachable), 1) ** 2
    # The threshold of the prox is a dual over ρ.
    rows = sum(math.prod(part.K.output_shape) for part in operators.parts)
    threshold = THRESHOLD * _deviation(A.apply(ones), y, gain * math.sqrt(math.prod(objective.shape)))
    return SMOOTHING * share / curvature, ratio(reached / math.sqrt(max(rows, 1)), threshold)


def _duals_at(objective: Objective, force: Array, curvature: Array) -> tuple[Array, Array]:
    """For rows of unit norm: ‖u‖ if the penalty resists all of this force that it can, and if the force is huge."""
    reached, reachable = jnp.zeros_like(curvature), jnp.zeros_like(curvature)
    for block in objective.blocks[objective.penalties]:
        norms, rows = block.K.row_norms(), block.apply(force)
        longest = jnp.max(norms, initial=0)
        dual_at = block.term.dual_prox(each(ratio(ratio(curvature, longest), longest), rows))
        near, far = (safe_norm(norms * dual_at(size * ratio(ratio(rows, norms), norms))) for size in (1, FAR))
        reached, reachable = jnp.hypot(reached, near), jnp.hypot(reachable, far)
    return reached, reachable


def _deviation(flat: Array, y: Array, least_size: Array) -> Array:
    """About the standard deviation of x: what the best multiple of `flat`, which is A times ones, leaves of y."""
    size = safe_norm(jnp.abs(flat))
    unit = flat * each(ratio(1.0, size), flat).astype(flat.dtype)
    level = each(total((jnp.conj(unit) * y).real), y).astype(y.dtype)
    return ratio(safe_norm(jnp.abs(y - level * unit)), jnp.maximum(size, least_size))
