"""Signs that what was measured as correlated noise is the scene.

Noise that a sensor or its software has blurred is symmetric. Its spectrum is smooth and round, is level at low
frequencies, and falls to the end. Each threshold lies between the simulated scenes of `experiments.denoising.harm` and
real or simulated cameras and microscopes; see docs/harm.md.
"""

import numpy as np

from jax_blorc.restoring.noise.guard.tiles import FEATURELESS, FLAT, LOPSIDED, QuietTiles
from jax_blorc.restoring.noise.windows import complete_windows

FLOOR = "white noise lies beneath it"
ROUNDING = 0.38  # In steps of the values. Rounding alone gives 0.29. Fitted on harm scenes.
LEAST_TAILS = 2.0  # Fitted on harm scenes.
MOST_PEAKINESS = 1.8  # Fitted on harm scenes.
# Ratios of power:
STEEP = 20.0  # the middle band over the highest, under a blur of a pixel or more. Fitted on harm scenes.
LEVEL = 0.35  # the least of the second band over the first, in a spectrum that has levelled off. Fitted on harm scenes.
MOST_RISE = 1.3  # any band over the first. Fitted on harm scenes.
MOST_DIRECTION = 16.0  # the strongest direction over the weakest. Fitted on harm scenes.
# Of the image's standard deviation.
LARGE_SHARE, MOST_SHARE_IF_FEATURELESS, MOST_SHARE = 0.55, 0.7, 0.8  # Fitted on harm scenes.


def doubt_about(tiles: QuietTiles, planes: np.ndarray, level: float, has_scene: bool) -> str | None:
    """In words, for noise of this `level` in a (stack, height, width) array, which may be blank unless `has_scene`."""
    samples = complete_windows(planes, (1, 1)).ravel()
    step = np.diff(np.unique(samples)).min(initial=np.inf)
    share = level / samples.std()
    if _ends_level(tiles, share > LARGE_SHARE) and level * np.sqrt(tiles.band(1.2, 2).power) > ROUNDING * step:
        return FLOOR
    if abs(tiles.skew()) > LOPSIDED:
        return "it is lopsided, as spots are"
    if _is_pattern(tiles):
        return "it forms a pattern"
    if _is_rough_surface(tiles):
        return "its spectrum is that of a rough surface"
    most = MOST_SHARE_IF_FEATURELESS if tiles.unevenness < FEATURELESS else MOST_SHARE
    return "the image holds little else" if has_scene and share > most else None


def _ends_level(tiles: QuietTiles, is_large: bool) -> bool:
    """Optics pass nothing at the highest frequencies, but a sensor's noise fills them evenly.

    A steep fall reaches the floor only at the very end. So does true noise on a scene with some grain of its own,
    so that counts only if the noise `is_large`.
    """
    middle, *highest = (tiles.band(*edges).power for edges in ((0.55, 0.75), (0.9, 1.05), (1.05, 1.2), (1.2, 2)))
    return max(highest[1:] if is_large and middle > STEEP * highest[-1] else highest) < FLAT * highest[-1]


def _is_pattern(tiles: QuietTiles) -> bool:
    directions = [band.power for band in tiles.sectors(0.25, 0.6)]
    rise = max(tiles.band(low, low + 0.15).power for low in (0.3, 0.45, 0.6)) > MOST_RISE * tiles.band(0.12, 0.25).power
    is_directed = max(directions) > MOST_DIRECTION * min(directions)
    return rise or is_directed or tiles.tails() < LEAST_TAILS or tiles.peakiness() > MOST_PEAKINESS


def _is_rough_surface(tiles: QuietTiles) -> bool:
    """A power law falls early and slowly. Blurred noise falls either late or steeply."""
    falls_early = tiles.band(0.3, 0.45).power < LEVEL * tiles.band(0.12, 0.25).power
    falls_slowly = tiles.band(0.55, 0.75).power < STEEP / 2 * tiles.band(1.2, 2).power
    return falls_early and falls_slowly and tiles.unevenness < 1.4 * FEATURELESS
