"""The white noise that is certain in a short series whose signal may be rough, as pink noise and random walks are.

The spectrum is fitted by a constant plus a falling power law, and each such sum counts by its likelihood. Many fit
well, and some of those leave no room for noise. So a low quantile of the constant counts, and not its best value.
"""

import math

import numpy as np

from jax_blorc.restoring.noise.colour import STEPS, block_responses
from jax_blorc.restoring.noise.differences import robust_spread
from jax_blorc.restoring.noise.roughness import band_powers, power_laws
from jax_blorc.restoring.noise.series import informative

SHORTEST, LONG = 8, 2000  # In a long series, `variance_beneath` has found the noise beneath the roughness.
MOST_SAMPLES = 2**16  # They bound the time.
EDGES = np.array([1, 2, 3, 4, 6, 8, 11, 14, 17, 20, 24, 28, 32]) / 64  # Of the bands, in cycles per sample.
TOP = 0.3  # The bands above this frequency set the scale of each fit.
SHARES = np.r_[0, 0.02, 0.05, 0.1, 0.15, np.arange(2, 10) / 10, 0.95, 1]  # Of the noise, at the highest frequency.
SCALES = np.linspace(-3, 2, 6)  # In standard errors of the top bands. Extra signal can only have raised those.
JUMP = 4.0  # In robust standard deviations of the differences.
LEAST_FALL = 6.0  # Of a signal's power across the bands. With less it is as good as white. Fitted on rough series.
EXTRA = 0.003  # The chance that a lower band holds signal beyond the power law. Fitted on rough series.
NOISELESS = 0.6  # The prior weight of no noise at all, against 1 for all other shares. Fitted on rough series.
RISK = 0.1  # The quantile. Fitted on rough series.
# The prior odds of noise rise with this power of the burstiness, which is read on sums of so many samples.
BURST_POWER, BURST_WIDTH = 5.0, 4  # Fitted on rough series.


def certain_level(stack: np.ndarray) -> float:
    """For a (stack, length) array. It is infinite if the series are long, or too short or flat for a spectrum."""
    segments = _segments(stack)
    if not segments.size or not (unit := np.abs(np.diff(segments)).max()):
        return math.inf
    segments = segments / unit
    steps, odds = np.diff(segments), _burstiness(segments) ** BURST_POWER
    variance = _least_variance(steps, odds)
    # Jumps have the spectrum of a random walk, and may hide the noise.
    usual, spread = np.median(steps), robust_spread(steps)
    if spread and (is_jump := np.abs(steps - usual) > JUMP * spread).any():
        variance = max(variance, _least_variance(np.where(is_jump, usual, steps), odds))
    return float(unit * math.sqrt(variance))


def _segments(stack: np.ndarray) -> np.ndarray:
    """A sample of the series, without gaps and constant stretches, and cut to one length."""
    sampled = informative(stack[:: stack.size // MOST_SAMPLES + 1])
    lengths = np.sum(~np.isnan(sampled), axis=1)
    if not SHORTEST <= lengths.max() < LONG:
        return np.zeros((0, SHORTEST))
    length = int(np.median(lengths[lengths >= SHORTEST]))
    return sampled[lengths >= length, :length].astype(float)


def _burstiness(segments: np.ndarray) -> float:
    """1 for a Gaussian signal. Jumps and pulses raise it, and between those the signal is seldom rough."""
    responses = np.concatenate([block_responses(series, BURST_WIDTH, STEPS) for series in segments])
    spread = robust_spread(responses)
    return float(np.clip(responses.std() / spread, 1, 10)) if spread else 1.0


def _least_variance(steps: np.ndarray, odds: float) -> float:
    """`odds` multiply the prior weight of the fits in which noise prevails at the highest frequency."""
    likelihoods, top = _fitted(steps)
    prior = (np.gradient(SHARES) + NOISELESS * (SHARES == 0)) * np.where(SHARES >= 0.5, odds, 1)
    below = np.cumsum(prior * likelihoods)
    return float(top * SHARES[np.searchsorted(below, RISK * below[-1])])


def _fitted(steps: np.ndarray) -> tuple[np.ndarray, float]:
    """The likelihood of each of the `SHARES`, and the power at the highest frequency."""
    levels, shape, frequency = band_powers(steps, EDGES)
    if not levels.all():
        return np.ones(len(SHARES)), 0.0
    laws, is_top = power_laws(frequency)[power_laws(EDGES)[:, 0] > LEAST_FALL], frequency > TOP
    spectra = SHARES[:, None, None] + (1 - SHARES[:, None, None]) * laws[None]
    scales = (levels @ (shape * is_top)) / (spectra @ (shape * is_top))
    scales = scales[..., None] * np.exp(SCALES / math.sqrt(shape @ is_top))
    ratios = levels / (scales[..., None] * spectra[:, :, None])
    extra = EXTRA / np.sqrt(shape) * ~is_top * (ratios > 1)
    logs = np.log(np.exp(shape * (np.log(ratios) - ratios + 1)) + extra + np.finfo(float).tiny).sum(axis=-1)
    likelihoods = np.exp(logs - logs.max())
    return likelihoods.sum(axis=(1, 2)), float(np.average(scales, weights=likelihoods))
