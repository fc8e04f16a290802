"""Stacks that `volume` learns from: films of the free images, and synthetic solids. Values span about 1."""

import numpy as np
from scipy import fft, ndimage

from experiments.common import log_uniform
from experiments.recipes.training_images import Images

SHAPE = (20, 64, 64)


def film(random: np.random.Generator, images: Images, shape: tuple[int, ...] = SHAPE) -> np.ndarray:
    """A scene that drifts, shakes and deforms, with things that move across it on their own."""
    speed = log_uniform(random, 0.05, 2.5)
    scene = _seen_through(random, _one_of(random, images), _motion(random, shape, speed * (random.uniform() < 0.75)))
    for _ in range(random.choice(4, p=[0.4, 0.3, 0.2, 0.1])):
        motion = _motion(random, shape, speed * log_uniform(random, 0.5, 3))
        outline = _seen_through(random, random_field(random, (96, 96), log_uniform(random, 2, 12)), motion)
        cover = np.clip(log_uniform(random, 2, 15) * (outline - random.uniform(0.2, 1.6)), 0, 1)
        scene += cover * (_seen_through(random, _one_of(random, images), motion) - scene)
    if random.uniform() < 0.3:  # Bleaching, and a lamp that flickers.
        changes = random.normal(0, 0.01) * np.arange(shape[0]) + random.normal(
            0, log_uniform(random, 1e-3, 0.04), shape[0]
        )
        scene *= np.exp(changes)[:, None, None]
    if random.uniform() < 0.25:  # Microscopes are softer than cameras.
        scene = ndimage.gaussian_filter(scene, log_uniform(random, 0.5, 2), axes=(1, 2))
    return scene


def tissue(random: np.random.Generator, shape: tuple[int, ...] = SHAPE) -> np.ndarray:
    """Folded layers and inclusions with a grain of their own, as in a medical scan."""
    step = random.choice([1, log_uniform(random, 0.6, 4)])  # The distance of the slices, in pixels.
    solid = random.uniform(0.1, 0.7) + random.uniform(0, 0.08) * random_field(random, shape, 15, step)
    for _ in range(random.integers(2, 6)):
        width = log_uniform(random, 1.8, 9)
        depth = random_field(random, shape, width, step) + random.uniform(0, 0.35) * random_field(
            random, shape, width / 3, step
        )
        depth, softness = width * (depth - random.uniform(-0.3, 1.6)), log_uniform(random, 0.3, 1.5)
        for _ in range(random.integers(1, 4)):
            solid += (np.clip(random.normal(solid.mean(), 0.25), 0, 1) - solid) * (1 + np.tanh(depth / softness)) / 2
            depth -= log_uniform(random, 1, 5)
    for width in (log_uniform(random, 0.4, 1), log_uniform(random, 1, 4)):
        solid *= 1 + log_uniform(random, 0.01, 0.1) * random_field(random, shape, width, step)
    if random.uniform() < 0.4:  # Air.
        solid *= (1 + np.tanh(log_uniform(random, 10, 40) * (random_field(random, shape, 20, step) + 0.7))) / 2
    return solid


def specks(random: np.random.Generator, shape: tuple[int, ...] = SHAPE) -> np.ndarray:
    """Fluorescent spots, fibres and bodies, in depth or in motion."""
    scene, is_film = np.zeros(shape), random.uniform() < 0.5
    for _ in range(int(log_uniform(random, 5, 150))):
        if is_film:
            steps = random.normal(0, log_uniform(random, 0.05, 1), (shape[0], 3)) + random.normal(0, 0.3, 3)
            steps[:, 0] = 1
        else:
            headings = np.cumsum(random.normal(0, 0.1, (random.choice([1, 80]), 3)), axis=0) + random.normal(size=3)
            steps = 0.5 * headings / np.linalg.norm(headings, axis=1, keepdims=True)
        places = np.cumsum(steps, axis=0) + random.uniform(0, shape) * [not is_film, 1, 1] - [is_film, 0, 0]
        brightness = log_uniform(random, 0.2, 1) * (4 if len(steps) == 1 else 1)
        for corner in np.ndindex(2, 2, 2):
            near = np.floor(places).astype(int) + corner
            inside = ((near >= 0) & (near < shape)).all(axis=1)
            np.add.at(scene, tuple(near[inside].T), brightness * np.prod(1 - np.abs(near - places), axis=1)[inside])
    width = log_uniform(random, 0.6, 3)
    scene = ndimage.gaussian_filter(scene, (0 if is_film else width * log_uniform(random, 0.4, 2), width, width))
    step = log_uniform(random, 0.05, 1) if is_film else 1
    bodies = (1 + np.tanh(log_uniform(random, 2, 8) * (random_field(random, shape, 8, step) - 0.5))) / 2
    bodies *= 1 + random.uniform(0, 0.3) * random_field(random, shape, log_uniform(random, 1, 3), step)
    return random.uniform(0.3, 1) * scene / (scene.max() + 1e-9) + random.uniform(0, 0.5) * bodies


def crop_of(random: np.random.Generator, signal: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """At a random place, flipped along any axis and turned within its frames."""
    corner = random.integers(np.subtract(signal.shape, shape) + 1)
    crop = signal[tuple(slice(start, start + size) for start, size in zip(corner, shape, strict=True))]
    crop = np.flip(crop, tuple(np.flatnonzero(random.integers(2, size=len(shape)))))
    return crop.swapaxes(-1, -2) if random.integers(2) else crop


def _one_of(random: np.random.Generator, images: Images) -> np.ndarray:
    return images[random.integers(len(images))]


def random_field(random: np.random.Generator, shape: tuple[int, ...], width: float, step: float = 1.0) -> np.ndarray:
    """Blurred noise of unit variance, sampled `step` times further apart along its first axis."""
    larger = [fft.next_fast_len(size + 8) for size in shape]  # So that opposite faces differ.
    widths = width * np.exp(random.normal(0, 0.2, len(shape))) / np.r_[step, np.ones(len(shape) - 1)]
    spectrum = fft.rfftn(random.standard_normal(larger, np.float32))
    field = fft.irfftn(ndimage.fourier_gaussian(spectrum, np.minimum(widths, np.divide(larger, 3)), larger[-1]), larger)
    field = field[tuple(map(slice, shape))]
    return (field - field.mean()) / field.std()


def _motion(random: np.random.Generator, shape: tuple[int, ...], speed: float) -> np.ndarray:
    """(2, *shape): the place in a scene that each sample shows. `speed` is in pixels a frame."""
    times = np.arange(shape[0])[:, None, None] - shape[0] / 2
    drift = random.normal(0, 0.7, (2, 1, 1, 1)) * times * random.integers(2)
    shake = random.normal(0, 0.7, (2, shape[0], 1, 1)) * (random.uniform() < 0.2)
    width, pace = log_uniform(random, 6, 30), log_uniform(random, 1, 8)
    flow = np.array([np.cumsum(random_field(random, shape, width, pace), axis=0) for _ in range(2)])
    flow -= flow[:, shape[0] // 2, None]
    return np.indices(shape)[1:] + speed * (drift + shake + log_uniform(random, 0.05, 0.7) * flow)


def _seen_through(random: np.random.Generator, image: np.ndarray, motion: np.ndarray) -> np.ndarray:
    corner = random.integers(np.maximum(np.subtract(image.shape, motion.shape[2:]), 1))
    return ndimage.map_coordinates(image, motion + corner[:, None, None, None], order=3, mode="mirror")
