"""Images that a shipped model may learn from: scikit-image's freely licensed ones, and collages made of them."""

import numpy as np
from scipy import ndimage
from skimage import data, transform

from experiments.common import log_uniform

# CC0, then public domain. `cell`, `retina` and `clock` are free too, but too blurred to teach anything.
TEXTURES = ("brick", "grass", "gravel", "text")
SCENES = ("camera", "chelsea", "coffee", "astronaut", "rocket")
SCALES = (1, 0.8, 0.64, 0.5, 0.4, 0.3)  # Smaller copies are sharper, and show other scales of the same scenes.
LEAST_SIDE = 64
COLLAGE_SIDE, SUPERSAMPLING = 128, 2

Images = list[np.ndarray]


def photographs() -> tuple[Images, Images]:
    """Training and validation parts of the images, with no pixel in common. Some are grey, and some in colour."""
    training, validation = [], []
    for name in SCENES + TEXTURES:
        image = (getattr(data, name)() / 255).astype(np.float32)
        if name == "camera":  # The demo and the README show the part that is left out.
            training += [image[288:], image[:288, :152]]
            validation.append(image[:240, 392:])
        else:
            training.append(image[: 300 if name in TEXTURES else None, :-120])  # Textures would outweigh the scenes.
            validation.append(image[-240:, -120:])
    return training, validation


def at_all_scales(images: Images) -> Images:
    copies = [rescaled(image, scale) for image in images for scale in SCALES]
    return [copy for copy in copies if min(copy.shape[:2]) >= LEAST_SIDE]


def in_grey(images: Images, random: np.random.Generator | None = None) -> Images:
    """Their brightness, or with `random` another mix of the channels for each."""

    def shares() -> np.ndarray:
        return np.array([0.2125, 0.7154, 0.0721]) if random is None else random.dirichlet([1, 1.5, 1])

    return [image if image.ndim == 2 else (image @ shares()).astype(np.float32) for image in images]


def collage(random: np.random.Generator, sources: Images) -> np.ndarray:
    """A colour image of "dead leaves": shapes of all sizes that hide each other, each with a texture of its own."""
    side = COLLAGE_SIDE * SUPERSAMPLING
    image = _filling(random, sources, np.indices((side, side)).reshape(2, -1) - side / 2).reshape(side, side, 3)
    palette = random.choice([index for index, source in enumerate(sources) if source.ndim == 3])
    colours = sources[palette].reshape(-1, 3)
    smallest, count = log_uniform(random, 3, 30), int(log_uniform(random, 6, 300))
    slender, contrast, heading = random.uniform(0, 0.7), log_uniform(random, 0.4, 1.3), random.uniform(0, np.pi)
    blurred_at = random.integers(-count, count)  # What lies behind this leaf is out of focus.
    for leaf in range(count):
        if leaf == blurred_at:
            image = ndimage.gaussian_filter(image, (*[log_uniform(random, 1, 6)] * 2, 0))
        radius = min(smallest * random.uniform() ** -0.6, side / 2)
        angle = heading + random.choice([0, np.pi / 2, random.uniform(0, np.pi)]) + random.normal(0, 0.05)
        pixels, offsets = _leaf(random, side, radius, angle, random.uniform() < slender)
        if offsets.size:
            filling = _filling(random, sources, offsets)
            colour = 0.45 + contrast * (random.choice(colours) - 0.45)
            image[*pixels] = colour + log_uniform(random, 0.15, 1.2) * (filling - filling.mean(axis=0))
    softness = random.uniform(0.3, 1.1)
    image = ndimage.gaussian_filter(image, (softness, softness, 0))
    return transform.downscale_local_mean(image, (SUPERSAMPLING, SUPERSAMPLING, 1)).astype(np.float32)


def _leaf(
    random: np.random.Generator, side: int, radius: float, angle: float, slender: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels of a blob, a box or a bent stalk, and their offsets from its centre."""
    length, width = (3 * radius, log_uniform(random, 0.7, 5)) if slender else (radius, radius * random.uniform(0.3, 1))
    centre, reach = random.uniform(0, side, (2, 1)), 1.5 * length
    low, high = np.clip([centre[:, 0] - reach, centre[:, 0] + reach + 1], 0, side).astype(int)
    pixels = np.mgrid[low[0] : high[0], low[1] : high[1]].reshape(2, -1)
    along, across = _rotation(angle) @ (pixels - centre) / [[length], [width]]
    across += random.choice([0, random.normal(0, 0.3)]) * length / width * along**2
    if slender or random.uniform() < 0.3:
        inside = np.maximum(np.abs(along), np.abs(across)) < 1
    else:
        bearing, roughness = np.arctan2(along, across), random.uniform(0, 0.4)
        harmonics = random.integers(2, 4 + radius, 4)
        outline = 1 + sum(roughness / n**0.7 * np.cos(n * bearing + random.uniform(0, 7)) for n in harmonics)
        inside = np.hypot(along, across) < outline
    return pixels[:, inside], pixels[:, inside] - centre


def _filling(random: np.random.Generator, sources: Images, offsets: np.ndarray) -> np.ndarray:
    """(pixels, 3): a turned and stretched part of a source, or stripes."""
    stretch = np.array([[1], [random.choice([1, log_uniform(random, 0.25, 1)])]])
    places = stretch * (_rotation(random.uniform(0, 2 * np.pi)) @ offsets) * log_uniform(random, 0.5, 1.6)
    tint = random.normal(1, 0.15, 3)
    if random.uniform() < 0.1:
        bent = places[0] + random.normal(0, 0.003) * places[1] ** 2
        wave = np.tanh(log_uniform(random, 0.5, 4) * (np.sin(bent / log_uniform(random, 1, 6)) + random.normal(0, 0.4)))
        return 0.5 + random.uniform(0.03, 0.25) * wave[:, None] * tint
    source = np.atleast_3d(sources[random.integers(len(sources))])
    places += random.uniform(0, source.shape[:2])[:, None]
    planes = [ndimage.map_coordinates(plane, places, order=1, mode="mirror") for plane in np.moveaxis(source, -1, 0)]
    return np.stack(planes, axis=-1)[:, random.permutation(len(planes))] * tint


def rescaled(image: np.ndarray, scale: float) -> np.ndarray:
    if scale == 1:
        return image
    channel_axis = -1 if image.ndim == 3 else None
    blur = 0.35 * (1 / scale - 1)  # Less than the default, which is softer than a camera.
    smooth = ndimage.gaussian_filter(image, blur, axes=(0, 1))
    return transform.rescale(smooth, scale, order=3, anti_aliasing=False, channel_axis=channel_axis)


def _rotation(angle: float) -> np.ndarray:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
