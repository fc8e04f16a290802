"""Undo a known blur in whole images and series, in their own units."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jax_blorc.models.model import Model
from jax_blorc.operators.forward.blur import Blur
from jax_blorc.restoring.stacks.gaps import bridged
from jax_blorc.restoring.stacks.layout import Layout
from jax_blorc.restoring.stacks.tiles import InnerTiling, map_tiles

TILE_SIDES = {1: 2**14, 2: 640, 3: 64}  # By the number of signal axes. They bound the memory.
CONTEXT = 16  # Neighbouring tiles overlap by twice the sum of this and the kernel's width.


def deblurred(model: Model, data: Any, kernel: np.ndarray, sigma: float, channel_axis: int | None) -> np.ndarray:
    """In float64, the part of x that lies under `data`, which is x blurred by a `kernel` of sum 1, with white noise."""
    layout = Layout.of(data, model.axes, channel_axis)
    A, axes = Blur(jnp.asarray(kernel, np.float32), "valid"), tuple(range(1, model.axes + 1))
    inside = tuple(slice(before, -after or None) for before, after in A.margins)
    filled = np.stack([_filled(member) for member in layout.channels.swapaxes(0, 1)], axis=1).astype(np.float64)
    unit = float(np.ptp(filled)) or 1.0

    def correction(tile: np.ndarray) -> np.ndarray:
        offset = tile.mean(axes, keepdims=True) if model.ignores_offset else 0  # It would cost float32 its digits.
        y = ((tile - offset) / unit).astype(np.float32)
        return np.asarray(model(y, sigma / unit, A=A, channel_axis=0))[:, *inside] - y

    # With valid edges, any part of the data is a problem of its own.
    tiling = InnerTiling(TILE_SIDES[model.axes], tuple(2 * (taps + CONTEXT) for taps in kernel.shape))
    return layout.as_data(filled + unit * map_tiles(correction, list(filled), tiling).astype(np.float64))


def _filled(channels: np.ndarray) -> np.ndarray:
    missing = np.isnan(channels)
    missing &= ~missing.all(axis=tuple(range(1, missing.ndim)), keepdims=True)
    return np.nan_to_num(bridged(channels, missing))
