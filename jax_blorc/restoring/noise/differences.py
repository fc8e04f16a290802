"""What the differences of neighbours tell about noise."""

import math

import numpy as np

from jax_blorc.restoring.noise.windows import sample_windows


def _neighbours(planes: np.ndarray) -> np.ndarray:
    """(pairs, 2): a sample along every axis, at positions that the shape alone decides."""
    axes = [axis for axis in range(1, planes.ndim) if planes.shape[axis] > 1]
    pairs = [sample_windows(planes, tuple(2 if a == axis else 1 for a in range(1, planes.ndim))) for axis in axes]
    return np.concatenate([np.zeros((0, 2)), *pairs])


def neighbour_differences(planes: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
    """A sample of them without NaN, divided by the local `scale` and by √2, which keeps the level of white noise."""
    differences = np.diff(_neighbours(planes)).ravel() / math.sqrt(2)
    if scale is not None:
        local = _neighbours(np.broadcast_to(scale, planes.shape)).mean(axis=1)
        differences /= np.where(local > 0, local, np.nan)
    return differences[np.isfinite(differences)]


def robust_spread(values: np.ndarray) -> float:
    """The standard deviation about the median, with jumps trimmed away."""
    if not values.size:
        return 0.0
    sizes = np.abs(values - np.median(values))
    sigma = np.median(sizes) / 0.6745
    if not sigma:  # Mostly flat: either free of noise, or quantised more coarsely than the noise.
        steps = sizes[sizes > 0]
        return math.sqrt(np.mean(np.minimum(sizes, steps.min()) ** 2)) if len(steps) > 0.25 * len(sizes) else 0.0
    for _ in range(5):
        # A normal variable cut off at 2.5σ keeps a root mean square of 0.9546σ.
        sigma = math.sqrt(np.mean(sizes[sizes <= 2.5 * sigma] ** 2)) / 0.9546
    return sigma
