"""Check that what was measured behaves as noise does, and fall back to the least that is certain if it does not.

The thresholds lie between simulated scenes that were harmed and real cameras and microscopes; see docs/noise.md.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jax_blorc.models.noise.ceiling import held_out_error, level_between_details, spectral_ceiling
from jax_blorc.models.noise.curve import Curve
from jax_blorc.models.noise.description import Noise, channel_spectra, curve_of
from jax_blorc.models.noise.mixing import mix_of_related
from jax_blorc.models.noise.tiles import QuietTiles
from jax_blorc.models.noise.windows import complete_windows

# Noise is removed at a loss once its variance is overstated twofold, which is this ratio of levels.
TOLERATED = 0.7
FLAT = 1.45  # The most by which the power of a white floor differs between bands.
MOST_SKEW = 0.3  # From quantiles. Crowded spots give 0.5, and the photon noise of a wide-field microscope 0.13.
LEAST_TAILS = 2.0  # The range of 90% of the samples over that of half. Normal noise gives 2.44, and two tones 1.
MOST_PEAKINESS = 1.8
MOST_RISE = 1.3  # Of the power, from the lowest band to any other.
MOST_DIRECTION = 16.0  # The power in the strongest direction over that in the weakest.
FEATURELESS = 0.25
MOST_SHARE, MOST_SHARE_IF_FEATURELESS = 0.8, 0.45  # Of the image's standard deviation.


def guarded(
    channels: np.ndarray, noise: Noise, as_white: Callable[[], Noise], has_scene: bool
) -> tuple[Noise, str | None]:
    """The noise to remove from a (channels, stack, *signal) array, and the reason if that is less than `noise`.

    `as_white` measures again without correlation. Unless it `has_scene`, the data may be noise and nothing else.
    """
    if channels.ndim == 3:
        # The error holds the noise of the neighbours too, so the true level lies well below it.
        errors = np.array([held_out_error(channel) for channel in channels])
        levels = np.where(errors < TOLERATED * noise.level, errors / 3, noise.level)
        return _lowered(channels, noise, levels, "its samples follow from their neighbours")
    if channels.ndim != 4:
        return noise, None
    tiles = _tiles_of(channels, noise)
    reason = None if noise.white else _against_correlation(channels, noise, tiles, has_scene)
    if reason:
        noise = as_white()
        tiles = _tiles_of(channels, noise)
    if not noise.white:
        return noise, None
    ceilings = noise.level * [1 if own is None else spectral_ceiling(own) for own in tiles]
    ceilings = np.minimum(ceilings, [level_between_details(channel) for channel in channels])
    levels = np.where(ceilings < (0.9 if reason else TOLERATED) * noise.level, ceilings, noise.level)
    noise, lowered = _lowered(channels, noise, levels, "the scene reaches the finest detail")
    return noise, reason or lowered


def _tiles_of(channels: np.ndarray, noise: Noise) -> list[QuietTiles | None]:
    curves = [Curve(noise.intensity[index], noise.sigma[index] ** 2) for index in range(len(channels))]
    return [
        QuietTiles.of(channel, curve) if curve.variance.any() else None
        for channel, curve in zip(channels, curves, strict=True)
    ]


def _against_correlation(
    channels: np.ndarray, noise: Noise, tiles: list[QuietTiles | None], has_scene: bool
) -> str | None:
    """Why the correlated part may be the scene. Channels that are denoised together vote."""
    is_correlated = np.ptp(channel_spectra(noise), axis=1) > 0
    reasons = [
        own and correlated and (_unlike_noise(own, channel, level) or (has_scene and _is_all(own, channel, level)))
        for own, correlated, channel, level in zip(tiles, is_correlated, channels, noise.level, strict=True)
    ]
    for row in noise.mix:
        found = [reason for index in np.flatnonzero(row) if (reason := reasons[index])]
        if 2 * len(found) >= np.count_nonzero(row):
            return found[0]
    return None


def _unlike_noise(tiles: QuietTiles, planes: np.ndarray, level: float) -> str | None:
    """Noise that a sensor or its software has blurred is symmetric, and has a smooth, round, falling spectrum."""
    highest = [tiles.band(*edges).power for edges in ((0.9, 1.05), (1.05, 1.2), (1.2, 2))]
    # Optics pass nothing at these frequencies, but a sensor's noise fills them evenly. So does rounding.
    if max(highest) < FLAT * highest[-1] and level * math.sqrt(highest[-1]) > 0.7 * _step_of(planes):
        return "white noise lies beneath it"
    lowest, lower, middle, upper, top = np.quantile(tiles.detail, (0.05, 0.25, 0.5, 0.75, 0.95))
    if abs(top + lowest - 2 * middle) > MOST_SKEW * (top - lowest):
        return "it is lopsided, as spots are"
    directions = [band.power for band in tiles.sectors()]
    if (
        top - lowest < LEAST_TAILS * (upper - lower)
        or tiles.peakiness() > MOST_PEAKINESS
        or max(tiles.band(low, low + 0.15).power for low in (0.3, 0.45, 0.6)) > MOST_RISE * tiles.band(0.12, 0.25).power
        or max(directions) > MOST_DIRECTION * min(directions)
    ):
        return "it forms a pattern"
    return None


def _is_all(tiles: QuietTiles, planes: np.ndarray, level: float) -> str | None:
    most = MOST_SHARE_IF_FEATURELESS if tiles.unevenness < FEATURELESS else MOST_SHARE
    return "the image holds little else" if level > most * complete_windows(planes, (1, 1)).std() else None


def _step_of(planes: np.ndarray) -> float:
    """To which the values were rounded."""
    return float(np.diff(np.unique(complete_windows(planes, (1, 1)))).min(initial=math.inf))


def _lowered(channels: np.ndarray, noise: Noise, levels: np.ndarray, reason: str) -> tuple[Noise, str | None]:
    if (levels >= noise.level).all():
        return noise, None
    shapes = np.sqrt([curve_of(noise, index).variance for index in range(len(levels))])
    mix, spectrum = mix_of_related(channels, levels), np.ones_like(noise.spectrum)
    return dataclasses.replace(noise, level=levels, sigma=levels[:, None] * shapes, mix=mix, spectrum=spectrum), reason
