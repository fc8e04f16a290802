"""Bridge missing samples smoothly, however many there are in a row."""

import numpy as np

from jax_blorc.restoring.stacks.resampling import blurred, doubled, halved

SWEEPS = (6, 100)  # The least and the most. Small copies are cheap, and settle the middle of a hole.
REACH = {1: 6.0, 2: 1.5, 3: 1.0}  # By the number of signal axes: the width of a blur that spans a short gap.


def bridged(planes: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """A float64 copy of a (stack, *signal) array, in which each missing sample is a mean of the gap's borders."""
    planes = np.where(missing, 0, planes).astype(np.float64)
    for plane, gaps in zip(planes, missing, strict=True):
        if not gaps.any():
            continue
        if plane.ndim == 1:
            plane[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), plane[~gaps])
        else:
            # The coarse copies would carry values in from beyond the borders, so they get the borders alone.
            border = within_reach(gaps[None], 0.8) & ~gaps[None]
            plane[gaps] = _membrane(plane[None] * border, ~border)[0][gaps]
    return planes


def _membrane(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Nearly harmonic interpolation: fill a half-sized copy first, and smooth that answer. Gaps come in as 0."""
    if not missing.any():
        return values
    share = halved((~missing).astype(np.float64))
    coarse = _membrane(halved(values) / np.where(share > 0, share, 1), share == 0)
    values = np.where(missing, doubled(coarse, values.shape), values)
    for _ in range(np.clip(2**17 // values.size, *SWEEPS)):
        values = np.where(missing, blurred(values, 0.8), values)
    return values


def within_reach(marked: np.ndarray, width: float | None = None) -> np.ndarray:
    """The samples of a (stack, *signal) array that a blur reaches from the marked ones."""
    return blurred(marked.astype(np.float32), width or REACH[marked.ndim - 1]) > 0


def long_gaps(missing: np.ndarray) -> np.ndarray:
    """The gaps that no solve can be trusted to fill, because its filters reach no data from their middle."""
    return missing & within_reach(~within_reach(~missing))
