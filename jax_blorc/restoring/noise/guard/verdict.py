"""Check that what was measured behaves as noise does, and fall back to the least that is certain if it does not."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jax_blorc.restoring.noise.curve import Curve
from jax_blorc.restoring.noise.description import Noise, channel_spectra, curve_of
from jax_blorc.restoring.noise.guard import ceiling
from jax_blorc.restoring.noise.guard.doubts import FLOOR, doubt_about
from jax_blorc.restoring.noise.guard.tiles import QuietTiles
from jax_blorc.restoring.noise.mixing import mix_of_related
from jax_blorc.restoring.noise.windows import complete_windows

# Noise is removed at a loss once its variance is overstated twofold, which is this ratio of levels.
TOLERATED = 0.7
SLIGHT = 0.08  # Of the data's standard deviation. Fitted on harm scenes.
FINEST = "the signal reaches the finest detail"

Verdict = tuple[Noise, str | None]  # The noise to remove, and the reason if that is less than was measured.


def guarded(channels: np.ndarray, noise: Noise, as_white: Callable[[], Noise], has_scene: bool) -> Verdict:
    """For a (channels, stack, *signal) array, whose noise `as_white` measures again without correlation.

    Unless it `has_scene`, the data may be noise and nothing else.
    """
    if channels.ndim == 3:
        return _under(channels, noise, np.array(list(map(ceiling.of_series, channels, noise.level))))
    if channels.ndim != 4:
        return noise, None
    if noise.white:
        return _under(channels, noise, np.array(list(map(ceiling.of_image, channels, _curves_of(noise)))))
    doubt = _doubt_about_correlation(channels, noise, has_scene)
    if not doubt:
        return noise, None
    noise = as_white()
    shares = [ceiling.of_image(*own, in_doubt=True) for own in zip(channels, _curves_of(noise), strict=True)]
    # A floor that can be seen is a better reading than the windows give, and may be higher.
    return _scaled(channels, noise, np.array(shares) if doubt == FLOOR else np.minimum(shares, 1)), doubt


def guarded_mosaic(planes: np.ndarray, noise: Noise) -> Verdict:
    """For the white noise of a mosaic's four planes. One sensor made them, so they share a ceiling."""
    share = min(ceiling.of_mosaic(planes, _curves_of(noise)), 1)
    return _scaled(planes, noise, np.full(len(planes), share)), FINEST if share < TOLERATED else None


def is_considerable(channels: np.ndarray, noise: Noise) -> bool:
    """Whether a doubt about this noise deserves a warning. The faint grain of any clean photograph raises one."""
    spreads = [complete_windows(channel, (1,) * (channel.ndim - 1)).std() for channel in channels[noise.level > 0]]
    return bool((noise.level[noise.level > 0] > SLIGHT * np.array(spreads)).any())


def _doubt_about_correlation(channels: np.ndarray, noise: Noise, has_scene: bool) -> str | None:
    """Channels that are denoised together vote."""
    doubts: list[str | None] = []
    for planes, curve, level, spectrum in zip(
        channels, _curves_of(noise), noise.level, channel_spectra(noise), strict=True
    ):
        tiles = QuietTiles.of(planes, curve) if np.ptp(spectrum) else None
        doubts.append(None if tiles is None else doubt_about(tiles, planes, level, has_scene))
    for row in noise.mix:
        found = [doubt for index in np.flatnonzero(row) if (doubt := doubts[index])]
        if 2 * len(found) >= np.count_nonzero(row):
            return found[0]
    return None


def _under(channels: np.ndarray, noise: Noise, shares: np.ndarray) -> Verdict:
    """Lower the level of each channel that has room for only such a share of it, if that would do harm."""
    if (shares >= TOLERATED).all():
        return noise, None
    return _scaled(channels, noise, np.where(shares < TOLERATED, shares, 1)), FINEST


def _scaled(channels: np.ndarray, noise: Noise, shares: np.ndarray) -> Noise:
    """White noise that is independent between the channels, with curves of the same shape."""
    levels, shapes = shares * noise.level, np.sqrt([curve_of(noise, index).variance for index in range(len(shares))])
    mix, spectrum = mix_of_related(channels, levels), np.ones_like(noise.spectrum)
    return dataclasses.replace(noise, level=levels, sigma=levels[:, None] * shapes, mix=mix, spectrum=spectrum)


def _curves_of(noise: Noise) -> list[Curve]:
    return list(map(Curve, noise.intensity, noise.sigma**2))
