"""Blur, despike, halve and double a (stack, *signal) NumPy array along its signal axes. Edges are mirrored."""

import itertools
import math

import numpy as np

_OFFSETS = np.arange(-5.5, 6) / 2
LANCZOS = np.sinc(_OFFSETS) * np.sinc(_OFFSETS / 3)  # Keeps the lower half of the spectrum nearly flat.


def _as_float(planes: np.ndarray) -> np.ndarray:
    return planes if planes.dtype == np.float32 else planes.astype(np.float64, copy=False)


def _filtered(planes: np.ndarray, taps: np.ndarray, axis: int, step: int = 1) -> np.ndarray:
    """Every `step`th weighted mean along one axis. An even number of taps is centred between two samples."""
    planes = _as_float(planes)
    size = planes.shape[axis]
    margins = [(0, 0)] * planes.ndim
    margins[axis] = ((len(taps) - 1) // 2, len(taps) // 2)
    padded, before = np.pad(planes, margins, "symmetric"), (slice(None),) * axis
    result = np.zeros_like(planes[(*before, slice(0, size, step))])
    for shift, tap in enumerate((taps / taps.sum()).tolist()):
        result += tap * padded[(*before, slice(shift, shift + size, step))]
    return result


def blurred(planes: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian blur whose standard deviation is `width` samples."""
    radius = math.ceil(2.5 * width)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
    for axis in range(1, planes.ndim):
        planes = _filtered(planes, taps, axis)
    return planes


def despiked(planes: np.ndarray, margin: float) -> np.ndarray:
    """Each sample, limited to within `margin` of the range of its neighbours along the axes."""
    planes = _as_float(planes)
    result = planes.copy()
    for extreme, limit, sign in ((np.maximum, np.minimum, 1), (np.minimum, np.maximum, -1)):
        bound = np.full_like(planes, -sign * np.inf)
        for axis in range(1, planes.ndim):
            before = (slice(None),) * axis
            for own, other in itertools.permutations([(*before, slice(1, None)), (*before, slice(-1))]):
                extreme(bound[own], planes[other], out=bound[own])
        bound += sign * margin
        limit(result, bound, out=result)
    return result


def halved(planes: np.ndarray, *, sharp: bool = False) -> np.ndarray:
    """Half the size, rounded up: the means of pairs, or with `sharp` a copy that keeps its detail."""
    for axis in range(1, planes.ndim):
        planes = _filtered(planes, LANCZOS if sharp else np.ones(2), axis, step=2)
    return planes


def doubled(planes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Linear interpolation back to the `shape` that was halved."""
    for axis in range(1, planes.ndim):
        repeated = np.repeat(planes, 2, axis)[(*(slice(None),) * axis, slice(shape[axis]))]
        planes = _filtered(repeated, np.array([1.0, 2, 1]), axis)
    return planes
