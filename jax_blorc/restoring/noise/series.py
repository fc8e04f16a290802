"""White noise in series. `colour.py` looks for correlation."""

import math

import numpy as np

from jax_blorc.restoring.noise.curve import Curve, Reading, bins, fitted_curve
from jax_blorc.restoring.noise.differences import neighbour_differences, robust_spread
from jax_blorc.restoring.noise.roughness import variance_beneath
from jax_blorc.restoring.noise.windows import complete_windows

SEGMENT = 256  # The length of one periodogram.
BANDS = 4  # Of a periodogram, of which the quietest is read.
NEIGHBOURHOOD = 15  # The samples whose mean is the local intensity.
LEAST_IN_BIN = 150  # Samples, which give a level to about a tenth.


def series_level(planes: np.ndarray) -> float:
    """The level of white noise in a stack of series.

    Jumps barely touch the differences of neighbours but lift the whole spectrum. An oscillation does the
    opposite, and a rough signal lifts both. All can only add, so the lowest reading counts.
    """
    planes = informative(planes)
    spread = robust_spread(neighbour_differences(planes))
    return _spectral_floor(planes, spread) if spread else 0.0


def series_curve(planes: np.ndarray) -> Curve | None:
    """None if the noise is the same at every intensity, as far as the series can show."""
    if planes.size < 3 * LEAST_IN_BIN:
        return None
    planes = informative(planes)
    if planes.shape[1] < NEIGHBOURHOOD:
        return None
    windows, centre = complete_windows(planes, (NEIGHBOURHOOD,)), NEIGHBOURHOOD // 2
    intensity = windows.mean(axis=1)
    # Second differences ignore slopes, which would pass for noise at the intensities that they cross.
    bends = np.diff(windows[:, centre - 1 : centre + 2], 2).ravel() / math.sqrt(6)
    readings = [
        Reading(intensity[members].mean(), variance, math.hypot(3 / math.sqrt(len(members)), 0.1), len(members))
        for members in bins(intensity, LEAST_IN_BIN)
        if (variance := robust_spread(bends[members]) ** 2)
    ]
    curve = fitted_curve(readings)
    spread = robust_spread(bends)
    # A spectrum that dips below the bends shows that they come from an oscillation.
    return None if curve is None or (spread and _spectral_floor(planes, spread) < spread) else curve


def informative(planes: np.ndarray) -> np.ndarray:
    """Each series without its gaps and constant stretches, padded at the end with NaN."""
    kept = [_without_constant_stretches(series[~np.isnan(series)]) for series in planes]
    packed = np.full((len(kept), max(map(len, kept))), np.nan, np.result_type(planes.dtype, np.float32))
    for row, series in zip(packed, kept, strict=True):
        row[: len(series)] = series
    return packed


def _without_constant_stretches(series: np.ndarray) -> np.ndarray:
    """Drop runs of equal values that are too long for chance, as a stuck or saturated sensor gives."""
    starts = np.flatnonzero(np.r_[True, series[1:] != series[:-1]])
    lengths = np.diff(starts, append=len(series))
    if len(lengths) < 8:
        return series
    # Counts repeat by chance. The root allows for one value, such as 0, doing all of that repeating.
    chance = math.sqrt(np.mean(lengths > 1))
    stuck = chance ** (lengths - 1.0) * len(lengths) < 0.1
    return series[np.repeat(~stuck, lengths)]


def _spectral_floor(planes: np.ndarray, ceiling: float) -> float:
    """The level of noise that the spectrum shows, if that is clearly below `ceiling`; else `ceiling`."""
    counts = np.sum(~np.isnan(planes), axis=1)
    length = min(int(np.median(counts)), SEGMENT)
    if length < 8 * BANDS:
        return ceiling
    segments, taper = complete_windows(planes, (length,), most=2000), np.hanning(length + 2)[1:-1]
    if not len(segments):
        return ceiling
    segments = (segments - segments.mean(axis=1, keepdims=True)) / ceiling
    power = np.abs(np.fft.rfft(segments * taper)[:, 1:-1]) ** 2 / np.sum(taper**2)
    # The power of noise is exponential, with a median of ln 2 times its mean. A median also skips the peaks.
    bands = np.array([np.median(band) for band in np.array_split(power, BANDS, axis=1)]) / math.log(2)
    margin = max(math.exp(2.5 * math.sqrt(5 * BANDS / counts.sum())), 1.3)
    floor = bands[bands <= margin * bands.min()].mean()
    floor = floor if floor * math.sqrt(margin) < 1 and bands.min() * margin < 1 else 1.0
    return ceiling * math.sqrt(min(floor, variance_beneath(power, np.fft.rfftfreq(length)[1:-1], counts.sum())))
