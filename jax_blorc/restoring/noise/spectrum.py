"""The spectrum of the noise in an image, read where the image is quietest.

Texture is the difficulty, since it adds to every band. Three things give it away. Its spectrum keeps rising
towards low frequencies, where that of noise levels off. It reaches the highest frequencies, where blurred
noise has ended. And it comes and goes, so that its bands rise and fall together from window to window.
The numbers that weigh these signs were fitted to validation data; see docs/noise.md.
"""

import math
from typing import NamedTuple

import numpy as np

from jax_blorc.restoring.noise.windows import Windows, quietest, windows_fit

OCTAVES = 3  # The image and two halved copies.
# Where a spectrum is stated: the middle band of each octave, then the finest one's high and top bands.
FREQUENCIES = np.array([0.1, 0.2, 0.4, 0.7, 1.0])
QUIET_SHARE = 0.04  # Fitted on simulated noise.
LEAST_QUIET = 12  # In windows that do not overlap. Fitted on simulated noise.
LEAST_BELIEF = 0.2  # Fitted on simulated noise.
# A spectrum whose logarithm falls by less than this from the middle to the high band is flat.
WHITE_FALL = 0.15  # Fitted on simulated noise.


class Rule(NamedTuple):
    """How to tell correlated noise from texture."""

    prior: float  # The evidence for noise, before the signs of texture add to it with these weights:
    fall: float  # from the middle to the high band,
    growth: float  # from the middle band to that of the next octave,
    tilt: float  # from the top to the high band,
    unevenness: float
    most_growth: float  # That noise without a fall may have. All these are logarithms of amplitudes.


ANY_SOURCE = Rule(1.15, 2.3, -2.1, -0.85, -1.25, most_growth=0.2)  # Fitted on simulated noise.
# Noise that the channels share has been through a camera's processing, which always blurs it.
CAMERA = Rule(2.05, 0.3, -1.8, -0.5, -0.45, most_growth=0.65)  # Fitted on simulated noise.


class Octave(NamedTuple):
    """One component's windows of one size, in units of the variance that their intensity predicts."""

    energies: np.ndarray  # (windows, 4), as from `Windows.energies`.
    coarse_detail: np.ndarray  # The low band of the strongest related component, which best shows the scene.
    independent: float

    def quiet(self, detail: np.ndarray, share: float = QUIET_SHARE) -> np.ndarray:
        return self.energies[quietest(detail, share, round(LEAST_QUIET / self.independent))]


def white_floor(finest: Octave) -> float:
    """The level of white noise: the top band, less the texture that the high band shows to reach it."""
    high, top = _fine_bands(finest)
    return top * min(top / high, 1) ** 0.7 if top else 0.0


def _fine_bands(finest: Octave) -> np.ndarray:
    return np.sqrt(finest.quiet(finest.energies[:, :2].sum(axis=1), 0.1)[:, 2:].mean(axis=0))


def noise_spectrum(octaves: list[Octave], rule: Rule, least_belief: float) -> tuple[np.ndarray, float]:
    """The noise's amplitude at `FREQUENCIES`, and the belief, from 0 to 1, that it is correlated.

    The less that belief, the nearer the spectrum stays to the white floor: when in doubt, remove less.
    """
    floor, (high, top) = white_floor(octaves[0]), _fine_bands(octaves[0])
    middles = [math.sqrt(octave.quiet(octave.coarse_detail)[:, 1].mean()) for octave in octaves]
    middle, coarser, coarsest = middles + middles[-1:] * (OCTAVES - len(middles))
    if min(middle, coarser, high, top) <= 0:
        return np.full(len(FREQUENCIES), floor), 0.0

    fall, growth = max(math.log(middle / high), 0), max(math.log(coarser / middle), 0)
    evidence = rule.prior + rule.fall * fall + rule.growth * growth
    evidence += rule.tilt * math.log(high / top) + rule.unevenness * _unevenness(octaves[0])
    belief = max(float(np.clip(evidence, 0, 1) * np.clip(fall / WHITE_FALL - 1, 0, 1)), least_belief)
    belief = belief if belief >= LEAST_BELIEF else 0.0

    # Noise that is correlated over a short distance rises less with each octave, and any more is the scene.
    coarser = min(coarser, middle * math.exp(rule.most_growth + 1.45 * fall))
    coarsest = min(coarsest, coarser * max((coarser / middle) ** 0.68 / 1.2, 1))
    return (1 - belief) * floor + belief * np.array([coarsest, coarser, middle, high, top]), belief


def _unevenness(finest: Octave) -> float:
    """The correlation of two bands over the quieter windows. Stationary Gaussian noise gives 0."""
    quiet = finest.quiet(finest.energies[:, 0], 0.35)[:, 1:3]
    covariance = np.cov(np.log(quiet + 1e-9 * quiet.mean() + np.finfo(float).tiny).T, ddof=0)
    return covariance[0, 1] / (math.sqrt(covariance[0, 0] * covariance[1, 1]) or 1)


def spectrum_of_pure_noise(noise: np.ndarray) -> np.ndarray:
    """Of one signal that holds nothing else, over its level. Flat unless it is a clearly correlated image."""
    flat, planes = np.ones(len(FREQUENCIES)), noise[None]
    if noise.ndim != 2 or not windows_fit(planes.shape) or not np.ptp(noise):
        return flat
    fitting = [octave if windows_fit(planes.shape, octave) else 0 for octave in range(OCTAVES)]
    finest, coarser, coarsest = (np.sqrt(Windows.of(planes, octave).energies().mean(axis=0)) for octave in fitting)
    if finest[1] <= math.exp(WHITE_FALL) * finest[2]:
        return flat
    return np.array([coarsest[1], coarser[1], *finest[1:]]) / np.sqrt(np.mean(noise**2))


def amplitude_at(spectrum: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """At any radial frequencies. Between the stated ones it falls as a Gaussian does."""
    return np.exp(np.interp(frequency**2, FREQUENCIES**2, np.log(np.maximum(spectrum, np.finfo(float).tiny))))


def power_of(spectrum: np.ndarray) -> float:
    """The variance of one pixel."""
    frequencies = np.hypot(*(np.indices((48, 48)) + 0.5) / 48)
    return float(np.mean(amplitude_at(spectrum, frequencies) ** 2))
