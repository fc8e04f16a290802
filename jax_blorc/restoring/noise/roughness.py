"""Series that are rough at every scale, so that their spectrum never reaches the floor of the white noise beneath."""

import itertools
import math
from typing import NamedTuple

import numpy as np

# The edges of the bands, in cycles per sample. Lower frequencies say little about the highest.
EDGES = np.array([1, 1.5, 2, 3, 4, 6, 8, 11, 14, 17, 20, 24, 28, 32]) / 64
SLOPES = (0.8, 1, 1.25, 1.5, 2, 3, 4)  # 1 is pink noise, and 2 a random walk.
CORNERS = (0, 0.06, 0.12, 0.2, 0.35)  # Below this share of the highest frequency, a signal's spectrum levels off.
NOISE_SHARES = np.linspace(0, 1, 41)  # Of the power at the highest frequency.
SCATTER = 2.1  # The variance of the logarithm of a median of n independent powers, times n.
LEAST_SAMPLES = 200  # Fewer leave too few frequencies in the lowest band.
MODEL_ERROR = 0.03  # In the logarithm of a band, however long the series. Fitted on synthetic series.
WORST_FIT = 2.0  # χ² for each band. Fitted on synthetic series.
# The variance of the differences that the spectrum predicts, over their robust variance.
MOST_BURSTS = 1.25  # Fitted on synthetic series.

RAMP = 0.2  # The share of a series that is tapered at each end. Fitted on rough series.
LINE = 12.0  # Over the median power of its band. Clipping there takes 3% from noise.
BAND_ERROR = 0.06  # In the logarithm of a band's mean power, however long the series. Fitted on rough series.
ALL_OCTAVES = 2 ** np.r_[-10:-5, -5:-0.9:0.5]  # The edges of bands, in cycles per sample.
PLAIN_SLOPES = np.arange(0.7, 2.3, 0.05)


class Bands(NamedTuple):
    power: np.ndarray  # The mean. White noise gives its variance.
    shape: np.ndarray  # Of the gamma distribution of that mean.
    frequency: np.ndarray


def band_powers(steps: np.ndarray, edges: np.ndarray) -> Bands:
    """Of the series that have these (stack, length - 1) differences. Spectral lines are clipped."""
    # A series that ends level can be mirrored without a kink. A full taper would waste half of its samples.
    length = steps.shape[1] + 1
    distance = np.minimum(np.arange(1, length), np.arange(length - 1, 0, -1))
    taper = np.sin(np.pi / 2 * np.minimum(distance / (RAMP * length), 1)) ** 2
    series = np.pad(np.cumsum(steps * taper[None], axis=1), [(0, 0), (1, 0)])
    power = np.abs(np.fft.rfft(np.hstack([series, series[:, ::-1]]))[:, :length]) ** 2 / (2 * taper @ taper)
    frequency = np.arange(length) / (2 * length)
    band = np.digitize(frequency, edges[edges * length >= 1])
    members = [band == index for index in np.unique(band[band > 0])]
    return Bands(
        np.array([np.minimum(power[:, member], LINE * np.median(power[:, member])).mean() for member in members]),
        np.array([1 / (2 / power[:, member].size + BAND_ERROR**2) for member in members]),
        np.array([frequency[member].mean() for member in members]),
    )


def is_power_law(series: np.ndarray) -> bool:
    """Whether one power law, from pink noise to a random walk, and white noise explain all of its spectrum."""
    power, shape, frequency = band_powers(np.diff(series)[None], ALL_OCTAVES)
    laws = np.array([base**-slope for base in (2 * frequency, np.sin(np.pi * frequency)) for slope in PLAIN_SLOPES])
    ratios = power[None, None] / (NOISE_SHARES[:, None, None] + (1 - NOISE_SHARES[:, None, None]) * laws[None])
    ratios /= np.average(ratios, axis=-1, weights=shape, keepdims=True)
    return bool(np.min(-2 * np.log(ratios) @ shape) < WORST_FIT * len(power))


def variance_beneath(power: np.ndarray, frequency: np.ndarray, samples: int) -> float:
    """The variance of the noise if it is far below 1, and otherwise 1.

    `power` holds (segments, frequencies) periodograms of so many samples, in units in which the differences
    of neighbours read as noise of variance 1.
    """
    if samples < LEAST_SAMPLES:
        return 1.0
    band = np.digitize(frequency, EDGES)
    members = [band == index for index in range(1, len(EDGES)) if np.any(band == index)]
    centres = np.array([np.median(frequency[own]) for own in members])
    # The power of noise is exponential, with a median of ln 2 times its mean. A median also skips the peaks.
    levels = np.array([np.median(power[:, own]) for own in members]) / math.log(2)
    widths = np.array([own.mean() for own in members])
    weights = 1 / (SCATTER / (widths * samples / 2) + MODEL_ERROR**2)
    # Jumps and pulses also give a falling spectrum, but the differences are not misled by those.
    in_bursts = widths @ (2 * np.sin(np.pi * centres) ** 2 * levels) > MOST_BURSTS
    if in_bursts or not levels.all() or not _falls_to_the_end(levels, centres, weights):
        return 1.0
    variance, misfit = _constant_part(levels, centres, weights)
    # The fit is uncertain, and a linear filter does harm only if it is told more than twice the true variance.
    return variance if misfit < WORST_FIT * len(levels) and variance < 0.5 else 1.0


def _falls_to_the_end(levels: np.ndarray, centres: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the highest third lies two standard errors below the second quarter."""
    ranges = (centres > 1 / 8) & (centres < 1 / 4), centres > 1 / 3
    lower, upper = (np.average(np.log(levels[own]), weights=weights[own]) for own in ranges)
    return lower - upper > 2 * math.sqrt(sum(1 / weights[own].sum() for own in ranges))


def _constant_part(levels: np.ndarray, centres: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Fit a falling power law plus a constant. Returns that constant, and the least χ².

    Many such sums fit nearly as well, so each counts by its likelihood.
    """
    shares = NOISE_SHARES[:, None, None]
    misfits = np.log(levels / (shares + (1 - shares) * power_laws(centres)))
    log_scales = np.average(misfits, axis=-1, weights=weights, keepdims=True)
    costs = (misfits - log_scales) ** 2 @ weights
    likelihoods, constants = np.exp((costs.min() - costs) / 2), (shares * np.exp(log_scales))[..., 0]
    return float(np.average(constants, weights=likelihoods)), costs.min()


def power_laws(frequency: np.ndarray) -> np.ndarray:
    """(laws, frequencies), each 1 at the highest frequency. Sums of samples, such as a random walk, follow the sine."""
    laws = itertools.product((2 * frequency, np.sin(np.pi * frequency)), CORNERS, SLOPES)
    return np.array([(np.hypot(share, corner) / np.hypot(1, corner)) ** -slope for share, corner, slope in laws])
