"""Correlated noise in a series, octave by octave.

A signal can only add to an octave, and one that has structure fills it only at some times or at some frequencies. So
the lowest of several robust readings counts. A signal without structure, such as a random walk, looks just like such
noise. So the result counts only if a slow scene stands out from all that the noise's own spectrum would go on to give.
"""

import math
from typing import NamedTuple

import numpy as np

from jax_blorc.restoring.noise.differences import robust_spread
from jax_blorc.restoring.noise.roughness import is_power_law

# Where a series' spectrum is stated, with the Nyquist frequency at 1: the lowest, and the middles of the top octaves.
SERIES_FREQUENCIES = np.array([0.03, 0.09, 0.18, 0.35, 0.75])
SHORTEST, LONGEST = 400, 2**16  # Fewer samples cannot show a spectrum, and more are not read.
OCTAVES, FEWEST_IN_OCTAVE = 7, 12  # The second counts independent values.
STEPS, CURVES = np.array([1.0, -1]), np.array([1.0, -3, 3, -1])  # Differences that suit each kind of signal.

LEAST_TILT = 0.2  # In the logarithm of the amplitude, up to the highest frequencies. Fitted on coloured series.
LEAST_SHARE = 0.08  # Of the data's standard deviation. Less is a signal's own grain. Fitted on coloured series.
# Of the amplitude, in one octave. Pink noise has 1.41, and a random walk 2. Fitted on coloured series.
STEEPEST_RISE = 1.62
# Jumps and pulses show a scene by themselves. The more of an octave's energy lies beyond `BURST` levels of the noise,
# the less of its rise is put down to noise. Fitted on coloured series.
BURST, BURST_SHARES, RISES_UNDER_BURSTS = 4.5, (0.02, 0.2), (1.35, 1.05)
DOUBT = 2.0  # Standard errors that are added to that rise. Fitted on coloured series.
# Its variance over that of the continued spectrum. Below the second, a warning goes with it. Fitted on coloured series.
LEAST_SCENE, CLEAR_SCENE = 2.2, 3.0
LEAST_SCENE_IF_POWER_LAW = 7.0  # Rough signals reach less by chance. Fitted on rough series.
MOST_SKEW, MOST_OUTLIERS = 0.25, 0.06  # Fitted on coloured series.


class Octaves(NamedTuple):
    """From the top octave down."""

    floor: np.ndarray  # The amplitude. White noise of level 1 gives 1 in each.
    error: np.ndarray  # Of its logarithm.


class Colour(NamedTuple):
    spectrum: np.ndarray  # The amplitude at `SERIES_FREQUENCIES`.
    is_clear: bool


def colour_of(planes: np.ndarray, guard: bool = True) -> Colour | None:
    """For a (stack, length) array. None if the noise is white, or for the `guard`, may as well be signal."""
    present = [own[~np.isnan(own)].astype(float) for own in planes[: math.ceil(LONGEST / planes.shape[1]), :LONGEST]]
    series = np.concatenate([own - own.mean() if len(own) else own for own in present])
    if planes.shape[1] < SHORTEST or len(series) < SHORTEST or not (unit := np.ptp(series)):
        return None
    series = series / unit
    octaves = _octaves(series)
    if not (octaves.floor.all() and _is_tilted(series, octaves)):
        return None
    spectrum = _levelled_off(octaves)
    if not guard:
        return Colour(unit * spectrum, is_clear=True)
    if variance_of(spectrum) < LEAST_SHARE**2 * series.var() or not _is_gaussian(series):
        return None
    scene = _scene(series, octaves, spectrum)
    # Jumps have the spectrum of a power law too.
    may_be_rough = scene <= LEAST_SCENE_IF_POWER_LAW and _share_of_bursts(series, 32) < BURST_SHARES[1]
    if scene <= LEAST_SCENE or (may_be_rough and is_power_law(series)):
        return None
    return Colour(unit * spectrum, scene > CLEAR_SCENE)


def series_amplitude(spectrum: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """At any frequencies. Between the stated ones it is a power law."""
    logarithms = np.log(np.maximum(spectrum, np.finfo(float).tiny))
    return np.exp(np.interp(np.log(np.maximum(frequency, 1e-9)), np.log(SERIES_FREQUENCIES), logarithms))


def variance_of(spectrum: np.ndarray) -> float:
    return float(np.mean(series_amplitude(spectrum, (np.arange(256) + 0.5) / 256) ** 2))


def _octaves(series: np.ndarray) -> Octaves:
    count = min(OCTAVES, int(math.log2(len(series) / FEWEST_IN_OCTAVE)))
    power = np.abs(np.fft.rfft(series * (taper := np.hanning(len(series))))) ** 2 / np.sum(taper**2)
    error = 0.7 / np.sqrt(len(series) >> np.arange(1, count + 1))

    def floor(octave: int) -> float:
        in_time = min(robust_spread(block_responses(series, 2**octave, taps)) for taps in (STEPS, CURVES))
        # The power of noise is exponential, with a median of ln 2 times its mean. A median also skips the peaks.
        in_band = np.median(power[len(power) >> (octave + 1) : len(power) >> octave]) / math.log(2)
        return min(in_time, math.sqrt(in_band) * (1 + 3 * error[octave]))

    return Octaves(np.array(list(map(floor, range(count)))), error)


def block_responses(series: np.ndarray, width: int, taps: np.ndarray) -> np.ndarray:
    """Differences of the sums of neighbouring blocks of this `width`, which keep the level of white noise."""
    sums = np.cumsum(np.r_[0, series])
    blocks, length = sums[width:] - sums[:-width], len(series) - len(taps) * width + 1
    shifted = np.array([blocks[start : start + length] for start in range(0, len(taps) * width, width)])
    return taps @ shifted / math.sqrt(width * taps @ taps)


def _is_tilted(series: np.ndarray, octaves: Octaves) -> bool:
    highest = robust_spread(block_responses(series, 1, np.diff(np.eye(13), 12)[:, 0]))
    return octaves.floor[1] > highest * math.exp(max(LEAST_TILT, 5 * octaves.error[1]))


def _is_gaussian(series: np.ndarray) -> bool:
    """Crowded peaks are skewed, and crowded jumps leave many outliers."""
    bends = block_responses(series, 2, np.array([1.0, -2, 1]))
    usual = bends[np.abs(bends) <= 4 * robust_spread(bends)]
    skew = np.mean((usual - usual.mean()) ** 3) / (usual.std() ** 3 or 1)
    return bool(abs(skew) < MOST_SKEW and len(usual) > (1 - MOST_OUTLIERS) * len(bends))


def _levelled_off(octaves: Octaves) -> np.ndarray:
    """Noise that is correlated over a short time rises less with each octave, and any more is the signal."""
    floor, error = octaves.floor.copy(), octaves.error
    for octave in (2, 3):
        rise = max(floor[octave - 1] / floor[octave - 2], 1)
        floor[octave] = min(floor[octave], floor[octave - 1] * rise * (1 + 2 * error[octave]))
    lowest = min(floor[3] * max(floor[3] / floor[2], 1) ** 0.8, np.min((floor * np.exp(1.5 * error))[4:]))
    return np.array([lowest, *floor[3::-1]])


def _scene(series: np.ndarray, octaves: Octaves, spectrum: np.ndarray) -> float:
    """Below the top four octaves: the data's variance over that of a power law which goes on from there, or 0."""
    floor, error = octaves
    # A signal raises the lower octaves, so the gentlest slope down to any of them counts.
    lags = np.arange(1, len(floor) - 2)
    rise = max(np.min((floor[3:] * np.exp(DOUBT * error[3:]) / floor[2]) ** (1 / lags)), 1)
    if rise > STEEPEST_RISE * math.exp(error[3]) or floor[3] / floor[2] > 1.25 * max(floor[1] / floor[0], 1):
        return 0.0
    bursts = max(_share_of_bursts(series, width) for width in (4, 8, 16))
    rise = min(rise, np.interp(bursts, BURST_SHARES, RISES_UNDER_BURSTS, left=math.inf))
    frequency = 2 * np.fft.rfftfreq(len(series))[1 : len(series) // 32]
    continued = np.sum((spectrum[1] * (SERIES_FREQUENCIES[1] / frequency) ** math.log2(rise)) ** 2)
    found = np.sum(np.abs(np.fft.rfft(series)[1 : len(series) // 32]) ** 2) / len(series)
    return found / continued if 2 * found / len(series) > variance_of(spectrum) / 2 else 0.0


def _share_of_bursts(series: np.ndarray, width: int) -> float:
    responses = block_responses(series, width, STEPS)
    squares = (responses - np.median(responses)) ** 2
    return float(np.sum(squares[squares > (BURST * robust_spread(responses)) ** 2]) / squares.sum())
