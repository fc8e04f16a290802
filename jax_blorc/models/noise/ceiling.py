"""The most white noise that the data has room for. A scene can only add to noise, so the lowest reading counts."""

import math

import numpy as np

from jax_blorc.models.noise.tiles import QuietTiles
from jax_blorc.models.noise.windows import complete_windows

SLOWEST_FALL = 0.5  # Of a scene's power from one band to the next, which lies 1.35 times higher: a power law of 2.3.
RARE = 0.02  # The share of windows that must be quiet.
LEAST_WINDOWS = 500
NEIGHBOURS = 3
MOST_PREDICTED = 1000


def spectral_ceiling(tiles: QuietTiles) -> float:
    """Over the measured level: the quietest direction, or the floor to which the spectrum is still falling."""
    by_direction = min(band.power * math.exp(1.5 * band.error) for band in tiles.sectors())
    middle, high, top = tiles.band(0.55, 0.75), tiles.band(0.8, 1.0), tiles.band(1.12, 2)
    # The scene's share falls by about the same ratio from band to band, and so do the differences between bands.
    last_fall = max(high.power - top.power * math.exp(math.hypot(high.error, top.error)), 0)
    ratio = min(2 * last_fall / max(middle.power - high.power, np.finfo(float).tiny), SLOWEST_FALL)
    beneath = top.power * math.exp(top.error) - last_fall * ratio / (1 - ratio)
    return math.sqrt(max(min(by_direction, beneath), 0))


def level_between_details(planes: np.ndarray) -> float:
    """The level in the quietest 3×3 windows, if no 8×8 window is as quiet. Otherwise infinity.

    Fine print, halftones and sharp spots fill the spectrum, but leave small gaps that show the noise alone.
    """
    small, large = _quietest_level(planes, 3), _quietest_level(planes, 8)
    return small if small < 0.5 * large < math.inf else math.inf


def _quietest_level(planes: np.ndarray, side: int) -> float:
    if min(planes.shape[1:]) < side:
        return math.inf
    windows = complete_windows(planes, (side, side))
    if len(windows):  # Clipping cuts the noise off.
        windows = windows[(windows.min(axis=1) > windows.min()) & (windows.max(axis=1) < windows.max())]
    variances = np.var(windows[np.ptp(windows, axis=1) > 0], axis=1, ddof=1)
    if len(variances) < LEAST_WINDOWS:
        return math.inf
    # What the `RARE` quantile is for noise of level 1, by Wilson and Hilferty's approximation to χ².
    spread = 2 / (9 * (side**2 - 1))
    return math.sqrt(np.quantile(variances, RARE) / (1 - spread - 2.054 * math.sqrt(spread)) ** 3)


def held_out_error(series: np.ndarray) -> float:
    """How well a sample of a (stack, length) array is foretold by samples elsewhere that have like neighbours.

    Nothing can foretell noise, so this bounds its level, even where a signal's spectrum is as flat as that of noise.
    """
    windows = complete_windows(series, (3,), MOST_PREDICTED) if series.shape[1] >= 3 else series[:0]
    windows = np.unique(windows, axis=0)  # A window that was drawn twice would foretell itself.
    if len(windows) < LEAST_WINDOWS:
        return math.inf
    before, sample, after = windows.T
    distances = np.hypot(np.subtract.outer(before, before), np.subtract.outer(after, after))
    np.fill_diagonal(distances, math.inf)
    nearest = np.argpartition(distances, NEIGHBOURS)[:, :NEIGHBOURS]
    return math.sqrt(np.mean((sample - sample[nearest].mean(axis=1)) ** 2) / (1 + 1 / NEIGHBOURS))
