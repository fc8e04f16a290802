"""The optimizer that training uses unless told otherwise."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_blorc.numerics.arrays import parameters_of
from jax_blorc.numerics.batch import matmul
from jax_blorc.penalties.base import Penalty
from jax_blorc.reweighting.filters import map_filters
from jax_blorc.reweighting.scheme import as_scheme
from jax_blorc.solver.options import Options
from jax_blorc.solver.row_sums import ZERO_SUM
from jax_blorc.transforms import dct

# Adam's peak step. Those for W are in units of the noise level; a filter's is shared among the bank.
DENSE_STEP, BANK_STEP, SENSOR_STEP, MAP_STEP = 5e-3, 0.07, 5e-3, 1e-2  # Fitted on training runs.
PENALTY_STEP = 1e-2  # Relative to each number.
FAR_LEVEL = 3.0  # The mean of the signals, in their standard deviations.

# For deep maps: the steps of a run of up to `SHORT_RUN` steps. Muon's are in the spectral norm.
# Fitted on training runs.
DEEP_STEPS = {"W": 1.4e-3, "sensors": 3.5e-3, "spread": 6e-3, "mixing": 1.2e-2, "emit": 3e-3}
SHORT_RUN, STEP_POWER, WEIGHT_DECAY = 3000, 0.3, 0.02  # Fitted on training runs.

OptionsSchedule = Options | Callable[[Array], Options]


def default_optimizer(W: Any, sigma: float, steps: int) -> optax.GradientTransformation:
    """Adam with cosine decay, scaled so that the result does not depend on the data's units."""
    scheme = as_scheme(W)
    if "mixing" in jax.tree.leaves(scheme.labels()):
        return _for_deep_maps(scheme.labels(), sigma, steps)

    def adam(step: float, gradient_unit: float) -> optax.GradientTransformation:
        warmup = steps // 50
        schedule = optax.warmup_cosine_decay_schedule(step / 10, step, warmup, max(steps, warmup + 1))
        return optax.chain(optax.scale(1 / gradient_unit), optax.adam(schedule, b2=0.99))

    step = BANK_STEP / max(scheme.penalty.channel_count, 7) if scheme.penalty.filter_shape else DENSE_STEP
    parts = {"W": adam(step * sigma, sigma), "sensors": adam(SENSOR_STEP, sigma**2), "maps": adam(MAP_STEP, sigma**2)}
    if any(map(_is_penalty, jax.tree.leaves(W, is_leaf=_is_penalty))):
        relative = optax.chain(_by_magnitude(), adam(PENALTY_STEP, sigma**2), _by_magnitude())
        parts["W"] = optax.partition(
            {False: parts["W"], True: relative}, lambda W: jax.tree.map(_is_penalty, W, is_leaf=_is_penalty)
        )
    return optax.partition({label: parts[label] for label in jax.tree.leaves(scheme.labels())}, scheme.labels())


def _is_penalty(node: Any) -> bool:
    return isinstance(node, Penalty)


def _by_magnitude() -> optax.GradientTransformation:
    """A `Penalty` has unknown units. So each of its numbers moves by a share of itself, and keeps its sign."""
    return optax.stateless_with_tree_map(
        lambda update, value: jnp.where(jnp.isfinite(value), update * jnp.abs(value), 0)
    )


def _for_deep_maps(labels: Any, sigma: float, steps: int) -> optax.GradientTransformation:
    """Muon for the matrices, whose inputs are too correlated for Adam, and Adam for the filters.

    Each gradient is scaled to unit norm first, or the few crops of high contrast would outweigh the rest.
    """
    warmup, length_factor = steps // 50, min(SHORT_RUN / steps, 1) ** STEP_POWER

    def schedule(name: str) -> optax.Schedule:
        peak = DEEP_STEPS[name] * length_factor * (sigma if name == "W" else 1)
        rise, fall = optax.linear_schedule(peak / 10, peak, warmup), optax.linear_schedule(peak, 0, steps - warmup)
        return optax.join_schedules([rise, fall], [warmup])

    def last_two_axes(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: optax.contrib.MuonDimensionNumbers(leaf.ndim - 1, leaf.ndim - 2), tree)

    def descent(name: str) -> optax.GradientTransformation:
        if name not in ("mixing", "emit"):
            return optax.adam(schedule(name), b2=0.99)
        return optax.chain(
            _at_full_precision(optax.contrib.scale_by_muon(weight_dimension_numbers=last_two_axes)),
            optax.add_decayed_weights(WEIGHT_DECAY),
            optax.scale_by_learning_rate(schedule(name)),
        )

    without_units = {name: optax.scale(1 / sigma if name == "W" else 1 / sigma**2) for name in DEEP_STEPS}
    return optax.chain(
        optax.partition(without_units, labels),
        optax.normalize_by_update_norm(),
        optax.partition({name: descent(name) for name in DEEP_STEPS}, labels),
    )


def _at_full_precision(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """Accelerators round the operands of optax's products unless told not to."""

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        with jax.default_matmul_precision("highest"):
            return optimizer.update(gradients, state, params)

    return optax.GradientTransformation(optimizer.init, update)


def _map_banks(function: Callable[[Array, Array], Array], tree: Any) -> Any:
    """Apply `function(flat filters, DCT matrix)` to each filter bank in a pytree."""

    def on_filters(filters: Array) -> Array:
        basis = dct(filters.shape[1:]).astype(filters.dtype)
        return function(filters.reshape(len(filters), -1), basis).reshape(filters.shape)

    return map_filters(on_filters, tree)


def without_mean(tree: Any) -> Any:
    return _map_banks(lambda flat, _: flat - jnp.mean(flat, axis=1, keepdims=True), tree)


def in_dct_basis(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """Run `optimizer` on the DCT coefficients of filters.

    Low frequencies dominate the gradient of every tap, so Adam's scaling works far better in this basis.
    """

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        gradients, params = _map_banks(lambda flat, basis: matmul(flat, basis.T), (gradients, params))
        updates, state = optimizer.update(gradients, state, params)
        return _map_banks(matmul, updates), state

    return optax.GradientTransformation(optimizer.init, update)


def for_level_of(clean: Array, W: Any, optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """If the signals lie far from zero, the rows of a matrix that sum to zero keep doing so.

    The level would otherwise make up nearly all of their gradient, and any step would give them a large response to it.
    """
    if as_scheme(W).penalty.filter_shape or not abs(jnp.mean(clean)) > FAR_LEVEL * jnp.std(clean):
        return optimizer

    def projected(change: Array, start: Array) -> Array:
        if start.shape[1:] != clean.shape[1:] or start.ndim != 2:
            return change
        sums_to_zero = jnp.abs(jnp.mean(start, axis=1)) <= ZERO_SUM * jnp.mean(jnp.abs(start), axis=1)
        return change - jnp.where(sums_to_zero, jnp.mean(change, axis=1), 0)[:, None]

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        updates, state = optimizer.update(jax.tree.map(projected, gradients, start), state, params)
        return jax.tree.map(projected, updates, start), state

    start = parameters_of(W)
    return optax.GradientTransformation(optimizer.init, update)


def keeping_mean(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """Remove from each step of `optimizer` whatever would change the mean of a filter."""
    project = optax.stateless(lambda updates, _: without_mean(updates))
    return optax.chain(project, optimizer, project)
