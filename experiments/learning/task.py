"""The task that these experiments share: learn eight 3×3 filters through a Gaussian blur, on crops of photographs."""

from collections.abc import Sequence

import numpy as np

import jax_blorc as blorc

NOISE, SIDE = 0.01, 48
PROFILE = np.exp(-(np.arange(-4, 5, dtype=np.float32) ** 2) / (2 * 1.6**2))
BLUR = blorc.Blur(np.outer(PROFILE, PROFILE) / PROFILE.sum() ** 2)


def crops_of(images: Sequence[np.ndarray], count: int, random: np.random.Generator, side: int = SIDE) -> np.ndarray:
    chosen = (images[index] for index in random.integers(len(images), size=count))
    corners = ((image, *random.integers(np.subtract(image.shape, side) + 1)) for image in chosen)
    return np.array([image[row : row + side, column : column + side] for image, row, column in corners], np.float32)


def blurred(clean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return random.normal(np.asarray(BLUR.apply(clean)), NOISE).astype(np.float32)
