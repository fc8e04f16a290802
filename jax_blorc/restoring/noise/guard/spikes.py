"""Images without their spikes: flashes, sharp spots and hot pixels. The noise is measured on those.

A spike raises both the mean and the variance of its window, which would read as noise that rises with the intensity.
"""

from typing import NamedTuple

import numpy as np

from jax_blorc.numerics.arrays import Shape
from jax_blorc.restoring.noise.differences import robust_spread

SIDE = 8  # Of the blocks that give the local spread.
BULK, BULK_OF_NORMAL = 0.75, 1.1503  # The quantile of a block's deviations that is read, and its value for N(0, 1).
CROWDED = 2.2  # In median deviations: the most that a block's spread can be, however many spikes it has.
SPIKE = 4.0  # In local spreads. Fitted on simulated noise.
SHARP = 0.75  # The share of a spike's height that lies above its neighbours. A blurred spot has less.
EROSIONS = 4  # Each takes the rim off a spike of several samples.
PART = 2**14  # Blocks that are sorted at once.

PHOTONS = 6.0  # So many may fall on one sample of a dark area by chance. Fitted on simulated noise.
EXTREME_SHARE, FEWEST_EXTREME = 0.03, 4  # Of the blocks: the darkest and the brightest, which give the gain.
COMMON = 0.03  # The share of the samples from which spikes may be the photons of a dim scene.
LEAST_CORRELATION = 0.15  # Of the numbers of photons in neighbouring blocks. Fitted on simulated noise.
# Amplified photons: the lower quartile of their heights in local spreads, and the top decile over the median.
FAINT, UNEQUAL = 10.0, 1.4  # Fitted on simulated noise.


class Suspects(NamedTuple):
    """Samples that lie far from the median of their block."""

    places: np.ndarray  # (suspects, 3)
    deviations: np.ndarray
    spreads: np.ndarray  # Of their blocks.


def without_spikes(channels: np.ndarray) -> np.ndarray:
    """For a (channels, stack, *signal) array. A spike becomes the median of its neighbours. Series stay as they are."""
    if channels.ndim < 4 or min(channels.shape[-2:]) < SIDE:
        return channels
    cleaned = channels.copy()
    for own in cleaned:
        _remove_spikes(own.reshape(-1, *own.shape[-2:]))
    return cleaned


def _remove_spikes(frames: np.ndarray) -> None:
    grid = _corners(frames.shape)
    corners = grid.reshape(-1, 3)
    medians, found = zip(
        *(_read(frames, own) for own in np.array_split(corners, len(corners) // PART + 1)), strict=True
    )
    suspects = Suspects(*map(np.concatenate, zip(*found, strict=True)))
    values = frames[tuple(suspects.places.T)].astype(float)
    _erode(frames, suspects)
    heights = np.abs(values - frames[tuple(suspects.places.T)])
    if not heights.any():
        return
    places, spreads, values, heights = (
        own[heights > 0] for own in (suspects.places, suspects.spreads, values, heights)
    )
    # Single photons in the dark are spikes too, but they are the noise.
    is_dim = len(places) > COMMON * frames.size and (_are_amplified(heights, spreads) or _cluster(places, grid.shape))
    is_photon = heights < PHOTONS * (np.median(heights) if is_dim else _gain(frames, corners, np.concatenate(medians)))
    frames[tuple(places[is_photon].T)] = values[is_photon]


def _corners(shape: Shape) -> np.ndarray:
    """(frames, rows, columns, 3). The last block of a row or column overlaps the one before."""
    starts = (np.minimum(np.arange(0, size, SIDE), size - SIDE) for size in shape[1:])
    return np.stack(np.meshgrid(np.arange(shape[0]), *starts, indexing="ij"), axis=-1)


def _blocks(frames: np.ndarray, corners: np.ndarray) -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(frames, (SIDE, SIDE), (1, 2))[tuple(corners.T)].astype(float)


def _read(frames: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, Suspects]:
    """The medians of these blocks, and their suspects."""
    blocks = _blocks(frames, corners).reshape(len(corners), -1)
    medians = _quantiles(blocks, 0.5)
    deviations = blocks - medians[:, None]
    sizes = np.abs(deviations)
    usual, spreads = _quantiles(sizes, 0.5), _quantiles(sizes, BULK) / BULK_OF_NORMAL
    spreads = np.where(usual > 0, np.minimum(spreads, CROWDED * usual), spreads)
    # Clipping and sparse counts leave many samples equal. The usual deviation of the others then stands for the spread.
    ends = (extreme.reduce(blocks, axis=1, keepdims=True) for extreme in (np.fmin, np.fmax))
    is_tied = np.any([spreads == 0, *(np.mean(blocks == end, axis=1) > 1 - BULK for end in ends)], axis=0)
    others = sizes[is_tied[:, None] & (sizes > 0)]
    spreads[is_tied] = np.maximum(spreads[is_tied], np.median(others) if len(others) else np.inf)
    block, sample = np.nonzero(sizes > SPIKE * spreads[:, None])
    places = corners[block] + np.column_stack(np.unravel_index(sample, (1, SIDE, SIDE)))
    return medians, Suspects(places, deviations[block, sample], spreads[block])


def _quantiles(rows: np.ndarray, share: float) -> np.ndarray:
    """Of the samples of each row that are not NaN, which sort last."""
    ranks = (share * np.sum(~np.isnan(rows), axis=1)).astype(int)
    return np.sort(rows, axis=1)[np.arange(len(rows)), ranks]


def _erode(frames: np.ndarray, suspects: Suspects) -> None:
    """An edge or a blurred spot stands out from its block too, but not from its neighbours."""
    places, signs = suspects.places, np.sign(suspects.deviations)
    limits = np.maximum(SPIKE * suspects.spreads, SHARP * np.abs(suspects.deviations))
    for _ in range(EROSIONS):
        fills = signs * _quantiles(signs[:, None] * _neighbours(frames, places), 0.5)
        is_spike = signs * (frames[tuple(places.T)] - fills) > limits
        frames[tuple(places[is_spike].T)] = fills[is_spike]
        places, signs, limits = (own[~is_spike] for own in (places, signs, limits))


def _neighbours(frames: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(places, 8), mirrored at the edges."""
    steps, last = np.delete(np.indices((3, 3)).reshape(2, 1, -1) - 1, 4, axis=2), np.array(frames.shape[1:]) - 1
    rows, columns = last[:, None, None] - np.abs(last[:, None, None] - np.abs(places.T[1:, :, None] + steps))
    return frames[places[:, :1], rows, columns]


def _are_amplified(heights: np.ndarray, spreads: np.ndarray) -> bool:
    """Whether the heights reach down into the noise and have a long tail, as those from a photomultiplier do."""
    return bool(
        np.quantile(heights / spreads, 0.25) < FAINT and np.quantile(heights, 0.9) > UNEQUAL * np.median(heights)
    )


def _cluster(places: np.ndarray, grid: Shape) -> bool:
    """Whether neighbouring blocks have like numbers of spikes, so that their rate shows a scene."""
    counts = np.zeros(grid[:-1])
    np.add.at(counts, tuple((places // (1, SIDE, SIDE)).T), 1)
    excess = counts - counts.mean(axis=(1, 2), keepdims=True)
    products = np.concatenate([excess[:, 1:] * excess[:, :-1], excess[..., 1:] * excess[..., :-1]], axis=None)
    return bool(products.sum() > max(LEAST_CORRELATION * len(products), 3 * len(products) ** 0.5) * excess.var())


def _gain(frames: np.ndarray, corners: np.ndarray, medians: np.ndarray) -> float:
    """The height of one photon: the rise of the noise's variance with the intensity, from dark blocks to bright."""
    order = np.argsort(medians)
    order = order[medians[order] < np.fmax.reduce(frames, None)]  # Saturation cuts the noise off.
    if not len(order):
        return 0.0
    count = min(max(int(EXTREME_SHARE * len(order)), FEWEST_EXTREME), PART)
    dark, bright = (_blocks(frames, corners[own]) for own in (order[:count], order[-count:]))
    bends = (np.diff(np.diff(own, 2, axis=1), axis=2) / np.sqrt(12) for own in (dark, bright))
    low, high = (robust_spread(own[~np.isnan(own)]) for own in bends)
    # A range of intensity that the noise alone could give shows no slope.
    return (high**2 - low**2) / max(np.nanmean(bright) - np.nanmean(dark), 2 * high) if high else 0.0
