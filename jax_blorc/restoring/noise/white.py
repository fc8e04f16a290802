"""The level of noise that is taken to be white and the same everywhere."""

import math
from typing import Any

import numpy as np

from jax_blorc.restoring.noise.differences import neighbour_differences, robust_spread
from jax_blorc.restoring.noise.guard.spikes import without_spikes
from jax_blorc.restoring.noise.mixing import colour_mix, mixed
from jax_blorc.restoring.noise.series import series_level
from jax_blorc.restoring.noise.windows import SIDE, complete_windows
from jax_blorc.restoring.stacks.layout import Layout
from jax_blorc.transforms import dct_basis

LEAST_WINDOWS = 50  # With fewer, the differences of neighbours serve.


def estimate_noise(data: Any, *, axes: int | None = None, channel_axis: int | None = None) -> float:
    """The level of white noise in `data`, in its own units: one number, to pass to `restore` as `sigma`.

    It is too low for noise that is correlated between neighbours; `measure_noise` describes that.
    `axes` is the number of signal axes, by default all but the channel axis. Colour gives the root mean
    square over the channels that vary.
    """
    channels = Layout.of(data, axes, channel_axis).channels
    varying = [channel.size and np.fmax.reduce(channel, None) > np.fmin.reduce(channel, None) for channel in channels]
    if not any(varying):
        return 0.0
    channels = channels if all(varying) else channels[np.array(varying)]
    channels = without_spikes(channels)
    saturated = _saturated(channels)
    return _root_mean_square([white_level(mixed(row, channels), saturated) for row in colour_mix(channels)])


def unguarded_estimate(data: np.ndarray, axes: int, channel_axis: int | None = None) -> float:
    """`estimate_noise` without its guards against saturation, constant stretches and oscillation.

    A version 1 checkpoint of training on noisy data holds a checksum of data that was scaled by this very number.
    """
    channels = Layout.of(data, axes, channel_axis).channels
    components = (mixed(row, channels) for row in colour_mix(channels))
    return _root_mean_square([_from_patches(c) or robust_spread(neighbour_differences(c)) for c in components])


def _root_mean_square(levels: list[float]) -> float:
    return math.sqrt(np.mean([level**2 for level in levels]))


def white_level(planes: np.ndarray, saturated: np.ndarray | None = None) -> float:
    """Of a (stack, *signal) array."""
    if planes.ndim == 2:
        return series_level(planes)
    level = None if saturated is None else _from_patches(np.where(saturated, np.nan, planes))
    level = level or _from_patches(planes)
    if level:
        return level
    differences = neighbour_differences(planes)
    # Gaps may leave no sample with a neighbour. Then the nearest ones along the rows will do.
    return robust_spread(differences) if differences.size else series_level(planes.reshape(-1, planes.shape[-1]))


def _saturated(channels: np.ndarray) -> np.ndarray | None:
    """Where a channel rests on its lowest or highest value, which cuts the noise off. None if that is rare."""
    saturated = np.zeros(channels.shape[1:], bool)
    for channel in channels:
        saturated |= (channel == np.fmin.reduce(channel, None)) | (channel == np.fmax.reduce(channel, None))
    return saturated if saturated.sum() > 2 * len(channels) + 0.002 * saturated.size else None


def _from_patches(planes: np.ndarray) -> float | None:
    """High DCT frequencies of the patches whose low frequencies are quietest. None if there are too few patches.

    White noise is independent between the two, so the choice of patches does not bias the estimate.
    """
    axes = planes.ndim - 1
    shape = (SIDE[axes],) * axes
    if axes == 1 or min(planes.shape[1:]) < shape[0]:
        return None
    windows = complete_windows(planes, shape)
    windows = windows[np.ptp(windows, axis=1) > 0]  # Blank areas hold no noise.
    if len(windows) < LEAST_WINDOWS:
        return None
    energies = (windows @ dct_basis(shape).T)[:, 1:] ** 2
    high = np.indices(shape).sum(axis=0).ravel()[1:] > sum(side - 1 for side in shape) / 2
    quietest = np.argsort(energies[:, ~high].sum(axis=1))[: max(len(windows) // 5, 500)]
    return math.sqrt(np.median(energies[quietest][:, high].mean(axis=0)))
