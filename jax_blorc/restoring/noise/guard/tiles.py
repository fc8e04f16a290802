"""The quiet tiles of an image, whose spectrum is resolved finely enough to show a floor, a peak or a direction."""

import math
from typing import NamedTuple

import numpy as np

from jax_blorc.restoring.noise.curve import Curve
from jax_blorc.restoring.noise.windows import quietest, sample_windows
from jax_blorc.restoring.stacks.resampling import blurred

SIDES = (32, 16)  # The first of which the image holds `LEAST_TILES`.
LEAST_TILES = 4  # Fewer have no quiet part to choose.
MOST_TILES = 500  # They bound the time.
QUIET_SHARE = 1 / 3  # Fitted on harm scenes.
MOST_MISSING = 0.03  # Of a tile. The errors of filling more would look like white noise.
SCATTER = 2.5  # The standard error of the logarithm of a median of n powers, times √n. It allows for the taper.

FLAT = 1.45  # The most by which the power of a white floor differs between bands. Fitted on harm scenes.
# Crowded spots have a `skew` of 0.5, and the photon noise of a wide-field microscope 0.13.
LOPSIDED = 0.3  # Fitted on harm scenes.
FEATURELESS = 0.25  # An `unevenness` below this shows no object or edge. Fitted on harm scenes.


class Band(NamedTuple):
    power: float  # White noise gives its variance.
    error: float  # Relative.


class QuietTiles(NamedTuple):
    """All in units of the noise that was measured at each tile's intensity."""

    power: np.ndarray  # (side, side): their mean periodogram.
    detail: np.ndarray  # Their samples, less a blurred copy.
    independent: float  # How many tiles without overlap they are worth.
    unevenness: float  # How far the logarithm of the coarse detail scatters over all tiles. Noise alone gives 0.2.

    @classmethod
    def of(cls, planes: np.ndarray, curve: Curve) -> "QuietTiles | None":
        """Of a (stack, height, width) array and its noise's curve. None if too few tiles have data."""
        fitting = [side for side in SIDES if min(planes.shape[1:]) >= side and planes.size >= LEAST_TILES * side**2]
        if not fitting or not curve.variance.any():
            return None
        side, separate = fitting[0], planes.size / fitting[0] ** 2
        tiles = sample_windows(planes, (side, side), int(np.clip(8 * separate, 200, MOST_TILES))).reshape(
            -1, side, side
        )
        sampled, gaps = len(tiles), np.isnan(tiles)
        # Where neighbours are equal, the image is blank or saturated, and holds no noise.
        blank = np.mean(~(np.diff(tiles) != 0), axis=(1, 2))
        usable = (gaps.mean(axis=(1, 2)) <= MOST_MISSING) & (blank <= np.median(blank) + 0.2) & (blank < 1)
        if usable.sum() < max(sampled * min(LEAST_TILES / separate, 1) / 2, 1):
            return None
        tiles, gaps = np.nan_to_num(tiles[usable]), gaps[usable]
        if gaps.any():
            tiles = np.where(gaps, blurred(tiles, 0.7) / np.maximum(blurred(~gaps * 1.0, 0.7), 1e-9), tiles)
        smooth = blurred(tiles, 2.0)
        variances = np.maximum(curve.at(smooth), 1e-6 * curve.variance.max())
        taper = np.outer(*[np.hanning(side + 2)[1:-1]] * 2) ** 2
        taper /= taper.sum()
        predicted = np.sum(variances * taper[None], axis=(1, 2), keepdims=True)
        centred = tiles - tiles.mean(axis=(1, 2), keepdims=True)
        power = np.abs(np.fft.fft2(centred / np.sqrt(predicted) * np.sqrt(taper)[None])) ** 2
        coarse = power[:, _between(side, 0.1, 0.4)]
        coarse = np.mean(coarse / np.maximum(coarse.mean(axis=0), np.finfo(float).tiny), axis=1)
        quiet = quietest(coarse, QUIET_SHARE)
        detail = (tiles[quiet] - smooth[quiet]) / np.sqrt(predicted[quiet])
        unevenness = float(np.std(np.log(coarse * predicted.ravel() + np.finfo(float).tiny))) * side / SIDES[0]
        count = max(min(len(quiet), 2 * separate * len(quiet) / sampled), 1)  # Tapered tiles may overlap by half.
        return cls(power[quiet].mean(axis=0), detail.ravel(), count, unevenness)

    def band(self, low: float, high: float) -> Band:
        """Between two radial frequencies, where 1 is the Nyquist frequency. A median skips the peaks."""
        return self._median(_between(len(self.power), low, high))

    def sectors(self, low: float, high: float) -> list[Band]:
        """A band in each of eight directions."""
        sector = np.rint(_polar(len(self.power))[1] / math.pi * 8) % 8
        return [self._median(_between(len(self.power), low, high) & (sector == index)) for index in range(8)]

    def peakiness(self) -> float:
        """The power over what it would be if every direction had that of the median one."""
        frequency = _polar(len(self.power))[0]
        ring = np.rint(frequency * len(self.power) / 2)
        rings = [self.power[ring == index] for index in np.unique(ring[frequency > 0.2])]
        return float(sum(map(np.sum, rings)) / (sum(np.median(own) * own.size for own in rings) or 1))

    def skew(self) -> float:
        """From −1 to 1, by quantiles, which a few edges do not move."""
        lowest, middle, highest = np.quantile(self.detail, (0.05, 0.5, 0.95))
        return float((highest + lowest - 2 * middle) / (highest - lowest or 1))

    def tails(self) -> float:
        """The range of 90% of the detail over that of half. Normal noise gives 2.44, and two tones 1."""
        lowest, lower, upper, highest = np.quantile(self.detail, (0.05, 0.25, 0.75, 0.95))
        return float((highest - lowest) / (upper - lower)) if upper > lower else math.inf

    def _median(self, members: np.ndarray) -> Band:
        # The median of a mean of n exponential powers lies below their expectation by about 1/(3n).
        power = float(np.median(self.power[members])) / (1 - 1 / (3 * self.independent))
        return Band(power, SCATTER / math.sqrt(members.sum() * self.independent))


def _polar(side: int) -> tuple[np.ndarray, np.ndarray]:
    down, across = np.meshgrid(*[2 * np.fft.fftfreq(side)] * 2, indexing="ij")
    return np.hypot(down, across), np.arctan2(down, across)


def _between(side: int, low: float, high: float) -> np.ndarray:
    frequency = _polar(side)[0]
    return (low <= frequency) & (frequency < high)
