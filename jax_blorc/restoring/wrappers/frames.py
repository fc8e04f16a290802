"""A volume as a stack of frames. Its noise, gaps and colours are handled as those of images are."""

from collections.abc import Iterable, Iterator

import numpy as np

from jax_blorc.restoring.components import Restored, Restorer, Sigma
from jax_blorc.restoring.noise.description import Noise, curve_of
from jax_blorc.restoring.noise.guard.spikes import without_spikes
from jax_blorc.restoring.noise.white import white_level
from jax_blorc.restoring.stacks.gaps import bridged
from jax_blorc.restoring.stacks.resampling import blurred

FEWEST_FRAMES, MOST_PAIRS, LONGEST_SIDE = 4, 12, 256
FINE, COARSE = 1.5, 5.0  # The widths of two blurs. Between them lies neither the noise nor the lighting.
ALIKE = 0.4  # The correlation of neighbouring frames in that band.
UNLIKE = 3.0  # A ratio of two frames' noise, beyond which they are treated apart.
UNEVEN, LEAST_SAMPLES = 1.6, 1024  # The ratio of two frames' noise that texture does not explain, if they are so large.


def as_frames(restored: Restorer, channels: np.ndarray, sigma: Sigma | None) -> Iterator[Restored]:
    """For a (channels, 1, frames, height, width) array. A frame that is missing is passed over, and then bridged."""
    frames = channels[:, 0]
    is_empty = np.isnan(frames).all(axis=(2, 3))
    kept = ~is_empty.all(axis=0) if is_empty.any() else slice(None)
    if is_empty[:, kept].any():  # In some channels alone.
        frames = np.where(is_empty[..., None, None], bridged(frames, np.isnan(frames)), frames)
    if isinstance(sigma, np.ndarray):
        sigma = np.broadcast_to(sigma[:, 0], (*frames.shape[:2], *sigma.shape[-2:]))[:, kept]
    sigma = _unlike_levels(frames[:, kept]) if sigma is None else sigma
    for own, x in zip(frames, _in_runs(restored, frames[:, kept], sigma), strict=True):
        if is_empty.any():
            whole = own.astype(float)
            whole[kept] = own[kept] if x is None else x
            x = bridged(whole[None], np.isnan(whole[None]))[0]
        yield None if x is None else x[None]


def _in_runs(restored: Restorer, frames: np.ndarray, sigma: Sigma | None) -> Iterable[Restored]:
    """A quiet frame would take on the noise of a far noisier neighbour, so the stack is cut between them."""
    if not isinstance(sigma, np.ndarray):
        return restored(frames, sigma)
    levels = np.nan_to_num(sigma).mean(axis=(0, 2, 3))
    cuts = 1 + np.flatnonzero(np.maximum(levels[1:], levels[:-1]) > UNLIKE * np.minimum(levels[1:], levels[:-1]))
    if not cuts.size:
        return restored(frames, sigma)
    runs = zip(np.split(frames, cuts, axis=1), np.split(sigma, cuts, axis=1), strict=True)
    parts = [[y if x is None else x for y, x in zip(run, restored(run, own), strict=True)] for run, own in runs]
    return np.concatenate(parts, axis=1, dtype=float)


def _unlike_levels(frames: np.ndarray) -> np.ndarray | None:
    """Each frame's white noise, if those differ too much for one measurement to describe them."""
    levels = np.array(list(map(_white_levels, middles(frames))))
    return levels[..., None, None] if levels.all() and any(_differ(own, UNLIKE) for own in levels) else None


def middles(frames: np.ndarray, side: int = LONGEST_SIDE) -> np.ndarray:
    """The central square of each image, of at most this side."""
    top, left = (max(size - side, 0) // 2 for size in frames.shape[-2:])
    return frames[..., top : top + side, left : left + side]


def _white_levels(frames: np.ndarray) -> np.ndarray:
    """Zero for a frame that is too small or too empty to show its own."""
    frames = without_spikes(frames[None])[0]
    return np.array([white_level(own[None]) if np.sum(~np.isnan(own)) >= LEAST_SAMPLES else 0.0 for own in frames])


def _differ(levels: np.ndarray, ratio: float) -> bool:
    return bool(levels.max() > ratio * levels.min())


def are_alike(frames: np.ndarray) -> bool:
    """Whether the frames of a (frames, height, width) array show nearly what their neighbours do."""
    if len(frames) < FEWEST_FRAMES:
        return False
    correlations, (down, across) = [], (size // (4 * LONGEST_SIDE) + 1 for size in frames.shape[1:])
    for first in np.unique(np.linspace(0, len(frames) - 2, MOST_PAIRS).astype(int)):
        pair = frames[first : first + 2, ::down, ::across].astype(float)
        if np.isnan(pair).all(axis=(1, 2)).any():
            continue
        pair = np.nan_to_num(pair - np.nanmean(pair, axis=(1, 2), keepdims=True))
        one, other = blurred(pair, FINE) - blurred(pair, COARSE)
        if size := np.linalg.norm(one) * np.linalg.norm(other):
            correlations.append(np.vdot(one, other) / size)
    return bool(correlations) and bool(np.mean(np.greater(correlations, ALIKE)) >= 1 / 3)


def frame_scales(frames: np.ndarray, noise: Noise) -> np.ndarray | None:
    """For a (channels, frames, height, width) array: each frame's noise over that which was measured on them all.

    None unless some are clearly noisier than their intensity explains, as after a change of the exposure.
    """
    channel = int(np.argmax(noise.level))
    crops = middles(frames[channel])
    if not (noise.level[channel] and (levels := _white_levels(crops)).all()):
        return None
    levels /= np.sqrt(np.maximum(np.nanmean(curve_of(noise, channel).at(crops), axis=(1, 2)), 1e-12))
    if not _differ(levels, UNEVEN):
        return None
    # If even the quietest frame reads higher than what was measured, the excess is texture.
    reference = max(noise.level[channel], levels.min()) if noise.white else np.median(levels)
    return (levels / reference)[:, None, None]
