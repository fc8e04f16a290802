"""Examples for the demo and for `show`. The pictures ship inside scikit-image."""

import numpy as np
from skimage import color, data


def held_out_photograph() -> np.ndarray:
    """A part of `camera` (CC0) that no shipped model was trained on, in [0, 1]."""
    return data.camera()[48:288, 152:392] / 255


def varied_series() -> np.ndarray:
    """Two levels, a ramp and a peak, in [0, 1]."""
    time = np.arange(256)
    pieces = np.interp(time, [0, 39, 40, 89, 90, 160], [0.2, 0.2, 0.9, 0.9, 0.6, 0.1])
    return pieces + 0.8 * np.exp(-(((time - 210) / 8) ** 2))


def training_photographs() -> list[np.ndarray]:
    return [color.rgb2gray(image()) for image in (data.astronaut, data.coffee, data.chelsea)]
