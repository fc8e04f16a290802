"""The loop over epochs that every kind of training shares."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jax_blorc.learning import fingerprint, threads
from jax_blorc.learning.defaults import OptionsSchedule
from jax_blorc.learning.devices import Devices
from jax_blorc.learning.step import Batch, Loss, StepInfo, TrainState, step_on, train_init
from jax_blorc.numerics.arrays import parameters_of
from jax_blorc.solver.options import ConvergenceWarning, Options

STRICTER = 2.5  # Validation has so many times the accuracy of training.


class History(NamedTuple):
    """One entry for each finished epoch."""

    loss: np.ndarray  # The mean of the loss over the epoch's pairs.
    validation_psnr: np.ndarray  # In dB, with little or no smoothing; NaN without validation data.
    unconverged: np.ndarray  # Solves, forward or backward, that stopped short of their tolerance.
    skipped: np.ndarray  # Steps dropped because the loss or the gradient was not finite.


class FitResult(NamedTuple):
    """The outcome of training so far. Pass it as `resume` to go on from it.

    Attributes:
        W: What was learned, of the same kind as the start. With early stopping, the best so far.
        history: For each epoch, the `loss`, the `validation_psnr`, and the counts `unconverged` and `skipped`.
        state: The arrays of the optimizer's state, the key, the warm starts, and the best score.
        settings: What a resumed run must share with this one.
    """

    W: Any
    history: History
    state: dict[str, list[Any]]
    settings: dict[str, Any]


class Source(NamedTuple):
    """Where batches come from.

    `plan(key)` gives a pytree with one entry for each step of an epoch. `visit(step, state, entry, shared,
    data, warm)` draws that batch, calls `step` on it, and returns the new state, its info and `warm`.
    """

    plan: Callable[[Array], Any] | None
    visit: Callable[..., tuple[TrainState, StepInfo, Any]]
    sizes: np.ndarray  # The number of pairs in each step.
    shared: Any  # Arrays that every device holds,
    data: Any  # arrays with one entry for each pair,
    warm: Any  # and the warm starts, also by pair.
    settings: dict[str, Any]
    draw: threads.Draw | None = None  # For a source whose batches can be drawn in parts, and need no warm start.
    # In place of a `plan`: yields an epoch's batches one by one, each as its size, its `shared` and its `data`.
    batches: Callable[[], Iterator[tuple[int, Any, Any]]] | None = None


class Best(NamedTuple):
    """For early stopping."""

    W: Any
    score: float = -np.inf
    epochs: int = 0  # That were done by then.


def check_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be an integer of at least 1, but is {value!r}.")


def options_at(options: OptionsSchedule, progress: Array) -> Options:
    now = options if isinstance(options, Options) else options(progress)
    wants_progress = now.accuracy is not None and now.progress is None
    return dataclasses.replace(now, progress=progress) if wants_progress else now


def run_epochs(
    W: Any,
    source: Source,
    devices: Devices,
    *,
    key: Array,
    optimizer: optax.GradientTransformation,
    epochs: int,
    options: OptionsSchedule,
    validate: Callable[[Any], Array] | None,
    callback: Callable[[FitResult], Any] | None,
    resume: FitResult | None,
    loss: Loss | None = None,
    patience: int | None = None,
) -> FitResult:
    """`validate` gives the PSNR, and after it perhaps another score by which `patience` judges. Higher is better."""
    steps = epochs * len(source.sizes)
    key_data = jax.random.key_data(key)
    implementation = jax.random.key_impl(key)

    def options_of(state: TrainState) -> Options:
        return options_at(options, state.step.astype(jnp.float32) / steps)

    def plan_of(state: TrainState, key_data: Array) -> Any:
        return source.plan and source.plan(
            jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=implementation), state.step)
        )

    def step(state: TrainState, batch: Batch) -> tuple[TrainState, StepInfo]:
        return step_on(state, batch._replace(loss=loss), optimizer, options_of(state), devices.axis_name)

    @devices.compile
    def epoch(shared: Any, per_pair: Any) -> tuple[Any, Any]:
        (state, key_data, constants), (data, warm) = shared, per_pair

        def visit(carry: Any, entry: Any) -> tuple[Any, Any]:
            state, info, warm = source.visit(step, carry[0], entry, constants, data, carry[1])
            return (state, warm), (info.loss, info.unconverged, info.skipped)

        plan = plan_of(state, key_data)
        (state, warm), record = lax.scan(visit, (state, warm), plan, length=1 if plan is None else None)
        return (state, record), warm

    in_threads = None
    if source.draw is not None and devices.mesh is None and threads.parts_for(source.sizes[0]) > 1:
        in_threads = threads.threaded_epoch(source.draw, source.sizes[0], optimizer, options_of)

    state, warm = train_init(W, optimizer), source.warm
    history = History(np.zeros(0), np.zeros(0), np.zeros(0, int), np.zeros(0, int))
    settings = source.settings | {
        "number of epochs": epochs,
        "key": fingerprint.of_arrays(key_data),
        "starting point": source.settings.get("starting point") or fingerprint.of_arrays(state.W),
        "solver options": fingerprint.of_options(options),
        "optimizer": fingerprint.of_optimizer(optimizer, parameters_of(state.W), steps),
    }
    details = fingerprint.of_fields("W", state.W) | fingerprint.of_method(options)
    details |= fingerprint.roughly("starting point", state.W)
    settings[fingerprint.DETAILS] = details | source.settings.get(fingerprint.DETAILS, {})
    best = Best(state.W)
    if resume is not None:
        fingerprint.check_same(resume.settings, settings)
        history = resume.history
        state = jax.tree.unflatten(jax.tree.structure(state), map(jnp.asarray, resume.state["training"]))
        # Another device count pads the pairs differently.
        saved = [leaf[: source.sizes.sum()] if isinstance(leaf, np.ndarray) else leaf for leaf in resume.state["warm"]]
        warm = devices.split(jax.tree.unflatten(jax.tree.structure(warm), saved))
        best = (
            Best(resume.W, *resume.state["best"][0])
            if "best" in resume.state
            else Best(state.W, epochs=len(history.loss))
        )

    def result() -> FitResult:
        arrays = {"training": jax.tree.leaves(state), "warm": jax.tree.leaves(warm), "key": [key_data]}
        if patience is None:
            return FitResult(state.W, history, arrays, settings)
        return FitResult(best.W, history, arrays | {"best": [np.array(best[1:], float)]}, settings)

    while len(history.loss) < (epochs if patience is None else min(epochs, best.epochs + patience)):
        sizes = source.sizes
        if source.batches is not None:
            state, sizes, record = _batch_by_batch(epoch, state, key_data, source.batches())
            if not len(sizes):
                break
        elif in_threads is None:
            (state, record), warm = epoch((state, key_data, source.shared), (source.data, warm))
        else:
            state, record = in_threads(state, plan_of(state, key_data), source.shared)
        losses, unconverged, skipped = jax.device_get(record)
        mean_loss = np.nan if skipped.all() else np.average(losses[~skipped], weights=sizes[~skipped])
        scores = np.atleast_1d(np.nan if validate is None else np.asarray(validate(state.W), float))
        if scores[-1] > best.score:
            best = Best(state.W, scores[-1], len(history.loss) + 1)
        entry = mean_loss, scores[0], unconverged.sum(), skipped.sum()
        history = History(*map(np.append, history, entry))
        if callback is not None:
            callback(result())
    _warn_once(history, options_at(options, jnp.float32(1)))
    return result()


def _batch_by_batch(
    steps: Callable[..., Any], state: TrainState, key_data: Array, batches: Iterator[tuple[int, Any, Any]]
) -> tuple[TrainState, np.ndarray, Any]:
    """The next batch is drawn while a step runs. Waiting for that step then keeps batches from piling up in memory."""
    sizes, records = [], []
    for size, shared, data in batches:
        (state, record), _ = steps((jax.block_until_ready(state), key_data, shared), (data, None))
        sizes.append(size)
        records.append(record)
    return state, np.array(sizes), [np.concatenate(own) for own in zip(*records, strict=True)]


def exact(options: OptionsSchedule) -> Options:
    """The settings at the end of training, without smoothing, or for `Options.training` with very little."""
    last = options_at(options, jnp.float32(1))
    return dataclasses.replace(last, smoothing=0.0, warn=False, accuracy=last.accuracy and STRICTER * last.accuracy)


def _warn_once(history: History, options: Options) -> None:
    if history.skipped.any():
        message = f"{history.skipped.sum()} steps were skipped as not finite. Lower the learning rate."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    if options.warn and history.unconverged.any():
        message = (
            f"{history.unconverged.sum()} solves in training did not converge; see history.unconverged. "
            "Use Options.training(), raise Options.max_iter or Options.tol, or set warn=False for a deliberate budget."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
