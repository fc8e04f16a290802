"""A raw colour mosaic, or an image of alternating rows, as its four planes of every other row and column."""

import numpy as np

from jax_blorc.restoring.noise.windows import complete_windows

LEAST_SIDE = 32  # Smaller planes cannot show their noise.
CONTRAST = 1.15  # Noise gives 1, and a scene less. Fitted on harm scenes.


def is_mosaic(channels: np.ndarray) -> bool:
    """Whether the pixels of a (1, stack, height, width) array differ more from the next than from the next but one."""
    if channels.ndim != 4 or len(channels) > 1 or min(channels.shape[2:]) < LEAST_SIDE:
        return False
    for shape in ((3, 1), (1, 3)):
        first, second, third = complete_windows(channels[0], shape).T
        if len(first) >= LEAST_SIDE**2 / 2 and np.abs(first - second).sum() > CONTRAST * np.abs(first - third).sum():
            return not np.isnan(as_planes(channels)).all(axis=(2, 3)).any()  # Each plane needs data of its own.
    return False


def as_planes(channels: np.ndarray) -> np.ndarray:
    """(4, stack, half the height, half the width). An odd side gains a copy of its last line but one."""
    even = np.pad(channels[0], [(0, 0), *((0, side % 2) for side in channels.shape[2:])], "reflect")
    return np.stack([even[:, row::2, column::2] for row in (0, 1) for column in (0, 1)])


def interleaved(planes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The (stack, height, width) array whose planes these are."""
    _, count, height, width = planes.shape
    whole = planes.reshape(2, 2, count, height, width).transpose(2, 3, 0, 4, 1).reshape(count, 2 * height, 2 * width)
    return whole[:, : shape[1], : shape[2]]
