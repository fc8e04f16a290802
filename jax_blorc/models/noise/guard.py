"""Check that what was measured behaves as noise does, and fall back to the least that is certain if it does not.

The thresholds lie between simulated scenes that were harmed and real cameras and microscopes; see docs/noise.md.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jax_blorc.models.noise.ceiling import (
    PHOTOGRAPH,
    UNKNOWN_FIELD,
    floor_beneath,
    held_out_error,
    quietest_direction,
    quietest_gaps,
    quietest_mixture,
)
from jax_blorc.models.noise.curve import Curve
from jax_blorc.models.noise.description import Noise, channel_spectra, curve_of
from jax_blorc.models.noise.mixing import mix_of_related
from jax_blorc.models.noise.tiles import QuietTiles
from jax_blorc.models.noise.windows import Windows, complete_windows, quietest

# Noise is removed at a loss once its variance is overstated twofold, which is this ratio of levels.
TOLERATED = 0.7
FLAT = 1.45  # The most by which the power of a white floor differs between bands.
MOST_SKEW = 0.3  # Crowded spots give 0.5, and the photon noise of a wide-field microscope 0.13.
LEAST_TAILS = 2.0
MOST_PEAKINESS = 1.8
MOST_RISE = 1.3  # Of the power, from the lowest band to any other.
MOST_DIRECTION = 16.0  # The power in the strongest direction over that in the weakest.
FEATURELESS = 0.25
LEVELLED = 0.35  # The least power of the second band over that of the first, in a spectrum that has levelled off.
FINEST = "the scene reaches the finest detail"
FLOOR = "white noise lies beneath it"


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
        reason = "its samples follow from their neighbours"
        return (_at_levels(channels, noise, levels), reason) if (levels < noise.level).any() else (noise, None)
    if channels.ndim != 4:
        return noise, None
    doubt = None if noise.white else _against_correlation(channels, noise, _tiles_of(channels, noise), has_scene)
    noise = as_white() if doubt else noise
    if not noise.white:
        return noise, None
    ceilings = noise.level * [_ceiling(*own, bool(doubt)) for own in zip(channels, _curves_of(noise), strict=True)]
    if doubt:
        return _at_levels(channels, noise, ceilings if doubt == FLOOR else np.minimum(ceilings, noise.level)), doubt
    is_high = ceilings < TOLERATED * noise.level
    if not is_high.any():
        return noise, None
    return _at_levels(channels, noise, np.where(is_high, ceilings, noise.level)), FINEST


def guarded_mosaic(planes: np.ndarray, noise: Noise) -> tuple[Noise, str | None]:
    """As `guarded`, for the white noise of a mosaic's four planes. One sensor made them, so they share a ceiling."""
    curves = _curves_of(noise)
    share = quietest_mixture(planes, curves)
    for plane, curve in zip(planes, curves, strict=True):
        share = min(share, quietest_gaps(plane, curve), _ceiling(plane, curve, _fall_in_windows(plane) > FLAT))
    return _at_levels(planes, noise, min(share, 1) * noise.level), FINEST if share < TOLERATED else None


def _curves_of(noise: Noise) -> list[Curve]:
    return list(map(Curve, noise.intensity, noise.sigma**2))


def _tiles_of(channels: np.ndarray, noise: Noise) -> list[QuietTiles | None]:
    return list(map(QuietTiles.of, channels, _curves_of(noise)))


def _ceiling(planes: np.ndarray, curve: Curve, in_doubt: bool) -> float:
    """The most noise that one channel has room for, over what was measured."""
    tiles = QuietTiles.of(planes, curve)
    if tiles is None:
        return 1.0
    ceiling = quietest_direction(tiles)
    # Small windows may find blank places between objects where no tile does. Those show the noise itself.
    is_unknown = in_doubt or tiles.unevenness < FEATURELESS
    if is_unknown or _fall_in_windows(planes) > FLAT:
        is_unknown = is_unknown or abs(tiles.skew()) > MOST_SKEW
        ceiling = min(ceiling, floor_beneath(tiles, UNKNOWN_FIELD if is_unknown else PHOTOGRAPH))
    # Single photons leave gaps too, but their spectrum is flat.
    if tiles.band(0.55, 0.75).power > FLAT * tiles.band(1.12, 2).power:
        ceiling = min(ceiling, quietest_gaps(planes, curve))
    return ceiling


def _fall_in_windows(planes: np.ndarray) -> float:
    """The power of the high band over that of the top one, in the quietest windows."""
    windows = Windows.of(planes)
    energies = windows.energies()[windows.usable]
    high, top = energies[quietest(energies[:, :2].sum(axis=1), 0.1), 2:].sum(axis=0)
    return high / top if top else 1.0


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
    if max(highest) < FLAT * highest[-1] and level * math.sqrt(highest[-1]) > 0.38 * _step_of(planes):
        return FLOOR
    if abs(tiles.skew()) > MOST_SKEW:
        return "it is lopsided, as spots are"
    directions = [band.power for band in tiles.sectors(0.25, 0.6)]
    if (
        tiles.tails() < LEAST_TAILS
        or tiles.peakiness() > MOST_PEAKINESS
        or max(tiles.band(low, low + 0.15).power for low in (0.3, 0.45, 0.6)) > MOST_RISE * tiles.band(0.12, 0.25).power
        or max(directions) > MOST_DIRECTION * min(directions)
    ):
        return "it forms a pattern"
    return None


def _is_all(tiles: QuietTiles, planes: np.ndarray, level: float) -> str | None:
    """Nothing tells a random field, such as a rough surface, from noise on a blank."""
    keeps_rising = tiles.band(0.3, 0.45).power < LEVELLED * tiles.band(0.12, 0.25).power
    most = 0.8 if tiles.unevenness >= FEATURELESS else 0.45 if keeps_rising else 0.7  # Of the standard deviation.
    return "the image holds little else" if level > most * complete_windows(planes, (1, 1)).std() else None


def _step_of(planes: np.ndarray) -> float:
    """To which the values were rounded."""
    return float(np.diff(np.unique(complete_windows(planes, (1, 1)))).min(initial=math.inf))


def _at_levels(channels: np.ndarray, noise: Noise, levels: np.ndarray) -> Noise:
    """White noise that is independent between the channels, with curves of the same shape."""
    shapes = np.sqrt([curve_of(noise, index).variance for index in range(len(levels))])
    mix, spectrum = mix_of_related(channels, levels), np.ones_like(noise.spectrum)
    return dataclasses.replace(noise, level=levels, sigma=levels[:, None] * shapes, mix=mix, spectrum=spectrum)
