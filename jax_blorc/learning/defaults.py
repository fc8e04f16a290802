"""The optimizer and the solver settings that training uses unless told otherwise."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_blorc.learning.reweighted import Learnable, Reweighted, penalty_of
from jax_blorc.learning.transforms import dct
from jax_blorc.operators.batch import matmul
from jax_blorc.operators.convolution import Convolution
from jax_blorc.solver.options import Options

# Adam's peak step. Those for W are in units of the noise level; a filter's is shared among the bank.
DENSE_STEP, BANK_STEP, SENSOR_STEP, MAP_STEP = 5e-3, 0.07, 5e-3, 1e-2

OptionsSchedule = Options | Callable[[Array], Options]


def default_options(W: Learnable, A: Any) -> OptionsSchedule:
    """Smoothed solves, since the exact gradient ignores rows that are about to become active."""
    if isinstance(penalty_of(W), Convolution):
        # A deliberate budget: more iterations buy less than more steps do.
        iterations, smoothing = (12, 0.1) if A is None else (30, 1.0)
        return Options(max_iter=iterations, smoothing=smoothing, warn=False)
    return lambda progress: Options(tol=1e-3, smoothing=0.3 * (1e-3 / 0.3) ** progress)


def default_optimizer(W: Learnable, sigma: float, steps: int) -> optax.GradientTransformation:
    """Adam with cosine decay, scaled so that the result does not depend on the data's units."""

    def adam(step: float, gradient_unit: float) -> optax.GradientTransformation:
        warmup = steps // 50
        schedule = optax.warmup_cosine_decay_schedule(step / 10, step, warmup, max(steps, warmup + 1))
        return optax.chain(optax.scale(1 / gradient_unit), optax.adam(schedule, b2=0.99))

    penalty = penalty_of(W)
    step = BANK_STEP / max(len(penalty.filters), 7) if isinstance(penalty, Convolution) else DENSE_STEP
    for_penalty = adam(step * sigma, sigma)
    if not isinstance(W, Reweighted):
        return for_penalty
    parts = {"W": for_penalty, "sensors": adam(SENSOR_STEP, sigma**2), "maps": adam(MAP_STEP, sigma**2)}
    return optax.partition(parts, dataclasses.replace(W, **{name: name for name in parts}))  # type: ignore[arg-type]


def _map_banks(function: Callable[[Array, Array], Array], tree: Any) -> Any:
    """Apply `function(flat filters, DCT matrix)` to each filter bank in a pytree."""

    def mapped(node: Any) -> Any:
        if not isinstance(node, Convolution):
            return node
        filters = node.filters
        basis = dct(filters.shape[1:]).astype(filters.dtype)
        return Convolution(function(filters.reshape(len(filters), -1), basis).reshape(filters.shape))

    return jax.tree.map(mapped, tree, is_leaf=lambda node: isinstance(node, Convolution))


def without_mean(tree: Any) -> Any:
    return _map_banks(lambda flat, _: flat - jnp.mean(flat, axis=1, keepdims=True), tree)


def in_dct_basis(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """Run `optimizer` on the DCT coefficients of filters.

    Low frequencies dominate the gradient of every tap, so Adam's scaling works far better in this basis.
    """

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        updates, state = optimizer.update(_map_banks(lambda flat, basis: matmul(flat, basis.T), gradients), state)
        return _map_banks(matmul, updates), state

    return optax.GradientTransformation(optimizer.init, update)


def keeping_mean(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """Remove from each step of `optimizer` whatever would change the mean of a filter."""
    project = optax.stateless(lambda updates, _: without_mean(updates))
    return optax.chain(project, optimizer, project)
