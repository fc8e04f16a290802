"""Scenes and noises that no shipped model was trained on, for `experiments.denoising.harm`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal
from skimage import data, transform

SIDE, LENGTH = 128, 2048
ROWS, COLUMNS = np.indices((SIDE, SIDE))
TIME = np.arange(LENGTH)


class Case(NamedTuple):
    scene: Callable[[Generator], np.ndarray]
    noise: Callable[[Generator, np.ndarray, float], np.ndarray]  # Of a scene, and roughly the noise's level.


def white(random: Generator, clean: np.ndarray, level: float) -> np.ndarray:
    return random.normal(clean, level)


def photons(random: Generator, clean: np.ndarray, level: float) -> np.ndarray:
    gain = level**2 / clean.mean()
    return gain * random.poisson(clean / gain)


def heavy_tailed(random: Generator, clean: np.ndarray, level: float) -> np.ndarray:
    return clean + level * random.standard_t(3, clean.shape) / np.sqrt(3)


def multiplicative(random: Generator, clean: np.ndarray, level: float) -> np.ndarray:
    looks = np.mean(clean**2) / level**2
    return clean * random.gamma(looks, 1 / looks, clean.shape)


def rician(random: Generator, clean: np.ndarray, level: float) -> np.ndarray:
    return np.hypot(random.normal(clean, level), random.normal(0, level, clean.shape))


def smeared(random: Generator, clean: np.ndarray, level: float) -> np.ndarray:
    """Correlated along the last axis alone, as a slow amplifier leaves it."""
    return clean + level * np.sqrt(1 - 0.6**2) * signal.lfilter([1], [1, -0.6], random.normal(size=clean.shape))


def impulses(random: Generator, clean: np.ndarray, level: float) -> np.ndarray:
    hit = random.random(clean.shape) < 0.01
    return random.normal(clean, 0.7 * level) + 7 * level * hit


def quantised(random: Generator, clean: np.ndarray, level: float) -> np.ndarray:
    return 2.5 * level * np.rint(random.normal(clean, 0.7 * level) / (2.5 * level))


def wrapped(random: Generator, clean: np.ndarray, level: float) -> np.ndarray:
    return random.normal(clean, level) % 360


def _crop(random: Generator, image: np.ndarray) -> np.ndarray:
    top, left = (random.integers(size // 5, size - size // 5 - SIDE) for size in image.shape[:2])
    return image[top : top + SIDE, left : left + SIDE].astype(float)


def _field(random: Generator, amplitude: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A complex Gaussian field with this amplitude at each radial frequency, where 1 is the Nyquist frequency."""
    frequency = 2 * np.hypot.outer(*[np.fft.fftfreq(SIDE)] * 2)
    field = np.fft.ifft2(amplitude(frequency) * (random.normal(size=(SIDE, SIDE, 2)) @ [1, 1j]))
    return field / field.std()


def spots(random: Generator, share: float = 0.05, width: float = 1.0) -> np.ndarray:
    lit = (random.random((SIDE, SIDE)) < share) * random.lognormal(6, 0.5, (SIDE, SIDE))
    return ndimage.gaussian_filter(lit, width) + 20


def star_cluster(random: Generator) -> np.ndarray:
    crowding = 0.02 + 0.3 * np.exp(-((ROWS - 60) ** 2 + (COLUMNS - 70) ** 2) / 2500)
    stars = (random.random((SIDE, SIDE)) < crowding) * np.minimum(1 + random.pareto(1.5, (SIDE, SIDE)), 50)
    return ndimage.gaussian_filter(stars, 1.2) + 0.3


def mosaic(random: Generator) -> np.ndarray:
    colours = _crop(random, data.immunohistochemistry()) * np.array([[[0.55, 1.0, 0.7]]])
    return colours[ROWS, COLUMNS, ROWS % 2 + COLUMNS % 2]


def tissue(random: Generator) -> np.ndarray:
    return ndimage.gaussian_filter(_crop(random, data.immunohistochemistry()[..., 1]), 0.7)


def lattice(random: Generator) -> np.ndarray:
    angles = random.uniform(0, 1) + np.pi / 3 * np.arange(3)
    return 2 + sum(np.cos(1.7 * (np.cos(angle) * ROWS + np.sin(angle) * COLUMNS)) for angle in angles)


def filaments(random: Generator) -> np.ndarray:
    image = np.zeros((SIDE, SIDE))
    for _ in range(80):
        heading = random.uniform(0, 7) + np.cumsum(random.normal(0, 0.04, 300))
        path = random.uniform(0, SIDE, (2, 1)) + np.cumsum([np.cos(heading), np.sin(heading)], axis=1) / 2
        np.add.at(image, tuple(path.astype(int) % SIDE), 1)
    return ndimage.gaussian_filter(image, 0.9) + 0.5


def halftone(random: Generator) -> np.ndarray:
    shades = tissue(random)
    screen = 0.5 + (np.cos(1.1 * (ROWS + COLUMNS)) + np.cos(1.1 * (ROWS - COLUMNS))) / 4
    return ndimage.gaussian_filter(((shades - shades.min()) / np.ptp(shades) > screen).astype(float), 0.4)


def seismic(random: Generator) -> np.ndarray:
    layers = np.diff(ndimage.gaussian_filter1d(random.laplace(size=4 * SIDE + 2), 1.0), 2)
    depth = SIDE + ROWS + 0.2 * COLUMNS + 4 * _field(random, lambda f: f < 0.04).real
    return ndimage.map_coordinates(layers, [depth])


def sinogram(random: Generator) -> np.ndarray:
    beads = (random.random((SIDE, SIDE)) < 0.02) & (np.hypot(ROWS - SIDE / 2, COLUMNS - SIDE / 2) < 0.45 * SIDE)
    return 1 + transform.radon(beads.astype(float), np.linspace(0, 180, SIDE))


def phantom(_: Generator) -> np.ndarray:
    return transform.resize(data.shepp_logan_phantom(), (SIDE, SIDE))


def line_spectrum(random: Generator) -> np.ndarray:
    lines = (random.random(LENGTH) < 0.15) * random.lognormal(0, 0.7, LENGTH)
    return 0.1 + ndimage.gaussian_filter1d(lines, 1.0)


def chaos(random: Generator) -> np.ndarray:
    """The logistic map."""
    values = [random.uniform(0.2, 0.4)]
    while len(values) < LENGTH:
        values.append(3.8 * values[-1] * (1 - values[-1]))
    return np.array(values)


def voice(random: Generator) -> np.ndarray:
    pulses = np.diff(np.cumsum(0.03 + 0.01 * np.sin(TIME / 200 + random.uniform(0, 7))) // 1, prepend=0)
    return _recorded(signal.lfilter([1], np.convolve([1, -1.3, 0.9], [1, 0.6, 0.8]), pulses))


def resonance(random: Generator) -> np.ndarray:
    return signal.lfilter([1], [1, -0.5, 0.9], random.normal(size=LENGTH))


def _recorded(series: np.ndarray) -> np.ndarray:
    """Through the filter with which a recorder prevents aliasing."""
    return signal.sosfilt(signal.butter(8, 0.7, output="sos"), series)


def heading(random: Generator) -> np.ndarray:
    """A wind that veers about the north, in degrees."""
    return 25 * signal.lfilter([0.14], [1, -0.99], random.normal(size=LENGTH)) % 360


def power_law(random: Generator, length: int, slope: float) -> np.ndarray:
    """Cut from a longer series, so that it is not periodic."""
    spectrum = np.fft.rfft(random.normal(size=4 * length))
    return np.fft.irfft(spectrum * np.arange(1, len(spectrum) + 1) ** (-slope / 2))[:length]


def rough_cases(length: int) -> dict[str, Case]:
    """Series that are rough at the finest scale, and two that are not, which show what caution costs."""
    time = np.arange(length)
    scenes = {
        "pink noise": lambda random: power_law(random, length, 1),
        "power law of 1.5": lambda random: power_law(random, length, 1.5),
        "random walk": lambda random: np.cumsum(random.normal(size=length)),
        "autoregressive, 0.8": lambda random: signal.lfilter([1], [1, -0.8], random.normal(size=length)),
        "steps": lambda random: random.normal(size=length)[(time + random.integers(25)) // 25],
        "slow wave": lambda random: np.sin(time / random.uniform(5, 15) + random.uniform(0, 7)),
    }
    return {name: Case(scene, white) for name, scene in scenes.items()}


CASES = {
    "crowded spots, photons": Case(spots, photons),
    "sharp spots": Case(lambda random: spots(random, 0.1, 0.7), white),
    "spots in three colours, photons": Case(lambda random: np.dstack([spots(random) for _ in "rgb"]), photons),
    "star cluster, photons": Case(star_cluster, photons),
    "filaments, photons": Case(filaments, photons),
    "Bayer mosaic": Case(mosaic, white),
    "Bayer mosaic, photons": Case(mosaic, photons),
    "alternating rows": Case(lambda random: tissue(random) * (1 + 0.15 * (-1) ** ROWS), white),
    "flickering rows": Case(lambda random: tissue(random) * random.normal(1, 0.15, (SIDE, 1)), white),
    "uneven columns, photons": Case(lambda random: tissue(random) + random.uniform(0, 40, (1, SIDE)), photons),
    "atomic lattice, photons": Case(lattice, photons),
    "fringes": Case(lambda random: np.cos(((ROWS - random.uniform(30, 90)) ** 2 + COLUMNS**2) / 120), white),
    "halftone": Case(halftone, white),
    "laser speckle, photons": Case(lambda random: 0.1 + np.abs(_field(random, lambda f: f < 0.3)) ** 2, photons),
    "turbulence": Case(lambda random: _field(random, lambda f: (f + 0.02) ** (-4 / 3)).real, white),
    "smooth random field": Case(lambda random: _field(random, lambda f: np.exp(-5 * f**2)).real, white),
    "labyrinth": Case(lambda random: np.tanh(3 * _field(random, lambda f: np.abs(f - 0.4) < 0.05).real), white),
    "matrix code": Case(lambda random: random.integers(0, 2, (SIDE, SIDE))[ROWS // 2, COLUMNS // 2], white),
    "seismic section, smeared noise": Case(seismic, smeared),
    "sinogram, photons": Case(sinogram, photons),
    "phantom, Rician noise": Case(phantom, rician),
    "tissue, multiplicative noise": Case(tissue, multiplicative),
    "tissue, heavy tails": Case(tissue, heavy_tailed),
    "moon, impulses": Case(lambda random: ndimage.gaussian_filter(_crop(random, data.moon()), 1), impulses),
    "tissue, coarse steps": Case(tissue, quantised),
    "series: dense lines, photons": Case(line_spectrum, photons),
    "series: chaos": Case(chaos, white),
    "series: voice, heavy tails": Case(voice, heavy_tailed),
    "series: bits, 3 samples each": Case(lambda random: random.integers(0, 2, LENGTH)[TIME // 3], white),
    "series: resonance, smeared noise": Case(lambda random: _recorded(resonance(random)), smeared),
    "series: wind direction": Case(heading, wrapped),
}

# Scenes with a part that has the statistics of noise. Nothing that sees only the data can tell the two apart.
UNDECIDABLE = {
    "a photograph with its own grain": Case(lambda random: _crop(random, data.grass()), white),
    "series: resonance, unfiltered": Case(resonance, white),
}
