"""One step of bilevel training."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jax_blorc.datafits import Datafit
from jax_blorc.numerics.arrays import fixed_part_of, joined, parameters_of
from jax_blorc.numerics.batch import each, signal_axes
from jax_blorc.reweighting.scheme import as_scheme
from jax_blorc.solver.api import DEFAULTS
from jax_blorc.solver.options import Options, Solution, WarmStart

Loss = Callable[[Array, Array], Array]  # Of one signal's x and its clean version.


class TrainState(NamedTuple):
    """What training goes on from."""

    W: Any
    optimizer_state: optax.OptState
    step: Array


class StepInfo(NamedTuple):
    """What one step saw."""

    loss: Array  # The batch mean of the loss, before the update.
    unconverged: Array  # How many solves, forward or backward, stopped short of their tolerance.
    skipped: Array  # Whether the step was dropped because its loss or gradient was not finite.
    solution: Solution  # A warm start for the next visit to these pairs.


class Batch(NamedTuple):
    """The arguments of `train_step` that describe its pairs."""

    clean: Array
    noisy: Array
    include: Array
    A: Any = None
    warm_start: Solution | WarmStart | None = None
    border: int = 0
    level: float | None = None  # Of the noise, if A is `normalised` and x is to be found by `Scheme.reconstruct`.
    links: Array | None = None  # If the pairs are channels of the same signals; see `reweighting/links.py`.
    bounds: Any = None
    datafit: Any = None
    loss: Loss | None = None  # A function, so a batch with one cannot be an argument of `jit`.
    scored_through: Any = None  # A forward model. If there is one, `clean` holds what it has measured.


class Sums(NamedTuple):
    """Over some pairs. Those of a batch's parts add up to its own."""

    loss: Array
    gradient: Any
    unconverged: Array
    pairs: Array


def train_init(W: Any, optimizer: optax.GradientTransformation) -> TrainState:
    """The state before the first `train_step`. W is as for `solve`, or a `Reweighted`."""
    W = jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(jnp.result_type(leaf)), as_scheme(W).unwrapped())
    return TrainState(W, optimizer.init(parameters_of(W)), jnp.int32(0))


def train_step(
    state: TrainState,
    clean: Array,
    noisy: Array,
    *,
    optimizer: optax.GradientTransformation,
    A: Any = None,
    bounds: tuple[Any, Any] | None = None,
    datafit: Datafit | None = None,
    warm_start: Solution | WarmStart | None = None,
    options: Options = DEFAULTS,
    include: Array | None = None,
    border: int = 0,
    axis_name: str | None = None,
    loss: Loss | None = None,
) -> tuple[TrainState, StepInfo]:
    """Solve for a batch, differentiate the loss in closed form, and update W. Pure; never warns.

    Args:
        state: From `train_init` or an earlier step.
        clean, noisy: Pairs along the first axis. With `A`, `noisy` holds the measurements.
        optimizer: The one given to `train_init`.
        A, bounds, datafit, warm_start, options: As for `solve`.
        include: Which pairs count, so that a short batch can be padded.
        border: How many samples at each edge the loss leaves out.
        axis_name: Inside `shard_map(..., check_vma=False)`, the mesh axis that shares the batch.
        loss: As for `fit`.
    """
    clean = jnp.asarray(clean)
    if clean.ndim != as_scheme(state.W).penalty.signal_rank + 1:
        raise ValueError(f"clean must be a batch of signals along one leading axis, but has shape {clean.shape}.")
    include = jnp.ones(clean.shape[0], bool) if include is None else include
    batch = Batch(clean, noisy, include, A, warm_start, border, bounds=bounds, datafit=datafit, loss=loss)
    return step_on(state, batch, optimizer, options, axis_name)


def step_on(
    state: TrainState, batch: Batch, optimizer: optax.GradientTransformation, options: Options, axis_name: str | None
) -> tuple[TrainState, StepInfo]:
    def over_devices(tree: Any) -> Any:
        return tree if axis_name is None else lax.psum(tree, axis_name)

    sums, solution = sums_of(state.W, batch, options)
    sums = over_devices(sums)
    state, skipped = descend(state, sums, optimizer, lambda W: over_devices(summed_loss(W, batch, options)[0]))
    return state, StepInfo(sums.loss / sums.pairs, sums.unconverged, skipped, solution)


def losses_of(loss: Loss, x: Array, clean: Array) -> Array:
    """For each signal of a batch."""
    if not callable(loss):
        raise TypeError(f"loss must be a function of (x, clean), but is {loss!r}.")
    losses = jax.vmap(lambda *pair: jnp.sum(loss(*pair)))(x, clean)
    if not jnp.issubdtype(losses.dtype, jnp.floating):
        raise TypeError(f"loss must return real floats, but returned {losses.dtype}.")
    return losses.astype(x.real.dtype)


def summed_loss(W: Any, batch: Batch, options: Options, probe: Array | float = 0.0) -> tuple[Array, Solution]:
    scheme, clean = as_scheme(W), batch.clean
    options = dataclasses.replace(options, warn=False, probe=probe, differentiation="reverse")
    warm_start = batch.warm_start if scheme.resumes else None
    if batch.level is not None:
        solution = scheme.reconstruct(batch.noisy, batch.A, None, batch.links, options)
    else:
        problem = {"A": batch.A, "bounds": batch.bounds, "datafit": batch.datafit}
        solution = scheme.solve(batch.noisy, links=batch.links, warm_start=warm_start, options=options, **problem)
    x = solution.x if batch.scored_through is None else batch.scored_through.apply(solution.x)
    if x.shape != clean.shape:
        raise ValueError(f"clean has shape {clean.shape}, but the reconstructions have shape {x.shape}.")
    if jnp.iscomplexobj(clean) and not jnp.iscomplexobj(x):
        raise TypeError(
            "clean is complex, but the reconstructions are real. Give complex measurements, or real clean data."
        )
    inner = (slice(None), *(slice(batch.border, size - batch.border) for size in clean.shape[1:]))
    if batch.loss is not None:
        # A pair that only pads the batch may have a loss without a gradient, which must not reach the solve.
        x = jnp.where(each(batch.include, clean), x, lax.stop_gradient(x))
        losses = losses_of(batch.loss, x[inner], clean[inner].astype(x.dtype))
        return jnp.sum(jnp.where(batch.include, losses, 0)), solution
    error = jnp.where(each(batch.include, clean), x - clean.astype(x.dtype), 0)
    squares = jnp.sum((error * error.conj()).real[inner], axis=signal_axes(error))
    if batch.level is not None:
        # The few signals that A does not determine would drown the others. Above the noise, errors count in decibels.
        noise = batch.level**2 * math.prod(error[inner].shape[1:])
        squares = noise * jnp.log1p(squares / noise)
    return jnp.sum(squares) / 2, solution


def sums_of(W: Any, batch: Batch, options: Options) -> tuple[Sums, Solution]:
    def loss_at(parameters: Any, probe: Array) -> tuple[Array, Solution]:
        return summed_loss(joined(fixed_part_of(W), parameters), batch, options, probe)

    differentiated = jax.value_and_grad(loss_at, (0, 1), has_aux=True)
    (loss, solution), (gradient, backward) = differentiated(parameters_of(W), jnp.float32(0))
    unconverged = jnp.sum(batch.include & ~solution.converged, dtype=jnp.int32) + backward.astype(jnp.int32)
    return Sums(loss, gradient, unconverged, jnp.sum(batch.include, dtype=loss.dtype)), solution


def descend(
    state: TrainState, sums: Sums, optimizer: optax.GradientTransformation, loss_of: Callable[[Any], Array]
) -> tuple[TrainState, Array]:
    """The next state, and whether the step was dropped. A line search gets the summed loss from `loss_of(W)`."""
    fixed, parameters = fixed_part_of(state.W), parameters_of(state.W)
    loss, gradient = jax.tree.map(lambda leaf: leaf / sums.pairs.astype(leaf.dtype), (sums.loss, sums.gradient))
    updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
        gradient,
        state.optimizer_state,
        parameters,
        value=loss,
        grad=gradient,
        value_fn=lambda trial: loss_of(joined(fixed, trial)) / sums.pairs,
    )
    finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves((loss, gradient, updates))]))
    parameters, optimizer_state = jax.tree.map(
        lambda new, old: jnp.where(finite, jnp.asarray(new).astype(jnp.asarray(old).dtype), old),
        (optax.apply_updates(parameters, updates), optimizer_state),
        (parameters, state.optimizer_state),
    )
    return TrainState(joined(fixed, parameters), optimizer_state, state.step + 1), ~finite
