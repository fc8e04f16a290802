"""A point-spread function as the deconvolution uses it: on a periodic grid with room for light from beyond the data."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape
from jax_blorc.restoring.counts.psf_mending import mended
from jax_blorc.solver.inputs.padding import good_length

FAINT = 0.005  # The share of the light that may lie beyond a PSF's reach, along each axis.
CORE = 3.0  # In the PSF's lengths. A Gaussian reaches 2, and what reaches further than this is haze.
OPENING = 2.0  # The most by which haze spreads along one axis for its distance along another, in those lengths.
NEAR, MIDDLE, FAR = 0.7, 1.7, 3.0  # The widths of Gaussian means, in resolutions.


class Optics(NamedTuple):
    transfer: Array  # The PSF's spectrum, as `rfftn` lays it out,
    near: Array  # and those of the means.
    middle: Array  # This and the next are for the grid of `halves.py`.
    far: Array
    slopes: Array  # For each axis, the factor that makes a difference a slope: the finest spacing over its own.
    lengths: Array  # For each axis, the samples over which the PSF changes.
    resolution: Array  # Their mean, in the finest spacing.
    core: Array  # The samples within that length of its centre.
    spread: Array  # The samples over which it spreads its light, 1 / Σh². Haze makes that far more than the `core`.

    @classmethod
    def of(cls, psf: np.ndarray, spacing: np.ndarray, grid: Shape) -> "Optics":
        """`psf` sums to 1, and its centre is the sample `size // 2`."""
        wrapped = np.zeros(grid, np.float32)
        places = ((np.arange(taps) - taps // 2) % size for taps, size in zip(psf.shape, grid, strict=True))
        np.add.at(wrapped, np.ix_(*places), psf)
        lengths, slopes = _lengths(psf), spacing.min() / spacing
        half = tuple(size // 2 for size in grid)
        means = _gaussian(grid, NEAR * lengths), *(_gaussian(half, width * lengths / 2) for width in (MIDDLE, FAR))
        core = np.prod(np.sqrt(1 + 2 * np.pi * (lengths**2 - 0.5)))  # As `spread`, for a Gaussian.
        numbers = slopes, lengths, resolution_of(psf, spacing), core, spread_of(psf)
        return cls(jnp.fft.rfftn(wrapped), *(jnp.asarray(own, np.float32) for own in (*means, *numbers)))

    def blurred(self, x: Array) -> Array:
        return jnp.maximum(filtered(x, self.transfer), 0)

    def gathered(self, values: Array) -> Array:
        """The adjoint of `blurred`."""
        return filtered(values, jnp.conj(self.transfer))


def filtered(x: Array, spectrum: Array) -> Array:
    return jnp.fft.irfftn(jnp.fft.rfftn(x) * spectrum, x.shape)


def _gaussian(grid: Shape, widths: np.ndarray) -> np.ndarray:
    """Its spectrum."""
    frequencies = [*map(np.fft.fftfreq, grid[:-1]), np.fft.rfftfreq(grid[-1])]
    pairs = zip(frequencies, widths, strict=True)
    return functools.reduce(np.multiply.outer, [np.exp(-2 * (np.pi * own * width) ** 2) for own, width in pairs])


def spread_of(psf: np.ndarray) -> float:
    return float(1 / np.sum(psf**2))


def resolution_of(psf: np.ndarray, spacing: np.ndarray) -> float:
    return math.exp(np.mean(np.log(_lengths(psf) * spacing / spacing.min())))


def _lengths(psf: np.ndarray) -> np.ndarray:
    """In samples along each axis: ‖h‖ / ‖∂h‖, which is √2·σ for a wide Gaussian and √½ for no blur."""
    changes = (np.diff(psf, axis=axis, prepend=0, append=0) for axis in range(psf.ndim))
    return np.sqrt([max(np.sum(psf**2) / np.sum(change**2), 0.5) for change in changes])


def reach_of(psf: np.ndarray) -> list[int]:
    """Along each axis, the distance from the centre that holds nearly all of the light."""

    def along(axis: int) -> int:
        light = np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).sum(axis=1)
        within = np.cumsum(np.bincount(np.abs(np.arange(len(light)) - len(light) // 2), light))
        return int(np.searchsorted(within, (1 - FAINT) * within[-1]))

    return [along(axis) for axis in range(psf.ndim)]


def without_far_haze(psf: np.ndarray, shape: Shape) -> np.ndarray:
    """For data of this shape: the PSF is cut off at the greatest distance between two of its samples.

    Thin data sees little of such light, and cannot tell where it came from. Any of it could be put inside, at many
    times the flux that was measured. So it counts as part of the scene, and stays where it is.
    """
    lengths, distances = _lengths(psf), np.subtract(shape, 1)
    has_haze = np.array(reach_of(psf)) > CORE * lengths
    # Haze is a cone, so what is cut off along one axis must go along the others too.
    extent = max(OPENING * np.min((distances - 0.5) / lengths, where=has_haze, initial=np.inf), 1)
    radii = np.minimum(distances, np.where(has_haze, np.rint(extent * lengths), psf.shape)).astype(int)
    psf = psf[tuple(slice(max(taps // 2 - r, 0), taps // 2 + r + 1) for taps, r in zip(psf.shape, radii, strict=True))]
    return psf / psf.sum()


def grid_for(shape: Shape, psf: np.ndarray) -> Shape:
    """A margin of one reach keeps the data from wrapping. With two, each side has unknowns of its own.

    Haze reaches far, and there it is enough that the cores of the two sides are apart.
    """
    reach = np.array(reach_of(psf))
    margins = np.clip(np.maximum(np.array(shape) // 4, 6 * _lengths(psf)), reach, 2 * reach).astype(int).clip(2)
    return tuple(
        2 * good_length(-(-(size + margin) // 2)) for size, margin in zip(shape, margins.tolist(), strict=True)
    )


def middle_of(grid: Shape, shape: Shape) -> tuple[slice, ...]:
    """Where the data lies."""
    return tuple(slice((side - size) // 2, (side + size) // 2) for side, size in zip(grid, shape, strict=True))


def checked_psf(psf: Any) -> np.ndarray:
    """Mended, with a sum of 1 and its centre on the sample `size // 2`."""
    psf = np.asarray(psf)
    if psf.dtype.kind not in "iufb" or psf.ndim not in (2, 3) or not psf.size:
        raise ValueError(f"psf must be a real array with 2 or 3 axes, but is {psf.dtype} of shape {psf.shape}.")
    psf = psf.astype(float)
    if np.isfinite(psf).all() and psf.sum() > 1e-6 * np.abs(psf).sum():
        psf = mended(psf)[0]
    if not np.isfinite(psf).all() or not psf.sum() > 0.5 * np.abs(psf).sum():
        raise ValueError("psf must be a bright spot on zeros, without NaN. Subtract its background, and mend its gaps.")
    psf = np.maximum(psf, 0)  # Light is never negative: such values are the noise of a measured PSF.
    return np.pad(psf / psf.sum(), [(int(_is_centred_early(psf, axis)), 0) for axis in range(psf.ndim)])


def _is_centred_early(psf: np.ndarray, axis: int) -> bool:
    """A side of even length has two middle samples. Some programs put the centre on the first."""
    size = psf.shape[axis]
    core = np.moveaxis(np.maximum(psf - psf.max() / 2, 0), axis, 0).reshape(size, -1).sum(axis=1)
    return size % 2 == 0 and abs(np.average(np.arange(size), weights=core) - (size // 2 - 1)) < 0.25
