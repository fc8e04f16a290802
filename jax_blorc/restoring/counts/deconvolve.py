"""`deconvolve`."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape
from jax_blorc.restoring.counts.camera import Camera, camera_of
from jax_blorc.restoring.counts.descent import Counts, Estimate
from jax_blorc.restoring.counts.optics import (
    Optics,
    checked_psf,
    grid_for,
    middle_of,
    reach_of,
    resolution_of,
    spread_of,
    without_far_haze,
)
from jax_blorc.restoring.counts.rounds import Settings, deconvolved
from jax_blorc.restoring.counts.weights import shipped_network
from jax_blorc.restoring.stacks.harm import HarmWarning
from jax_blorc.restoring.stacks.layout import Layout
from jax_blorc.restoring.stacks.tiles import InnerTiling, map_tiles

TILE_SAMPLES = 2**21  # They bound the memory, at a few hundred bytes each.
LEAST_OVERLAP, MOST_OVERLAP = 12, 40  # A tile's margin accounts for the light from further away.
MOST_MISFIT = 1.5  # The variance of y − m, over that of the noise.
LEAST_EXPECTED = 300  # A few stray counts then raise no doubt.


class Deconvolved(NamedTuple):
    """The result of `deconvolve`, with the settings that were given or estimated. With channels, each is an array.

    Attributes:
        x: In the data's shape and units, on the same offset and background. It is float32, or float64 if the data is.
        gain, offset: data = offset + gain·photons.
        background: In photons. If it was fitted to several signals or tiles, their median.
        strength: The scale of the penalty's weights.
    """

    x: np.ndarray
    gain: Any
    offset: Any
    background: Any
    strength: Any


def deconvolve(
    data: Any,
    psf: Any,
    *,
    voxel_size: Any = None,
    gain: float | None = None,
    offset: float | None = None,
    background: float | None = None,
    strength: float | None = None,
    channel_axis: int | None = None,
    progress: Callable[[int, int], Any] | None = None,
) -> Deconvolved:
    """Undo the blur of an image or volume of photon counts. Whatever is not given is estimated from the data.

    Args:
        data: As for `restore`. Axes before those of the PSF hold separate signals from one camera. Nothing wraps round.
        psf: With 2 or 3 axes, sampled as the data is. It is scaled to a sum of 1. Its centre is the sample `size // 2`,
            or along a side of even length the one before that, if its peak lies there. One that is centred on its
            corner or far from its middle is moved there, and a level background under it is removed.
        voxel_size: The distance between samples along each axis of the PSF, in any one unit. Default: all alike.
        gain, offset: data = offset + gain·photons. For raw counts they are 1 and 0.
        background: The level that is the same everywhere, in photons. No sample of the result lies below it.
        strength: Higher is smoother. Start from the one that a run without it reports.
        channel_axis: The axis of colour or other channels, each of which is treated on its own.
        progress: Called with the number of tiles that are done, and the number in all.

    It runs until the result has settled, for at most 304 steps, so that is near a minimiser and not exactly one. If it
    does not explain the data, a `HarmWarning` says so.
    """
    psf = checked_psf(psf)
    spacing = _checked_spacing(voxel_size, psf.ndim)
    _check_settings(gain=gain, strength=strength, offset=offset, background=background)
    if np.ndim(data) - (channel_axis is not None) < psf.ndim:
        raise ValueError(f"data has shape {np.shape(data)}, but psf has {psf.ndim} axes. Give its plane of focus.")
    layout = Layout.of(data, psf.ndim, channel_axis)
    if np.isnan(layout.channels).reshape(len(layout.channels), -1).all(axis=1).any():
        raise ValueError("data, or one of its channels, is empty or missing throughout.")
    psf = without_far_haze(psf, _measured_shape(layout.channels))
    tiles = _Tiles(layout.channels.shape, psf, spacing, progress)
    x = np.empty(layout.channels.shape, float if layout.data.dtype == float else np.float32)
    found = []
    for signals, result in zip(layout.channels, x, strict=True):
        camera = camera_of(signals, gain, offset)
        found.append((camera.gain, camera.offset, *tiles.fill(result, signals, camera, background, strength)))
    settings = found[0] if channel_axis is None else np.transpose(found)
    return Deconvolved(layout.as_data(x), *settings)


def _measured_shape(channels: np.ndarray) -> Shape:
    """Of the signals, without the slices, rows and columns that are missing throughout."""
    seen = ~np.isnan(channels).all(axis=(0, 1))
    return tuple(int(seen.any(axis=tuple(np.delete(range(seen.ndim), axis))).sum()) for axis in range(seen.ndim))


class _Tiles:
    def __init__(self, shape: Shape, psf: np.ndarray, spacing: np.ndarray, progress: Callable[..., Any] | None) -> None:
        sides = shape[2:]
        longest = max(side for side in range(1, max(sides) + 1) if np.minimum(sides, side).prod() <= TILE_SAMPLES)
        overlaps = np.clip(2 * np.array(reach_of(psf)), LEAST_OVERLAP, MOST_OVERLAP)
        self.tiling = InnerTiling(longest, tuple(overlaps.tolist()))
        spans = self.tiling.spans(sides)
        self.grid = grid_for(tuple(len(own[0].source) for own in spans), psf)
        self.optics, self.progress = Optics.of(psf, spacing, self.grid), progress or (lambda done, total: None)
        self.total, self.done = math.prod([*shape[:2], *map(len, spans)]), 0
        self.usual_weight = resolution_of(psf, spacing) / math.sqrt(spread_of(psf))  # At one count in each sample.

    def fill(
        self, result: np.ndarray, signals: np.ndarray, camera: Camera, background: float | None, strength: float | None
    ) -> tuple[float, float]:
        """Write one channel's `result`, and return its background and strength."""
        mean = (np.nanmean(signals, dtype=float) - camera.zero) / camera.gain
        usual = self.usual_weight / math.sqrt(max(mean, 1 / signals.size))
        held = math.nan if background is None else background + camera.read_variance
        settings, fits = Settings(np.float32((strength or usual) / usual), np.float32(held)), []  # type: ignore[arg-type]

        def of_tile(tile: np.ndarray) -> np.ndarray:
            if np.isnan(tile).all():
                return np.full(tile.shape, max(mean, 0), np.float32)
            y = np.maximum((tile[0] - camera.zero) / camera.gain, 0).astype(np.float32)
            counts = Counts.of(y, self.optics, self.grid)
            x, *fit = _outcome(counts, deconvolved(shipped_network(), counts, settings), y.shape)
            fits.append(jax.device_get(fit))
            return np.asarray(x)[None]

        self.progress(self.done, self.total)
        result[...] = map_tiles(of_tile, [signals], self.tiling, after_each=self._count_tile)[0]
        _to_data_units(result, camera)
        levels, misfits = np.array(fits, float).T
        level = float(np.median(levels))
        result[np.isnan(signals).all(axis=tuple(range(1, signals.ndim)))] = np.nan
        _warn_of_misfit(misfits)
        return max(level - camera.read_variance, 0) if background is None else background, strength or usual

    def _count_tile(self) -> None:
        self.done += 1
        self.progress(self.done, self.total)


@functools.partial(jax.jit, static_argnames="shape")
def _outcome(counts: Counts, estimate: Estimate, shape: Shape) -> Iterable[Array]:
    """The counts under the data, the background, and the misfit."""
    x, background = estimate
    predicted = counts.predicted(counts.optics.blurred(x), background)
    return (x + background)[middle_of(x.shape, shape)], background, _misfit(counts, predicted)


def _misfit(counts: Counts, predicted: Array) -> Array:
    """From fourth powers. A wrong PSF misses at few samples, and may have raised the measured noise."""
    found = ((counts.y - predicted) ** 2 / (predicted + 1)) ** 2
    expected = predicted / (predicted + 1) * (3 * predicted + 1) / (predicted + 1)
    return jnp.sqrt(jnp.sum(counts.seen * found) / (jnp.sum(counts.seen * expected) + LEAST_EXPECTED))


def _to_data_units(counts: np.ndarray, camera: Camera) -> None:
    """In place. Noise about zero must leave no negative sample, but a dark level that is truly negative stays."""
    dark = float(np.quantile(counts.ravel()[:: counts.size // 2**16 + 1], 0.05))
    counts *= camera.gain
    counts += camera.zero
    if camera.zero + camera.gain * (dark + 2 * math.sqrt(dark)) >= 0:
        np.maximum(counts, 0, out=counts)


def _warn_of_misfit(misfits: np.ndarray) -> None:
    if not misfits.max() <= MOST_MISFIT:
        message = (
            f"Blurred again, the result misses the data by {misfits.max():.2g} times the variance of the noise, so it "
            "may be wrong. Check the PSF and any settings that you gave, and look for hot pixels or noise that was "
            "smoothed. If the result is grainy, give a higher gain."
        )
        warnings.warn(message, HarmWarning, stacklevel=4)


def _checked_spacing(voxel_size: Any, axes: int) -> np.ndarray:
    spacing = np.ones(axes) if voxel_size is None else np.asarray(voxel_size, float)
    if spacing.shape != (axes,) or not np.all((spacing > 0) & (spacing < math.inf)):
        raise ValueError(
            f"voxel_size must hold {axes} positive numbers, one for each axis of psf, but is {voxel_size}."
        )
    return spacing


def _check_settings(**settings: Any) -> None:
    for name, value in settings.items():
        if value is None:
            continue
        least = {"offset": -math.inf, "background": 0}.get(name, np.finfo(float).tiny)
        if np.ndim(value) or not (math.isfinite(value) and value >= least):
            kind = {"offset": "finite number", "background": "finite number ≥ 0"}.get(name, "positive number")
            raise ValueError(f"{name} must be one {kind}, or None to estimate it, but is {value}.")
