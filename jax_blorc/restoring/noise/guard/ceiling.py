"""The most white noise that data has room for, as a share of the level that was measured.

A signal can only add to noise, so each reading here is a bound, and the lowest counts.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jax_blorc.restoring.noise.curve import Curve
from jax_blorc.restoring.noise.guard.rough import certain_level
from jax_blorc.restoring.noise.guard.tiles import FEATURELESS, FLAT, LOPSIDED, QuietTiles
from jax_blorc.restoring.noise.windows import Windows, complete_windows, quietest, sample_windows

# The most of a scene's power that is left from one band to the next, which lies 1.35 times higher. A lens lets that
# of a photograph fall quickly. Of an unknown field, no more can be assumed than a power law of 2.3.
PHOTOGRAPH, UNKNOWN_FIELD = 0.27, 0.5  # Fitted on harm scenes.
# Of the top band. With more, the floor is anyone's guess.
MOST_SCENE = {PHOTOGRAPH: 0.85, UNKNOWN_FIELD: 0.5}  # Fitted on harm scenes.
MIDDLE, HIGH, TOP = (0.55, 0.75), (0.8, 1.0), (1.12, 2.0)  # Those bands.
LEAST_PIXELS = 48**2  # In fewer, chance alone gives low readings.
MOST_SAMPLED = 1000  # Blocks. They bound the time.
BLOCK = 12  # Its side. `LEAST_IN_BLOCK` holds for this one.
LEAST_IN_BLOCK = 0.2  # The median of the least variance of a block's 3×3 windows, for normal noise of level 1.
MIXTURE_SIDE = 16  # Of the tiles whose spectra are compared.
SEGMENT, BANDS = 128, 8  # Of the spectrum of a series.
MOST_FORETOLD, NEIGHBOURS = 600, 3  # The windows that bound the time, and how many foretell each.


def of_image(planes: np.ndarray, curve: Curve, in_doubt: bool = False) -> float:
    """For a (stack, height, width) array. `in_doubt`, a scene is known to fill it."""
    tiles = QuietTiles.of(planes, curve)
    if tiles is None or (planes.size < LEAST_PIXELS and not in_doubt):
        return 1.0
    bounds = [_quietest_direction(tiles)]
    if in_doubt or tiles.unevenness < FEATURELESS:
        bounds.append(_floor_beneath(tiles, UNKNOWN_FIELD, must_level_off=in_doubt))
    elif tiles.band(*TOP).power < 1.2 or _fall_in_windows(planes) > FLAT:
        # Otherwise the level was read in blank places that are too small for a tile, and show the noise itself.
        bounds.append(_floor_beneath(tiles, UNKNOWN_FIELD if abs(tiles.skew()) > LOPSIDED else PHOTOGRAPH))
    if tiles.band(*MIDDLE).power > FLAT * tiles.band(*TOP).power:  # Single photons leave gaps too, but are white.
        bounds.append(_quietest_gaps(planes, curve))
    return min(bounds)


def of_mosaic(planes: np.ndarray, curves: list[Curve]) -> float:
    """Each of its four planes has too few samples for the scene's detail, which folds back and passes for noise."""
    bounds = [_quietest_mixture(planes, curves)]
    for plane, curve in zip(planes, curves, strict=True):
        bounds += [of_image(plane, curve), _quietest_gaps(plane, curve)]
        if tiles := QuietTiles.of(plane, curve):
            middle, top = tiles.band(*MIDDLE).power, tiles.band(*TOP)
            upper = top.power * math.exp(top.error)
            bounds.append(math.sqrt(max(upper - (middle - upper) / 2, 0)))  # Folded, a third of the scene is left.
    return min(bounds)


def of_series(series: np.ndarray, level: float) -> float:
    """For a (stack, length) array."""
    if not level:
        return 1.0
    # Removing up to twice the true variance does no harm.
    harmless = math.sqrt(2) * certain_level(series) / level
    if series.shape[1] < SEGMENT or series.size < 4 * SEGMENT:
        return harmless
    # That error holds the noise of the neighbours too, so the true level lies well below it.
    error = _held_out_error(series) / level
    return min(harmless, _quietest_band(series) / level, error / 3 if error < 0.8 else math.inf)


def _quietest_direction(tiles: QuietTiles) -> float:
    """Stripes and other patterns leave most directions to the noise. If they leave few, they may reach those too."""
    powers = [band.power * math.exp(1.5 * band.error) for band in tiles.sectors(0.6, 2)]
    return math.sqrt(min(powers)) / (2 if np.median(powers) > 3 * min(powers) else 1)


def _floor_beneath(tiles: QuietTiles, most_left: float, must_level_off: bool = False) -> float:
    """The level towards which the spectrum is falling, or 0 if that is too far below to tell."""
    middle, high, top = tiles.band(*MIDDLE), tiles.band(*HIGH), tiles.band(*TOP)
    # The scene's share falls by about the same ratio from band to band, and so do the differences between bands.
    last_fall = max(high.power - top.power * math.exp(math.hypot(high.error, top.error)), 0)
    ratio = min(2 * last_fall / max(middle.power - high.power, 1e-30), most_left)
    scene = last_fall * ratio / (1 - ratio)
    most_scene = 0.2 if must_level_off and ratio == most_left else MOST_SCENE[most_left]
    return math.sqrt(top.power * math.exp(top.error) - scene) if scene <= most_scene * top.power else 0.0


def _fall_in_windows(planes: np.ndarray) -> float:
    """The power of the high band over that of the top one, in the quietest windows."""
    windows = Windows.of(planes)
    energies = windows.energies()[windows.usable]
    high, top = energies[quietest(energies[:, :2].sum(axis=1), 0.1), 2:].sum(axis=0)
    return high / top if top else 1.0


def _quietest_gaps(planes: np.ndarray, curve: Curve) -> float:
    """Fine print and halftones fill the spectrum, but in most blocks they leave a 3×3 gap that shows the noise."""
    blocks = complete_windows(planes, (BLOCK, BLOCK), MOST_SAMPLED)
    if len(blocks):  # Clipping cuts the noise off.
        blocks = blocks[(blocks.min(axis=1) > blocks.min()) & (blocks.max(axis=1) < blocks.max())]
    if len(blocks) < MOST_SAMPLED / 4 or not curve.variance.all():
        return math.inf
    windows = sliding_window_view(blocks.reshape(-1, BLOCK, BLOCK), (3, 3), (1, 2))
    variances = windows.var(axis=(3, 4), ddof=1) / curve.at(windows.mean(axis=(3, 4)))
    # Coarse rounding makes windows constant by chance.
    least = np.where(np.ptp(windows, axis=(3, 4)) > 0, variances, np.inf).min(axis=(1, 2))
    share = math.sqrt(np.median(least) / LEAST_IN_BLOCK)
    return share if share < 0.6 else math.inf  # Noise with heavy tails reads somewhat low.


def _quietest_mixture(planes: np.ndarray, curves: list[Curve]) -> float:
    """At each frequency, the mix of the four planes that cancels the scene best: the least eigenvalue."""
    side, taper = MIXTURE_SIDE, np.outer(*[np.hanning(MIXTURE_SIDE + 2)[1:-1]] * 2)
    tiles = np.array([sample_windows(plane, (side, side), MOST_SAMPLED) for plane in planes])
    sampled, tiles = tiles.shape[1], tiles[:, np.ptp(tiles, axis=2).min(axis=0) > 0]  # Neither blank nor with gaps.
    means = tiles.mean(axis=2, keepdims=True)
    levels = np.sqrt([curve.at(own) for curve, own in zip(curves, means, strict=True)])
    if not levels.all() or tiles.shape[1] < sampled / 4:
        return math.inf
    tiles = (tiles - means) / levels
    tiles = tiles[:, quietest(np.sum(tiles**2, axis=(0, 2)), 0.5)].reshape(len(planes), -1, side, side)

    # Each plane lies half a sample from the next. With that undone, neighbouring frequencies can be pooled.
    down, across = np.meshgrid(*[np.fft.fftshift(np.fft.fftfreq(side))] * 2, indexing="ij")
    shifts = np.array([np.exp(-1j * np.pi * (row * down + column * across)) for row, column in np.ndindex(2, 2)])
    spectra = np.fft.fftshift(np.fft.fft2(tiles * taper), (2, 3)) * shifts[:, None] / np.linalg.norm(taper)
    products = np.einsum("anyx,bnyx->yxab", spectra, spectra.conj()) / tiles.shape[1]
    products = sliding_window_view(products, (3, 3), (0, 1)).mean(axis=(4, 5))
    # By Marchenko and Pastur's law, the least eigenvalue of so many draws of noise lies well below its variance.
    draws = 9 * min(tiles.shape[1] / 3, planes[0].size / side**2 * tiles.shape[1] / sampled)
    least = np.linalg.eigvalsh(products)[..., 0] / (1 - min(math.sqrt(len(planes) / draws), 0.7)) ** 2

    # The difference of the greens shows the mosaic's finest detail at low frequencies, and coarser detail at high ones.
    frequency = 2 * np.hypot(down, across)[1:-1, 1:-1]
    finest, coarser = np.median(least[(frequency > 0.2) & (frequency < 0.5)]), np.median(least[frequency > 0.9])
    scene = 2 * max(coarser - finest * (1 + 1 / math.sqrt(draws)), 0)
    return math.sqrt(max(min(finest, coarser) - scene, 0)) if scene < finest / 2 else 0.0


def _quietest_band(series: np.ndarray) -> float:
    """In the series' units. A mean over segments gives the mean variance of noise that follows the intensity."""
    segments, taper = complete_windows(series, (SEGMENT,), MOST_SAMPLED), np.hanning(SEGMENT + 2)[1:-1]
    sampled = min(len(series) * (series.shape[1] - SEGMENT + 1), MOST_SAMPLED)
    segments = segments[np.ptp(segments, axis=1) > 0]
    if len(segments) < sampled / 2:
        return math.inf
    amplitudes = np.abs(np.fft.rfft((segments - segments.mean(axis=1, keepdims=True)) * taper)[:, 1:])
    power = np.mean(amplitudes**2, axis=0).reshape(BANDS, -1).mean(axis=1) / np.sum(taper**2)
    chance = math.exp(4 * math.sqrt(2 * BANDS / series.size))
    still_falls = power[-3] > power[-2] > chance**2 * power[-1]  # Then the floor lies somewhere below.
    return math.sqrt(min(power.min() * chance, power[-1] / 4 if still_falls else math.inf))


def _held_out_error(series: np.ndarray) -> float:
    """How well a sample is foretold by samples elsewhere that have like neighbours, in the series' units.

    Nothing can foretell noise, so this bounds its level, even where a signal's spectrum is as flat as that of noise.
    """
    windows = np.unique(complete_windows(series, (3,), MOST_FORETOLD), axis=0)  # A copy would foretell itself.
    if len(windows) < MOST_FORETOLD / 2:
        return math.inf
    before, sample, after = windows.T
    distances = np.abs(np.subtract.outer(before, before)) + np.abs(np.subtract.outer(after, after))
    np.fill_diagonal(distances, math.inf)
    nearest = np.argpartition(distances, NEIGHBOURS)[:, :NEIGHBOURS]
    return math.sqrt(np.mean((sample - sample[nearest].mean(axis=1)) ** 2) / (1 + 1 / NEIGHBOURS))
