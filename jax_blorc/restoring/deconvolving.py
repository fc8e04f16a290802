"""Undo a known blur in whole images and series, in their own units."""

import concurrent.futures
import functools
import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jax_blorc.models.model import Model
from jax_blorc.numerics.cores import THREADS
from jax_blorc.operators.forward.blur import Blur
from jax_blorc.stacks.gaps import bridged
from jax_blorc.stacks.layout import Layout

TILE_SIDES = {1: 2**14, 2: 640, 3: 64}  # By the number of signal axes. They bound the memory.
CONTEXT = 16  # Neighbouring tiles overlap by twice the sum of this and the kernel's width.


def deconvolve(model: Model, data: Any, kernel: np.ndarray, sigma: float, channel_axis: int | None) -> np.ndarray:
    """In float64, the part of x that lies under `data`, which is x blurred by a `kernel` of sum 1, with white noise."""
    layout = Layout.of(data, model.axes, channel_axis)
    result, A = np.empty(layout.channels.shape), Blur(jnp.asarray(kernel, np.float32), "valid")
    for member in range(layout.channels.shape[1]):
        channels = layout.channels[:, member]
        missing = np.isnan(channels)
        missing &= ~missing.all(axis=tuple(range(1, missing.ndim)), keepdims=True)
        filled = np.nan_to_num(bridged(channels, missing))
        result[:, member] = _in_tiles(model, filled, A, sigma)
    return layout.as_data(result)


def _in_tiles(model: Model, channels: np.ndarray, A: Blur, sigma: float) -> np.ndarray:
    """With valid edges, any part of the data is a problem of its own. So tiles need no padding, as in `tiles.py`."""
    axes, unit = tuple(range(1, channels.ndim)), float(np.ptp(channels)) or 1.0
    inside = tuple(slice(before, -after or None) for before, after in A.margins)

    def solved(box: tuple[slice, ...]) -> np.ndarray:
        tile = channels[:, *box]
        offset = tile.mean(axes, keepdims=True) if model.ignores_offset else 0  # It would cost float32 its digits.
        x = model(((tile - offset) / unit).astype(np.float32), sigma / unit, A=A, channel_axis=0)
        return unit * np.asarray(x, np.float64)[:, *inside] + offset

    sides = zip(channels.shape[1:], A.kernel.shape, strict=True)
    boxes = list(itertools.product(*(_spans(size, TILE_SIDES[model.axes], 2 * (k + CONTEXT)) for size, k in sides)))
    blended, shares = np.zeros(channels.shape), np.zeros(channels.shape[1:])
    with concurrent.futures.ThreadPoolExecutor(THREADS) as pool:
        for box, x in zip(boxes, pool.map(solved, boxes), strict=True):
            share = functools.reduce(np.multiply.outer, map(_fade, x.shape[1:]))
            blended[:, *box] += share * x
            shares[box] += share
    return blended / shares


def _spans(length: int, side: int, overlap: int) -> list[slice]:
    """Spans of equal length, so that one program serves them all."""
    count = max(math.ceil((length - overlap) / (max(side, 2 * overlap) - overlap)), 1)
    size = math.ceil((length + (count - 1) * overlap) / count)
    return [slice(start, start + size) for start in np.linspace(0, length - size, count).round().astype(int)]


def _fade(size: int) -> np.ndarray:
    """A share that is slight near the ends, where a tile knows least."""
    return np.minimum(np.arange(size) + 1.0, size - np.arange(size)) ** 3
