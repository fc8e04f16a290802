"""Simulated microscopes and telescopes, for learning how to deconvolve counts."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from experiments.common import log_uniform
from experiments.recipes import training_volumes
from experiments.recipes.training_images import Images
from experiments.recipes.training_volumes import random_field


class Exposure(NamedTuple):
    counts: np.ndarray
    truth: np.ndarray  # With the background.
    psf: np.ndarray
    spacing: np.ndarray
    background: float
    is_dark: bool  # Beyond the field of view.


def exposure(random: np.random.Generator, images: Images, shape: tuple[int, ...], taps: tuple[int, ...]) -> Exposure:
    """Of a scene that goes on beyond the field of view, or that lies within it. `taps` are odd."""
    psf, spacing = any_psf(random, taps)
    margins, edges = [(size // 2,) * 2 for size in taps], random.choice(["scene", "dark", "wrap"], p=[0.55, 0.35, 0.1])
    if edges == "scene":
        scene = any_object(random, images, tuple(np.add(shape, taps) - 1), spacing)
    else:
        scene = any_object(random, images, shape, spacing)
        if random.uniform() < 0.7:
            scene *= _outline(random, shape)
        scene = np.pad(scene, margins, "wrap" if edges == "wrap" else "constant")
    blurred = np.maximum(signal.fftconvolve(scene, psf, "valid"), 0)
    truth = scene[tuple(slice(before, -after) for before, after in margins)]
    if truth.max() < 0.05 * scene.max() or truth.max() < 1e-6:
        return exposure(random, images, shape, taps)
    peak = log_uniform(random, 3, 3000)
    background = peak * random.choice(
        [0, log_uniform(random, 0.002, 0.1), log_uniform(random, 0.1, 12)], p=[0.2, 0.67, 0.13]
    )
    peak, background = (own * (1 + background / peak) for own in (peak, background))  # So that it still shows.
    blurred, truth = (peak / blurred.max() * own + background for own in (blurred, truth))
    return Exposure(random.poisson(blurred), truth, psf, spacing, float(background), edges == "dark")


def any_psf(random: np.random.Generator, taps: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """With the spacing of its samples."""
    spacing, width = np.ones(len(taps)), log_uniform(random, 0.6, 3.3 if len(taps) == 2 else 2.2)
    spacing[:-2] = random.choice([1, log_uniform(random, 1, 3.5)])
    widths = width * np.exp(random.normal(0, 0.08, len(taps)))
    widths[:-2] = np.clip(width * random.uniform(1, 3.5) / spacing[:-2], 0.6, 3)
    offsets = np.moveaxis(np.indices(taps), 0, -1) - np.array(taps) // 2
    squares, kind = np.sum((offsets / widths) ** 2, axis=-1), random.uniform()
    if kind < 0.35:
        psf = np.exp(-squares / 2)
    elif kind < (0.6 if len(taps) == 2 else 0.45):  # Moffat's, with wings.
        power = random.uniform(1.5, 4)
        psf = (1 + squares / (1.5 * power)) ** -power
    else:
        psf = diffracted(
            taps, width * random.uniform(0.7, 1), widths[0], random.normal(0, 1), len(taps) == 2 and kind > 0.9
        )
        psf = psf**2 if len(taps) == 3 and kind > 0.85 else psf  # Confocal.
    psf /= psf.sum()
    if random.uniform() < (0.2 if len(taps) == 2 else 0.4):  # The haze of a deep stack, or a telescope's halo.
        haze = np.exp(-0.5 * np.sum((offsets / taps / random.uniform(0.15, 0.6)) ** 2, axis=-1))
        psf += log_uniform(random, 0.5, 20) * haze / haze.sum()
    return psf / psf.sum(), spacing


def diffracted(
    taps: tuple[int, ...], width: float, depth: float, spherical: float = 0, defocus: float = 0
) -> np.ndarray:
    """Of a wide-field lens, in the scalar model. `width` and `depth` are those of the nearest Gaussian."""
    side = 4 * max(*taps[-2:], 16)
    radii = np.hypot(*np.meshgrid(*[fft.fftfreq(side)] * 2)) * width / 0.21
    planes = np.arange(taps[0]) - taps[0] // 2 if len(taps) == 3 else np.zeros(1)
    phases = (2.4 * planes[:, None, None] / depth + 8 * defocus) * radii**2 + spherical * (radii**4 - radii**2)
    light = np.abs(fft.ifft2(((radii < 1) * np.exp(1j * phases)).astype(np.complex64))) ** 2
    rows, columns = (np.arange(size) - size // 2 for size in taps[-2:])
    return (light[:, rows][:, :, columns] / light.max()).reshape(taps).astype(float)


def any_object(random: np.random.Generator, images: Images, shape: tuple[int, ...], spacing: np.ndarray) -> np.ndarray:
    textured = functools.partial(_textured, images=images)
    kinds = [points, spots, fibres] * 3 + [solids, bodies, textured] * 2 + [membranes, clouds]
    scene = np.zeros(shape)
    for index in random.choice(len(kinds), random.choice([1, 2, 3], p=[0.6, 0.3, 0.1])):
        part = kinds[index](random, shape, spacing[0])
        softness = random.choice([0, log_uniform(random, 0.4, 2.5)], p=[0.52, 0.48])
        part = ndimage.gaussian_filter(part, softness / spacing)
        scene += log_uniform(random, 0.2, 1) * part / (ndimage.gaussian_filter(part, 0.7).max() + 1e-9)
    return scene


def points(random: np.random.Generator, shape: tuple[int, ...], step: float) -> np.ndarray:
    scene = np.zeros(shape)
    count = 3 + int(log_uniform(random, 3e-4, 3e-2) * scene.size / (1 if len(shape) == 2 else 5))
    scene.flat[random.integers(scene.size, size=count)] = np.exp(random.normal(0, random.uniform(0, 1.3), count))
    return scene if random.uniform() < 0.75 else ndimage.shift(scene, random.uniform(0, 1, len(shape)), order=1)


def spots(random: np.random.Generator, shape: tuple[int, ...], step: float) -> np.ndarray:
    """With soft edges, as vesicles and galaxies have."""
    scene, places = np.zeros(shape), np.moveaxis(np.indices(shape), 0, -1)
    width, variety = log_uniform(random, 0.55, 3.5), random.choice([0, 0.4])
    scales, power = np.r_[step, np.ones(len(shape) - 1)], random.choice([2, random.uniform(1, 2)], p=[0.8, 0.2])
    for _ in range(int(log_uniform(random, 3, 6 + 25 / width))):
        widths = width * np.exp(random.normal(0, variety) + random.normal(0, variety / 2, len(shape)))
        distances = np.linalg.norm((places - random.integers(shape)) * scales / widths, axis=-1)
        scene += log_uniform(random, 0.25, 1) * np.exp(-(distances**power) / power)
    return scene


def fibres(random: np.random.Generator, shape: tuple[int, ...], step: float) -> np.ndarray:
    scene, bending, is_aligned = np.zeros(shape), random.choice([0, 0.1]), random.uniform() < 0.2
    for _ in range(int(log_uniform(random, 3, 40))):
        first = np.eye(len(shape))[random.integers(len(shape))] if is_aligned else random.normal(size=len(shape))
        headings = first + np.cumsum(random.normal(0, bending, (random.integers(30, 150), len(shape))), axis=0)
        steps = 0.5 * headings / np.linalg.norm(headings, axis=1, keepdims=True) / np.r_[step, np.ones(len(shape) - 1)]
        places = np.rint(np.cumsum(steps, axis=0) + random.uniform(0, shape)).astype(int)
        scene[tuple((places % shape).T)] = log_uniform(random, 0.3, 1)
    return ndimage.grey_dilation(scene, random.choice([1, 2, 3], p=[0.6, 0.25, 0.15]))


def solids(random: np.random.Generator, shape: tuple[int, ...], step: float) -> np.ndarray:
    """Beads, rods or tubes, round or square, as in a test target or a culture of bacteria."""
    axes, scene = len(shape), np.zeros(shape)
    places, scales = np.moveaxis(np.indices(shape), 0, -1), np.r_[step, np.ones(axes - 1)]
    size, norm = log_uniform(random, 0.8, 5), random.choice([2, np.inf], p=[0.75, 0.25])
    is_long, is_aligned, is_hollow = random.uniform(size=3) < (0.55, 0.25, 0.3)
    for _ in range(int(log_uniform(random, 2, 6 + 30 / size))):
        turn = np.eye(axes)[::-1] if is_aligned else np.linalg.qr(random.normal(size=(axes, axes)))[0]
        offsets = np.abs((places - random.uniform(0, shape)) * scales @ turn)
        offsets[..., 0] = np.maximum(offsets[..., 0] - is_long * random.uniform(3, 20), 0)
        depth = size * random.uniform(0.8, 1.2) - np.linalg.norm(offsets, norm, axis=-1)
        solid = np.clip(2 * depth + 0.5, 0, 1) - is_hollow * np.clip(2 * depth - 1.7, 0, 1)
        scene = np.maximum(scene, random.uniform(0.4, 1) * solid)
    return scene


def bodies(random: np.random.Generator, shape: tuple[int, ...], step: float) -> np.ndarray:
    width = log_uniform(random, 2, 9)
    depth = width * (random_field(random, shape, width, step) - random.uniform(-0.3, 1.5))
    grain = random.choice([0, random.uniform(0, 0.5)], p=[0.3, 0.7]) * _rough(random, shape, step)
    shading = random.uniform(0, 0.4) * random_field(random, shape, 2 * width, step)
    return np.clip(depth + 0.5, 0, 1) * np.exp(grain + shading)


def membranes(random: np.random.Generator, shape: tuple[int, ...], step: float) -> np.ndarray:
    width = log_uniform(random, 2.5, 9)
    depth = width * (random_field(random, shape, width, step) - random.uniform(0, 1.5))
    inside = random.choice([0, random.uniform(0, 0.4)]) * (depth > 0)
    return np.exp(-((depth / log_uniform(random, 0.4, 1.5)) ** 2)) + inside


def clouds(random: np.random.Generator, shape: tuple[int, ...], step: float) -> np.ndarray:
    return np.exp(random.uniform(0.2, 1.3) * _rough(random, shape, step))


def _textured(random: np.random.Generator, shape: tuple[int, ...], step: float, images: Images) -> np.ndarray:
    if len(shape) == 3:
        return np.maximum(training_volumes.tissue(random, shape), 0)
    large = [image for image in images if min(image.shape) >= max(shape)]
    return np.maximum(training_volumes.crop_of(random, large[random.integers(len(large))], shape), 0) ** random.uniform(
        1, 2.2
    )


def _rough(random: np.random.Generator, shape: tuple[int, ...], step: float) -> np.ndarray:
    finest, rise = log_uniform(random, 0.6, 3), random.uniform(0.8, 2.5)
    field = sum(rise**octave * random_field(random, shape, finest * 2.5**octave, step) for octave in range(3))
    return field / np.std(field)


def _outline(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Of a specimen in the middle of the field."""
    offsets = (np.moveaxis(np.indices(shape), 0, -1) / shape - 0.5) / random.uniform(0.2, 0.45, len(shape))
    return np.clip(8 * (1 - np.linalg.norm(offsets, axis=-1, ord=random.choice([2, 6]))) + 0.5, 0, 1)
