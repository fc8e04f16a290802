"""The most white noise that the data has room for. A scene can only add to noise, so the lowest reading counts."""

import math

import numpy as np

from jax_blorc.models.noise.curve import Curve
from jax_blorc.models.noise.tiles import QuietTiles
from jax_blorc.models.noise.windows import complete_windows, quietest, sample_windows

# The most of a scene's power that is left from one band to the next, which lies 1.35 times higher. A lens lets that
# of a photograph fall quickly. Of an unknown field, no more can be assumed than a power law of 2.3.
PHOTOGRAPH, UNKNOWN_FIELD = 1 / 3, 1 / 2
BLOCK, MOST_BLOCKS = 12, 1000
LEAST_IN_BLOCK = 0.2  # The median of the least variance of a block's 3×3 windows, for normal noise of level 1.
MIXTURE_SIDE = 16
LEAST_WINDOWS = 500
NEIGHBOURS = 3
MOST_PREDICTED = 1000


def quietest_direction(tiles: QuietTiles) -> float:
    """Over the measured level. Stripes and other patterns leave most directions to the noise."""
    return math.sqrt(min(band.power * math.exp(1.5 * band.error) for band in tiles.sectors(0.6, 2)))


def floor_beneath(tiles: QuietTiles, most_left: float) -> float:
    """Over the measured level: that towards which the spectrum is falling, or 0 if it is too far below to tell."""
    middle, high, top = tiles.band(0.55, 0.75), tiles.band(0.8, 1.0), tiles.band(1.12, 2)
    # The scene's share falls by about the same ratio from band to band, and so do the differences between bands.
    last_fall = max(high.power - top.power * math.exp(math.hypot(high.error, top.error)), 0)
    ratio = min(2 * last_fall / max(middle.power - high.power, 1e-30), most_left)
    scene = last_fall * ratio / (1 - ratio)
    return math.sqrt(top.power * math.exp(top.error) - scene) if scene <= (1.5 - 2 * most_left) * top.power else 0.0


def quietest_gaps(planes: np.ndarray, curve: Curve) -> float:
    """Over the measured level: that of the quietest 3×3 window in a typical block, if it is far lower.

    Fine print, halftones and sharp spots fill the spectrum, but leave small gaps that show the noise alone.
    """
    blocks = complete_windows(planes, (BLOCK, BLOCK), MOST_BLOCKS)
    if len(blocks):  # Clipping cuts the noise off.
        blocks = blocks[(blocks.min(axis=1) > blocks.min()) & (blocks.max(axis=1) < blocks.max())]
    windows = np.lib.stride_tricks.sliding_window_view(blocks.reshape(-1, BLOCK, BLOCK), (3, 3), (1, 2))
    variances = windows.var(axis=(3, 4), ddof=1) / np.maximum(curve.at(windows.mean(axis=(3, 4))), 1e-300)
    # Coarse rounding makes windows constant by chance.
    least = np.where(np.ptp(windows, axis=(3, 4)) > 0, variances, np.inf).min(axis=(1, 2))
    level = math.sqrt(np.median(least) / LEAST_IN_BLOCK) if len(least) >= MOST_BLOCKS / 4 else math.inf
    return level if level < 0.6 else math.inf


def quietest_mixture(channels: np.ndarray, curves: list[Curve]) -> float:
    """Over the measured level: that in the mix of a mosaic's planes which cancels the scene best, at each frequency.

    Each plane alone has too few samples for the scene's detail, which folds back and passes for noise.
    """
    side, taper = MIXTURE_SIDE, np.outer(*[np.hanning(MIXTURE_SIDE + 2)[1:-1]] * 2)
    tiles = np.array([sample_windows(channel, (side, side), MOST_BLOCKS) for channel in channels])
    sampled, tiles = tiles.shape[1], tiles[:, np.ptp(tiles, axis=2).min(axis=0) > 0]  # Neither blank nor with gaps.
    means = tiles.mean(axis=2, keepdims=True)
    levels = np.sqrt([curve.at(own) for curve, own in zip(curves, means, strict=True)])
    if not levels.all() or tiles.shape[1] < sampled / 4:
        return math.inf
    tiles = (tiles - means) / levels
    tiles = tiles[:, quietest(np.sum(tiles**2, axis=(0, 2)), 0.5)].reshape(len(channels), -1, side, side)
    axis = np.fft.fftshift(np.fft.fftfreq(side))
    down, across = np.meshgrid(axis, axis, indexing="ij")
    # Each plane lies half a sample from the next. With that undone, neighbouring frequencies can be pooled.
    shifts = np.array([np.exp(-1j * np.pi * (row * down + column * across)) for row, column in np.ndindex(2, 2)])
    spectra = np.fft.fftshift(np.fft.fft2(tiles * taper[None, None]), (2, 3)) * shifts[:, None] / np.linalg.norm(taper)
    products = np.einsum("anyx,bnyx->yxab", spectra, spectra.conj()) / tiles.shape[1]
    products = np.lib.stride_tricks.sliding_window_view(products, (3, 3), (0, 1)).mean(axis=(4, 5))
    # By Marchenko and Pastur's law, the least eigenvalue of so many draws of noise lies well below its variance.
    draws = 9 * min(tiles.shape[1] / 3, channels[0].size / side**2 * tiles.shape[1] / sampled)
    least = np.linalg.eigvalsh(products)[..., 0] / (1 - min(math.sqrt(len(channels) / draws), 0.7)) ** 2
    frequency = 2 * np.hypot(down, across)[1:-1, 1:-1]
    # The difference of the greens shows the mosaic's finest detail at low frequencies, and coarser detail at high ones.
    finest, coarser = np.median(least[(frequency > 0.2) & (frequency < 0.5)]), np.median(least[frequency > 0.9])
    scene = 2 * max(coarser - finest * (1 + 1 / math.sqrt(draws)), 0)
    return math.sqrt(min(finest, coarser) - scene) if scene < finest / 2 else 0.0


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
