"""Samples of small windows, and their energy in bands of DCT frequencies."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jax_blorc.transforms import dct_basis

MOST_WINDOWS = 40_000  # They bound the time.
MOST_SAMPLES = 4_000_000  # In all the windows of one size together.
LEAST_SHARE = 0.7  # Of a window that must be present. Gaps fold its low frequencies into the high ones.
OVERLAP = 6  # More windows over each sample tell little more.
SIDE = {1: 8, 2: 8, 3: 4}  # By the number of signal axes.
EDGES = (0.01, 0.26, 0.54, 0.87, math.inf)  # Of the bands, as radial frequencies. 1 is the Nyquist frequency.


def sample_windows(planes: np.ndarray, shape: tuple[int, ...], most: int = MOST_WINDOWS) -> np.ndarray:
    """Flattened windows of a (stack, *signal) array: all, or a random sample that the shapes alone decide."""
    view = np.lib.stride_tricks.sliding_window_view(planes, shape, tuple(range(1, planes.ndim)))
    positions = view.shape[: planes.ndim]
    count = math.prod(positions)
    chosen = np.arange(count) if count <= most else np.random.default_rng(0).integers(0, count, most)
    return view[np.unravel_index(chosen, positions)].reshape(len(chosen), math.prod(shape)).astype(np.float64)


def complete_windows(planes: np.ndarray, shape: tuple[int, ...], most: int = MOST_WINDOWS) -> np.ndarray:
    """Those of `sample_windows` that hold no NaN."""
    windows = sample_windows(planes, shape, most)
    return windows[np.isfinite(windows).all(axis=1)]


class Windows(NamedTuple):
    """One channel's windows, by their mean and their lowest DCT coefficients."""

    means: np.ndarray
    coefficients: np.ndarray
    usable: np.ndarray  # False for a window that is constant, full of gaps, or has a hot pixel.
    band: np.ndarray  # Of each coefficient: 0 to 3, or -1 for the mean.
    independent: float  # How many windows without overlap one window of the sample is worth.

    @classmethod
    def of(cls, planes: np.ndarray, octave: int = 0) -> "Windows":
        """Each `octave` doubles the windows' side, which halves the frequencies of the bands."""
        axes = planes.ndim - 1
        kept = SIDE[axes]
        side = kept << octave
        separate = planes.size / side**axes
        most = int(min(max(OVERLAP * separate, 2000), MOST_WINDOWS, MOST_SAMPLES / side**axes))
        windows = sample_windows(planes, (side,) * axes, most)
        missing = np.isnan(windows)
        share = np.maximum(1 - missing.mean(axis=1), 1e-9)
        usable = (share >= LEAST_SHARE) & (np.fmax.reduce(windows, axis=1) > np.fmin.reduce(windows, axis=1))
        windows[missing] = 0
        means = windows.mean(axis=1) / share
        # A missing sample counts as the mean, and the others make up for the noise that it lacks.
        windows -= means[:, None]
        windows[missing] = 0
        usable &= ~_hold_outliers(windows, usable)
        basis = functools.reduce(np.kron, [dct_basis((side,))[:kept]] * axes)
        coefficients = windows @ basis.T / np.sqrt(share)[:, None]
        frequency = np.linalg.norm(np.indices((kept,) * axes), axis=0).ravel() / kept
        return cls(means, coefficients, usable, np.digitize(frequency, EDGES) - 1, min(separate / len(windows), 1))

    def energies(self) -> np.ndarray:
        """(windows, 4): the mean square in the low, middle, high and top bands. White noise gives σ² in each."""
        members = self.band[:, None] == np.arange(len(EDGES) - 1)
        return self.coefficients**2 @ (members / members.sum(axis=0))


def _hold_outliers(centred: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Whether a window is far livelier than usual, and owes that to a few samples."""
    energy, largest = np.einsum("ij,ij->i", centred, centred), np.abs(centred).max(axis=1)
    return (largest**2 > 0.25 * energy) & (energy > 10 * np.median(energy[usable] if usable.any() else 0))


def windows_fit(shape: tuple[int, ...], octave: int = 0) -> bool:
    """Whether a stack of this shape has room for enough windows to choose from."""
    side = SIDE[len(shape) - 1] << octave
    return min(shape[1:]) >= side and math.prod(shape) >= 16 * side ** (len(shape) - 1)


def quietest(energy: np.ndarray, share: float, least: int = 1) -> np.ndarray:
    """The indices of the lowest values."""
    return np.argsort(energy)[: max(round(share * len(energy)), least)]
