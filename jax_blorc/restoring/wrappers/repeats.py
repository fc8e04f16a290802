"""A scene that was recorded several times. What all its repeats share is no noise, however fine it is."""

import math

import numpy as np

from jax_blorc.restoring.noise.guard.verdict import TOLERATED
from jax_blorc.restoring.noise.white import white_level
from jax_blorc.restoring.stacks.background import blank_background
from jax_blorc.restoring.wrappers.frames import middles

MOST_SAMPLED, MOST_PLANES, LONGEST_SIDE = 16, 8, 128  # Repeats, images of each, and their size. They bound the time.


def shared_scene(channels: np.ndarray, stack: tuple[int, ...]) -> np.ndarray | None:
    """The mean over the repeats, if its detail would be taken for noise. It is shaped like `channels`.

    Those are (channels, *stack, height, width), with `stack` flattened in any way. Any axis of it may hold the repeats.
    """
    images = channels.reshape(len(channels), *stack, *channels.shape[-2:])
    axes = [axis for axis, size in enumerate(stack, start=1) if size > 1]
    shares = {axis: _share_that_varies(np.moveaxis(images, axis, 0)) for axis in axes}
    axis = min(shares, key=shares.__getitem__, default=None)
    if axis is None or shares[axis] >= TOLERATED:
        return None
    if (blank := blank_background(channels)) is not None:  # It need not be the same in all repeats.
        images = np.where(blank, np.nan, channels).reshape(images.shape)
    scene = np.broadcast_to(_mean(images, axis), images.shape).reshape(channels.shape)
    return scene if blank is None else np.where(blank, channels, scene)


def _share_that_varies(repeats: np.ndarray) -> float:
    """The level of white noise without the mean, over that with it."""
    sample = middles(repeats[:: math.ceil(len(repeats) / MOST_SAMPLED)], LONGEST_SIDE)
    sample = sample.reshape(len(sample), -1, *sample.shape[-2:])
    sample = sample[:, :: math.ceil(sample.shape[1] / MOST_PLANES)].astype(float)
    if np.isnan(sample).all():
        return 1.0
    whole, varying = (white_level(own.reshape(-1, *own.shape[-2:])) for own in (sample, sample - _mean(sample, 0)))
    # Copies of one image do not vary at all, and say nothing about its noise.
    return varying / whole / math.sqrt(1 - 1 / len(sample)) if varying > 1e-6 * whole > 0 else 1.0


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    present = ~np.isnan(values)
    sums = np.sum(values, axis, float, keepdims=True, where=present)
    return sums / np.maximum(present.sum(axis, keepdims=True), 1)
