"""Learn a `Model` from whole images or series."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from jax_blorc.learning import fingerprint
from jax_blorc.learning.crops import random_crops
from jax_blorc.learning.defaults import OptionsSchedule
from jax_blorc.learning.devices import Devices
from jax_blorc.learning.loop import FitResult, Source, check_count
from jax_blorc.model_training.decorrelating import decorrelated
from jax_blorc.model_training.pairing import assumes_white_noise, pairing, white_noise_level
from jax_blorc.model_training.run import Run, with_stated_smoothing
from jax_blorc.model_training.simulating import Instrument
from jax_blorc.model_training.splitting import SAMPLES_IN_STEP, Splitter
from jax_blorc.models.model import Model
from jax_blorc.numerics.arrays import Shape
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.forward.margins import free_margin
from jax_blorc.operators.kinds import as_forward_model
from jax_blorc.restoring.noise import Noise
from jax_blorc.reweighting.scheme import as_scheme
from jax_blorc.solver.options import Options

STEPS, BATCH_SIZE, STEPS_ON_MEASUREMENTS = 3000, 8, 300
CROP = {1: 256, 2: 48, 3: 16}  # By the number of signal axes. Fitted on training runs.


def fit_model(
    clean: Sequence[Any] | None = None,
    noisy: Sequence[Any] | None = None,
    *,
    key: Array,
    repeat: Sequence[Any] | None = None,
    sigma: float | tuple[float, float] | Noise | None = None,
    channel_axis: int | None = None,
    A: Any = None,
    random_A: Callable[[Array], Any] | None = None,
    W: Any = None,
    steps: int | None = None,
    batch_size: int | None = None,
    crop: int | None = None,
    augment: bool = True,
    zero_mean: bool = True,
    optimizer: optax.GradientTransformation | None = None,
    options: OptionsSchedule | None = None,
    mesh: Mesh | None = None,
    callback: Callable[[FitResult], Any] | None = None,
    resume: FitResult | None = None,
) -> Model:
    """Learn filters from random crops of whole signals, which may differ in size.

    Give `clean` and `sigma` to add fresh noise at each step, `clean` and `noisy` for fixed pairs, `noisy`
    and `repeat` for two recordings of each scene, or `noisy` alone, whose noise is measured.

    With `A`, the measurements of `clean` are simulated, and the result is for `model(y, sigma, A=A)`. Training then
    starts from filters that it first learns for denoising, and tunes the strength before and after. If training makes
    a given `W` worse on fresh batches, the result is that `W` at its best strength.
    With `A`, `noisy` and `sigma`, it learns from those measurements alone, by holding out a part of them at each step.

    Args:
        clean, noisy: Lists of series, images or volumes, in any one unit.
        repeat: The scenes of `noisy` again, aligned with them, under independent noise of any kind with mean zero.
        key: Decides the crops and the noise. The same key gives the same result.
        sigma: The level of white noise. With `clean` alone it may be a range (low, high) for one model to
            serve; the model's own `sigma` is then the middle. With `noisy` alone it may be a `Noise`.
        channel_axis: The axis of colour or other channels in each signal. They are decorrelated as `restore` does it.
            Without an A, a `Reweighted` with `dilations` learns to read them together.
        A: A forward model. If it takes signals of one shape, the crops have that shape. With `noisy`, it may be a
            list with one for each signal.
        random_A: In place of `A`, a JAX function from a key to the forward model of one step.
        W: The starting point: a `Convolution` or a `Reweighted` of one.
            Default: `transforms.dct_filters` of 8, 5×5 or 3×3×3 taps.
        steps, batch_size: An epoch, for `callback` and the history, is about 100 steps. Default: 3,000 steps of 8
            crops. Measurements cannot be cropped, and get 300 steps of about 16,000 samples of x, or of one signal.
        crop: The side of a crop. Default: 256, 48 or 16, or the smallest signal if that is less.
            Under a `Blur` with valid edges it is the side of y.
        augment: Whether crops are flipped and turned. Turn it off where direction matters.
        zero_mean, optimizer, options, mesh, callback, resume: As for `fit`. The model keeps the `smoothing` with
            which `options` end, by default 0.1. For an exactly ℓ1 model, end them with 0 and not with
            `Options.training`.
    """
    for name, count in (("steps", steps), ("batch_size", batch_size)):
        if count is not None:
            check_count(name, count)
    if options is None:
        options = fingerprint.options_before_training(resume and resume.settings) or Options.training()
    run = Run(W, key, zero_mean, optimizer, with_stated_smoothing(options), Devices.of(mesh), callback, resume)
    if clean is None and noisy is not None and A is not None:
        others = {"repeat": repeat, "channel_axis": channel_axis, "random_A": random_A, "crop": crop}
        if unused := next((name for name, value in others.items() if value is not None), None):
            raise ValueError(f"{unused} has no use with measurements alone. Give noisy each signal or channel whole.")
        return _from_measurements(run, Splitter.of(noisy, A, sigma), batch_size, steps or STEPS_ON_MEASUREMENTS)

    steps, batch_size = steps or STEPS, batch_size or BATCH_SIZE
    split = None if channel_axis is None else decorrelated(clean, noisy, repeat, sigma, channel_axis)
    if split is not None:
        clean, noisy, repeat = map(split.data.get, ("clean", "noisy", "repeat"))
    estimated = clean is None and repeat is None and sigma is None and noisy is not None and assumes_white_noise(resume)
    pairs = pairing(clean, noisy, repeat, white_noise_level(noisy) if estimated else sigma, resume is not None)
    versions, level = pairs.versions, pairs.level
    axes = versions[0][0].ndim
    start = run.start(axes, level)
    side, border = _crop_and_border(start, versions[0], crop)
    shape, measure, instrument = (side,) * axes, None, _instrument(A, random_A, level, noisy)
    if instrument is not None:
        shape, unmeasured = instrument.crop_shape(versions[0], side, is_default=crop is None)
        # The edges of whole signals are real, and must be learned.
        has_crops = any(signal.shape != shape for signal in versions[0])
        border = max(border, unmeasured) if has_crops else unmeasured
        level = getattr(start, "sigma", None) or instrument.level(shape)  # A `Reweighted` has a level of its own.
        margin = free_margin(shape, as_scheme(start).penalty.filter_shape)
        measure = functools.partial(instrument.measure, level, margin)
    if zero_mean:  # An offset then changes nothing, and would cost float32 its precision.
        means = [signal.mean(dtype=np.result_type(signal, np.float64)) for signal in versions[0]]
        versions = [[(s - mean).astype(_single(s)) for s, mean in zip(v, means, strict=True)] for v in versions]

    links = instrument is None and as_scheme(start).links_channels
    channels = split.linked_count() if split is not None and links else 1
    source, epochs = random_crops(
        versions,
        pairs.make_pair,
        run.devices,
        crop=shape,
        border=border,
        batch_size=batch_size,
        steps=steps,
        augment=augment,
        measure=measure,
        channels=channels,
    )
    given = 0 if sigma is None or isinstance(sigma, Noise) else sigma
    source.settings.update(
        {"noise level": [level, *np.atleast_1d(given).tolist()], "kind of data": f"{clean is None} {noisy is None}"}
    )
    if pairs.source:
        source.settings["source of the noise"] = pairs.source
    if split is not None:
        source.settings["linked channels"] = channels
    if instrument is None:
        return dataclasses.replace(run.model(start, level, source, epochs), noise_gain=pairs.noise_gain)
    _add_fingerprints(source, start, instrument.example, shape)
    if resume is None and W is None:
        settings: dict[str, Any] = {"augment": augment, "zero_mean": zero_mean, "mesh": mesh}
        start = fit_model(clean, key=key, sigma=level, steps=math.ceil(steps / 2), **settings).W
    return run.model_through_A(start, level, source, epochs, shape, has_crops)


def _from_measurements(run: Run, splitter: Splitter, batch_size: int | None, steps: int) -> Model:
    shape, level = splitter.shape, getattr(run.W, "sigma", None) or splitter.level
    start = run.start(len(shape), level)
    margin = free_margin(shape, _checked_taps(start, len(shape)))
    source, epochs = splitter.source(level, margin, run.zero_mean, run.devices, batch_size, steps)
    _add_fingerprints(source, start, splitter.example, shape)
    if (samples := source.sizes[0] * math.prod(shape)) < SAMPLES_IN_STEP:
        # The gradient of a smaller batch is noisier, and the usual steps would make the filters worse.
        run = run._replace(step_factor=math.sqrt(samples / SAMPLES_IN_STEP))
    return run._replace(W=start).model_through_A(start, level, source, epochs, shape, has_crops=False)


def _add_fingerprints(source: Source, start: Any, A: ForwardModel, shape: Shape) -> None:
    """The start that follows depends on rounding, and a resumed run has no need of it."""
    source.settings["starting point"] = fingerprint.of_arrays(start)
    source.settings["forward model"] = fingerprint.of_arrays(A)
    details = fingerprint.of_forward_model(A, shape, jnp.float32)
    details |= fingerprint.roughly("starting point", start) | fingerprint.roughly("forward model", A)
    # They are compared last, since the settings above give a clearer error.
    source.settings[fingerprint.DETAILS] = source.settings.pop(fingerprint.DETAILS) | details


def _instrument(A: Any, random_A: Any, sigma: float, noisy: Any) -> Instrument | None:
    if A is None and random_A is None:
        return None
    if A is not None and random_A is not None:
        raise ValueError("Give A or random_A, but not both.")
    if noisy is not None:
        raise ValueError("With A, give either clean or noisy, and sigma. To learn from pairs of both, use `fit`.")
    checked = as_forward_model(A)
    return Instrument(random_A or (lambda key: checked), sigma)


def _single(signal: np.ndarray) -> type:
    return np.complex64 if np.iscomplexobj(signal) else np.float32


def _checked_taps(W: Any, axes: int) -> Shape:
    bank = as_scheme(W).penalty
    if len(bank.filter_shape) != axes:
        raise ValueError(
            f"W must hold filters with {axes} axes, as the signals have, but is "
            f"{bank.described()}. For a matrix, use `fit` on patches."
        )
    return bank.filter_shape


def _crop_and_border(W: Any, signals: list[np.ndarray], crop: int | None) -> tuple[int, int]:
    """The crop's side, and its border, whose samples lie under too few filter positions to count."""
    taps, smallest = max(_checked_taps(W, signals[0].ndim)), min(min(signal.shape) for signal in signals)
    crop = min(CROP[signals[0].ndim], smallest) if crop is None else crop
    if not taps < crop <= smallest:
        raise ValueError(
            f"Crops of side {crop} must be longer than the filters ({taps}) and fit the smallest signal "
            f"({smallest}). Leave out short signals, or use shorter filters."
        )
    return crop, min(taps - 1, crop // 4)
