"""Learn a `Model` from whole images or series."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from jax_blorc.learning.crops import MakePair, random_crops
from jax_blorc.learning.defaults import (
    OptionsSchedule,
    default_optimizer,
    default_options,
    in_dct_basis,
    keeping_mean,
    without_mean,
)
from jax_blorc.learning.devices import Devices
from jax_blorc.learning.loop import FitResult, check_count, run_epochs
from jax_blorc.learning.reweighted import Learnable, Reweighted, as_learnable, penalty_of
from jax_blorc.learning.signals import add_noise, recorrupt
from jax_blorc.learning.transforms import dct_filters
from jax_blorc.models.model import Model
from jax_blorc.models.noise import estimate_noise
from jax_blorc.operators.convolution import Convolution

# By the number of signal axes.
TAPS = {1: (8,), 2: (5, 5), 3: (3, 3, 3)}
CROP = {1: 256, 2: 48, 3: 16}
ITERATIONS = {1: 40, 2: 12, 3: 12}
RECORRUPTION = 0.5  # α of `recorrupt`.


def fit_model(
    clean: Sequence[Any] | None = None,
    noisy: Sequence[Any] | None = None,
    *,
    key: Array,
    sigma: float | tuple[float, float] | None = None,
    W: Convolution | Reweighted | None = None,
    steps: int = 3000,
    batch_size: int = 8,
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

    Give `clean` and `sigma` to add fresh noise at each step, `clean` and `noisy` for fixed pairs, or
    `noisy` alone, whose noise must be white and Gaussian; its `sigma` is estimated if not given.

    Args:
        clean, noisy: Lists of series, grey images or volumes, in any one unit.
        key: Decides the crops and the noise. The same key gives the same result.
        sigma: The noise level. With `clean` alone it may be a range (low, high) for one model to serve;
            the model's own `sigma` is then the middle.
        W: The starting point. Default: `transforms.dct_filters` of 8, 5×5 or 3×3×3 taps.
        steps, batch_size: An epoch, for `callback` and the history, is about 100 steps.
        crop: The side of a crop. Default: 256, 48 or 16, or the smallest signal if that is less.
        augment: Whether crops are flipped and turned. Turn it off where direction matters.
        zero_mean, optimizer, options, mesh, callback, resume: As for `fit`.
    """
    check_count("steps", steps)
    check_count("batch_size", batch_size)
    versions = _versions(clean, noisy)
    make_pair, level = _pairing(versions, clean is not None, sigma)
    axes = versions[0][0].ndim
    start = as_learnable(dct_filters(TAPS[axes], level) if W is None else W)
    start = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), start)
    crop, border = _crop_and_border(start, versions[0], crop)
    if zero_mean:  # An offset then changes nothing, and would cost float32 its precision.
        means = [signal.mean(dtype=np.float64) for signal in versions[0]]
        versions = [[(s - mean).astype(np.float32) for s, mean in zip(v, means, strict=True)] for v in versions]

    devices = Devices.of(mesh)
    source, epochs = random_crops(
        versions,
        make_pair,
        devices,
        crop=crop,
        border=border,
        batch_size=batch_size,
        steps=steps,
        augment=augment,
    )
    source.settings.update(
        {
            "noise level": [level, *np.atleast_1d(sigma or 0).tolist()],
            "kind of data": f"{clean is None} {noisy is None}",
        }
    )
    if optimizer is None:
        optimizer = in_dct_basis(default_optimizer(start, level, epochs * len(source.sizes)))
    if zero_mean:
        start, optimizer = without_mean(start), keeping_mean(optimizer)
    result = run_epochs(
        start, source, devices, key=key, optimizer=optimizer, epochs=epochs,
        options=default_options(start, None) if options is None else options,
        validate=None, callback=callback, resume=resume,
    )  # fmt: skip
    return Model(result.W, level, iterations=ITERATIONS[axes], history=result.history)


def training_noise_level(clean: Any = None, noisy: Any = None, sigma: Any = None) -> float:
    """The `sigma` of the model that `fit_model` learns from these arguments."""
    return _pairing(_versions(clean, noisy), clean is not None, sigma)[1]


def _versions(clean: Any, noisy: Any) -> list[list[np.ndarray]]:
    return [checked_signals(name, data) for name, data in (("clean", clean), ("noisy", noisy)) if data is not None]


def checked_signals(name: str, data: Any) -> list[np.ndarray]:
    if not isinstance(data, list | tuple) or not data:
        raise ValueError(f"{name} must be a list of signals. Pass [signal] for one, or list(array) for a stack.")
    signals = [np.asarray(signal) for signal in data]
    for index, signal in enumerate(signals):
        if signal.dtype.kind not in "fiub" or signal.ndim != signals[0].ndim or signal.ndim not in TAPS:
            raise ValueError(
                f"{name}[{index}] has dtype {signal.dtype} and shape {signal.shape}. "
                "All signals must be real, with the same 1, 2 or 3 axes."
            )
        if signal.ndim == 3 and signal.shape[-1] <= 4:
            raise ValueError(f"{name}[{index}] has shape {signal.shape}, like a colour image. List its channels apart.")
        if not np.isfinite(signal).all():
            raise ValueError(f"{name}[{index}] holds NaN or inf. Cut the signal into pieces without them.")
    return signals


def _pairing(versions: list[list[np.ndarray]], has_clean: bool, sigma: Any) -> tuple[MakePair, float]:
    """How crops become (target, input), and the noise level of that input."""
    if not versions:
        raise ValueError("Give clean data, noisy data, or both.")
    if len(versions) == 2:
        if sigma is not None:
            raise ValueError(f"sigma is {sigma}, but clean and noisy pairs show their own noise. Leave it out.")
        clean_shapes, noisy_shapes = ([signal.shape for signal in version] for version in versions)
        if clean_shapes != noisy_shapes:
            raise ValueError(f"clean and noisy must match, but have shapes {clean_shapes} and {noisy_shapes}.")
        squared = sum(np.sum(np.subtract(a, b, dtype=np.float64) ** 2) for a, b in zip(*versions, strict=True))
        if not squared:
            raise ValueError("clean and noisy are the same. Give clean alone, with the sigma to learn for.")
        return lambda key, clean, noisy: (clean, noisy), math.sqrt(squared / sum(s.size for s in versions[0]))
    if sigma is None:
        if has_clean:
            raise ValueError("Training from clean data needs sigma, the noise level to learn for.")
        sigma = float(np.median([estimate_noise(signal, axes=signal.ndim) for signal in versions[0]]))
    levels = np.atleast_1d(np.asarray(sigma, float))
    if levels.shape not in ([(1,), (2,)] if has_clean else [(1,)]) or not 0 < levels[0] <= levels[-1] < math.inf:
        raise ValueError(f"sigma must be a positive number, or with clean data a range (low, high), but is {sigma}.")
    low, high, middle = float(levels[0]), float(levels[-1]), float(levels.mean())
    if not has_clean:
        return lambda key, noisy: recorrupt(key, noisy, low, alpha=RECORRUPTION), low * math.hypot(1, RECORRUPTION)

    def with_fresh_noise(key: Array, clean: Array) -> tuple[Array, Array]:
        level_key, noise_key = jax.random.split(key)
        # `restore` scales data to the model's noise level, so another level is another contrast.
        clean = clean * (middle / jax.random.uniform(level_key, (), clean.dtype, low, high))
        return clean, add_noise(noise_key, clean, middle)

    return with_fresh_noise, middle


def _crop_and_border(W: Learnable, signals: list[np.ndarray], crop: int | None) -> tuple[int, int]:
    """The crop's side, and its border, whose samples lie under too few filter positions to count."""
    bank = penalty_of(W)
    if not isinstance(bank, Convolution) or bank.filters.ndim != signals[0].ndim + 1:
        raise ValueError(
            f"W must hold filters with {signals[0].ndim} axes, as the signals have, but has shape "
            f"{jax.tree.leaves(bank)[0].shape}. For a matrix, use `fit` on patches."
        )
    taps, smallest = max(bank.filters.shape[1:]), min(min(signal.shape) for signal in signals)
    crop = min(CROP[signals[0].ndim], smallest) if crop is None else crop
    if not taps < crop <= smallest:
        raise ValueError(
            f"Crops of side {crop} must be longer than the filters ({taps}) and fit the smallest signal "
            f"({smallest}). Leave out short signals, or use shorter filters."
        )
    return crop, min(taps - 1, crop // 4)
