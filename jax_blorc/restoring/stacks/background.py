"""A background that a program has set to one value, as round a head in MRI. It holds no noise, and hides the rest's."""

import numpy as np

LEAST_SHARE = 0.2  # Of the samples. A smaller background does not mislead the measurement.
SOLID = 0.8  # The share of the background, and of the rest, that lies amid its own kind.


def blank_background(channels: np.ndarray) -> np.ndarray | None:
    """Where it lies in a (channels, stack, *signal) array of images or volumes, if there is one.

    The zeros between single photons are none, since those do not form a solid object.
    """
    if channels.ndim < 4 or min(channels.shape[-2:]) < 3:
        return None
    corners = channels[..., :: channels.shape[-2] - 1, :: channels.shape[-1] - 1]
    values, counts = np.unique(corners, return_counts=True)
    blank = (channels == values[np.argmax(counts)]).all(axis=0)
    if not LEAST_SHARE <= blank.mean() < 1:
        return None
    return blank if _is_solid(blank) and _is_solid(~blank) else None


def _is_solid(region: np.ndarray) -> bool:
    inner = region[..., 1:-1, 1:-1]
    amid = inner & region[..., :-2, 1:-1] & region[..., 2:, 1:-1] & region[..., 1:-1, :-2] & region[..., 1:-1, 2:]
    return bool(amid.sum() >= SOLID * inner.sum() > 0)
