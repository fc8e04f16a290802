"""Pictures that ship inside scikit-image, for the demo and for `show`."""

import numpy as np
from skimage import color, data


def held_out_photograph() -> np.ndarray:
    """A part of `camera` (CC0) that no shipped model was trained on, in [0, 1]."""
    return data.camera()[48:288, 152:392] / 255


def training_photographs() -> list[np.ndarray]:
    return [color.rgb2gray(image()) for image in (data.astronaut, data.coffee, data.chelsea)]
