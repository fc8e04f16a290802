"""The paper's algorithm: minibatch descent over a fixed set of clean and noisy pairs."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jax_blorc.datafits import Datafit
from jax_blorc.learning import fingerprint
from jax_blorc.learning.defaults import (
    OptionsSchedule,
    default_optimizer,
    for_level_of,
    in_dct_basis,
    keeping_mean,
    without_mean,
)
from jax_blorc.learning.devices import Devices
from jax_blorc.learning.extras import Extras
from jax_blorc.learning.loop import FitResult, Source, check_count, exact, run_epochs
from jax_blorc.learning.pairs import checked_pairs, noise_level, validator
from jax_blorc.learning.step import Batch, Loss, StepInfo, TrainState
from jax_blorc.learning.stream import Stream
from jax_blorc.numerics.arrays import joined
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.kinds import as_forward_model
from jax_blorc.reweighting.filters import with_free_means
from jax_blorc.reweighting.scheme import Scheme, as_scheme
from jax_blorc.solver.inputs import arguments
from jax_blorc.solver.options import Options, WarmStart, out_of_reach

LARGEST_WARM_STARTS = 2**28  # Numbers. Past this, every solve starts cold.
FIRST_NOISE = "noise in the first batch"


def fit(
    W: Any,
    clean: ArrayLike | Iterable[tuple[Any, ...]],
    noisy: ArrayLike | None = None,
    *,
    key: Array,
    optimizer: optax.GradientTransformation | None = None,
    epochs: int = 300,
    batch_size: int = 100,
    A: Any = None,
    bounds: tuple[Any, Any] | None = None,
    datafit: Datafit | None = None,
    validation: tuple[Any, ...] | None = None,
    mesh: Mesh | None = None,
    options: OptionsSchedule | None = None,
    zero_mean: bool = True,
    border: int = 0,
    callback: Callable[[FitResult], Any] | None = None,
    resume: FitResult | None = None,
    loss: Loss | None = None,
    patience: int | None = None,
    steps_per_epoch: int | None = None,
) -> FitResult:
    """Learn the W whose reconstructions from `noisy` come closest to `clean`.

    Args:
        W: The starting point: any W of `solve`, or a `Reweighted`. A sparse one keeps its pattern.
        clean, noisy: Pairs along the first axis, real or complex. With `A`, `noisy` holds the measurements.
            Without `noisy`, `clean` is any iterable of batches (clean, noisy) or (clean, noisy, A). They are taken in
            its order, and it is started again whenever it ends.
        key: Decides the shuffling. The same key gives the same result.
        optimizer: Any optax optimizer. The default is Adam with cosine decay, scaled to the noise level.
        epochs, batch_size: The last batch of an epoch may be short.
        A: A forward model, as for `solve`. A `Mask` may hold one mask for each pair.
        bounds, datafit: As for `solve`. Arrays with as many axes as the data hold one entry for each pair, and then
            cannot serve validation data of another size.
        validation: (clean, noisy) or (clean, noisy, A), for the PSNR in the history. Its peak is the range
            of that clean data, or its largest magnitude if it is complex.
        mesh: Shares each batch among the devices of a mesh.
        options: Solver settings, or a function from the fraction of training done to them.
            Default: `Options.training()`.
        zero_mean: Whether filters are kept at zero mean, whatever their own `zero_mean` says. It does not
            affect a matrix.
        border: How many samples at each edge the loss leaves out. For crops of larger signals, whose
            edges lie under few filter positions, use the filters' width less one.
        callback: Called with the `FitResult` so far after each epoch.
        resume: A `FitResult` of an unfinished run with the same arguments. An iterable is not rewound: the run goes on
            with the batches that it yields first.
        loss: A differentiable function of one signal's (x, clean), whose values are summed. Default: ½|x − clean|².
        patience: Stop after this many epochs without a better score on the validation data, and return the best W.
            That score is the PSNR, or your `loss`.
        steps_per_epoch: For an iterable. Default: its length, or 100 if it has none.
    """
    check_count("epochs", epochs)
    check_count("batch_size", batch_size)
    scheme, A, devices = as_scheme(W), as_forward_model(A), Devices.of(mesh)
    W = scheme.unwrapped() if zero_mean else with_free_means(scheme.unwrapped())
    if patience is not None:
        check_count("patience", patience)
        if validation is None:
            raise ValueError("patience stops by the score on validation data. Give validation=(clean, noisy).")
    stream = Stream(clean, steps_per_epoch, scheme, A) if noisy is None else None
    if stream is None and steps_per_epoch is not None:
        raise ValueError("steps_per_epoch is for an iterable of batches. With arrays, an epoch is one pass over them.")
    clean, noisy, first_A = (*checked_pairs("", scheme, clean, noisy, A), A) if stream is None else stream.first
    if not (isinstance(border, int) and 0 <= 2 * border < min(clean.shape[1:])):
        raise ValueError(f"border is {border!r}, but must be an integer ≥ 0 that leaves some of {clean.shape[1:]}.")
    extras = Extras.checked(bounds, datafit, noisy, first_A)
    level = noise_level(scheme, clean, noisy, first_A)
    force = extras.force(clean, noisy, first_A) or level
    if stream is None:
        source = _shuffled_pairs(scheme, clean, noisy, A, extras, min(batch_size, len(clean)), border, devices)
    else:
        # Another first batch must not change the step size of a run that resumes.
        level, force = (level, force) if resume is None else resume.settings.get(FIRST_NOISE, (level, force))
        source = stream.as_source(extras, border, devices, {FIRST_NOISE: [level, force]})
    source.settings[fingerprint.DETAILS] |= fingerprint.of_loss(loss, clean.shape[1:], border, clean.dtype)
    if optimizer is None:
        optimizer = for_level_of(clean, W, in_dct_basis(default_optimizer(W, force, epochs * len(source.sizes))))
    if zero_mean:
        W, optimizer = without_mean(W), keeping_mean(optimizer)
    if options is None:
        options = fingerprint.options_before_training(resume and resume.settings) or Options.training()
    validate = None if validation is None else validator(scheme, validation, A, extras, exact(options), loss)
    return run_epochs(
        W, source, devices, key=key, optimizer=optimizer, epochs=epochs, options=options,
        validate=validate, callback=callback, resume=resume, loss=loss, patience=patience,
    )  # fmt: skip


def _shuffled_pairs(
    scheme: Scheme,
    clean: Array,
    noisy: Array,
    A: ForwardModel,
    extras: Extras,
    batch_size: int,
    border: int,
    devices: Devices,
) -> Source:
    count, steps = len(clean), -(-len(clean) // batch_size)
    absent = devices.round_up(count)  # The index that pads a batch.
    by_pair = {name: jnp.broadcast_to(a, noisy.shape) for name, a in A.own_arrays().items() if a.ndim == noisy.ndim}
    shared_extras, own_extras = extras.split(clean, noisy)
    rows = arguments.fit_together(scheme.penalty, A, noisy)[1].valid_shape
    warm = None
    if scheme.resumes and count * math.prod(rows) <= LARGEST_WARM_STARTS:
        unvisited = np.full(clean.shape, out_of_reach(clean.dtype), clean.dtype)
        warm = WarmStart(unvisited, np.zeros((count, *rows), clean.dtype))  # type: ignore[arg-type]

    def plan(key: Array) -> Array:
        order = jnp.pad(jax.random.permutation(key, count), (0, steps * batch_size - count), constant_values=absent)
        spare = devices.round_up(batch_size) - batch_size
        return jnp.pad(order.reshape(steps, batch_size), ((0, 0), (0, spare)), constant_values=absent)

    def visit(
        step: Callable[..., Any], state: TrainState, indices: Array, shared: Any, data: Any, warm: Any
    ) -> tuple[TrainState, StepInfo, Any]:
        (clean, noisy, own_arrays, own_extras), start = devices.fetch((data, warm), indices)
        A, extras = shared[0].with_own(own_arrays), joined(shared[1], own_extras)
        batch = Batch(clean, noisy, devices.share(indices) < count, A, start, border, **extras._asdict())
        state, info = step(state, batch)
        found = None if warm is None else WarmStart(info.solution.x, info.solution.dual)
        return state, info, devices.store(warm, indices, found)

    sizes = np.minimum(batch_size, count - batch_size * np.arange(steps))
    settings = {"data": fingerprint.of_arrays((clean, noisy, A, extras)), "batch size": batch_size, "border": border}
    details = fingerprint.of_forward_model(A, clean.shape[1:], clean.dtype) | extras.kinds()
    settings[fingerprint.DETAILS] = details | fingerprint.roughly("data", (clean, noisy, A, extras))
    shared = A.with_own(dict.fromkeys(by_pair)), shared_extras
    data = devices.split((clean, noisy, by_pair, own_extras))
    return Source(plan, visit, sizes, shared, data, devices.split(warm), settings)
