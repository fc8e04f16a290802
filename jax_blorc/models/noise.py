"""Measure the noise in a signal, and how much detail stands above it."""

import math
from typing import Any

import numpy as np

from jax_blorc.learning.transforms import dct_basis
from jax_blorc.models.layout import Layout

MOST_WINDOWS = 40_000
WINDOW = {2: (8, 8), 3: (4, 4, 4)}


def _windows(planes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A fixed random sample of the flattened windows, without those that hold a NaN."""
    view = np.lib.stride_tricks.sliding_window_view(planes, shape, tuple(range(1, planes.ndim)))
    positions = view.shape[: planes.ndim]
    count = math.prod(positions)
    chosen = np.arange(count) if count <= MOST_WINDOWS else np.random.default_rng(0).integers(0, count, MOST_WINDOWS)
    windows = view[np.unravel_index(chosen, positions)].reshape(len(chosen), math.prod(shape)).astype(np.float64)
    return windows[np.isfinite(windows).all(axis=1)]


def _differences(planes: np.ndarray) -> np.ndarray:
    """A sample of the differences of neighbours along every axis, scaled to keep the noise level."""
    axes = [axis for axis in range(1, planes.ndim) if planes.shape[axis] > 1]
    pairs = [_windows(planes, tuple(2 if a == axis else 1 for a in range(1, planes.ndim))) for axis in axes]
    return np.diff(np.concatenate([np.zeros((0, 2)), *pairs])).ravel() / math.sqrt(2)


def _from_differences(planes: np.ndarray) -> float:
    """The spread of the differences about their median, with jumps trimmed away."""
    differences = _differences(planes)
    if not differences.size:
        return 0.0
    sizes = np.abs(differences - np.median(differences))
    sigma = np.median(sizes) / 0.6745
    if not sigma:  # Mostly flat: either free of noise, or quantised more coarsely than the noise.
        steps = sizes[sizes > 0]
        return math.sqrt(np.mean(np.minimum(sizes, steps.min()) ** 2)) if len(steps) > 0.25 * len(sizes) else 0.0
    for _ in range(5):
        # A normal variable cut off at 2.5σ keeps a root mean square of 0.9546σ.
        sigma = math.sqrt(np.mean(sizes[sizes <= 2.5 * sigma] ** 2)) / 0.9546
    return sigma


def _from_patches(windows: np.ndarray, shape: tuple[int, ...]) -> float:
    """High DCT frequencies of the patches whose low frequencies are quietest.

    White noise is independent between the two, so the choice of patches does not bias the estimate.
    """
    energies = (windows @ dct_basis(shape).T)[:, 1:] ** 2
    high = np.indices(shape).sum(axis=0).ravel()[1:] > sum(side - 1 for side in shape) / 2
    quietest = np.argsort(energies[:, ~high].sum(axis=1))[: max(len(windows) // 5, 500)]
    return math.sqrt(np.median(energies[quietest][:, high].mean(axis=0)))


def noise_of(planes: np.ndarray) -> float:
    """The level of white noise in a stack of signals."""
    shape = WINDOW.get(planes.ndim - 1)
    if shape is not None and min(planes.shape[1:]) >= shape[0]:
        windows = _windows(planes, shape)
        # Clipped or blank areas hold no noise, and would pull the estimate down.
        windows = windows[np.ptp(windows, axis=1) > 0]
        if len(windows) >= 50:
            return _from_patches(windows, shape)
    return _from_differences(planes)


def detail_of(planes: np.ndarray, sigma: float) -> float:
    """The logarithm of the mean difference of neighbours over what noise alone would give. It has no unit."""
    differences = np.abs(_differences(planes))
    return math.log(max(differences.mean() / (sigma * math.sqrt(2 / math.pi)), 1)) if differences.size else 0.0


def estimate_noise(data: Any, *, axes: int | None = None, channel_axis: int | None = None) -> float:
    """The level of white noise in `data`, in its own units, as `restore` estimates it.

    `axes` is the number of signal axes, by default all but the channel axis. Colour gives the root mean
    square over the channels.
    """
    array = np.asarray(data)
    layout = Layout.of(array, array.ndim - (channel_axis is not None) if axes is None else axes, channel_axis)
    return math.sqrt(np.mean([noise_of(planes) ** 2 for planes in layout.components()])) if array.size else 0.0
