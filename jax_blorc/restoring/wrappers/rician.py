"""Magnitude images, such as those of MRI: |x + noise|, whose noise is complex. Their mean lies above x."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from jax_blorc.restoring.components import Restored, Restorer, Sigma
from jax_blorc.restoring.noise.description import Noise
from jax_blorc.restoring.stacks.resampling import blurred

HIGHEST = 20.0  # In σ. Above it, the mean is √(x² + σ²) to five digits.
AIR = np.sqrt(np.pi / 2)  # The mean of no signal.
LEAST_AIR, AIR_WITHIN = 0.03, 0.2  # The share of the samples, and how near to the expected mean they lie.
PILOT_WIDTH, MOST_SAMPLES = 1.5, 2**18


def without_rician_bias(
    restored: Restorer, channels: np.ndarray, sigma: Sigma | None, measure: Callable[[np.ndarray], Noise]
) -> Iterator[Restored]:
    """Denoising finds the mean, from which x follows. A number or array as `sigma` is that of each complex part."""
    if np.any(channels < 0):
        raise ValueError("Rician data is a magnitude, but this holds negative values. Leave that option out.")
    sigma = noise = measure(channels) if sigma is None else sigma
    means = np.array([blurred(np.nan_to_num(channel), PILOT_WIDTH) for channel in channels])
    if isinstance(sigma, Noise) and sigma.white:  # Rice's law then says more about dark parts than a measured curve.
        levels = list(map(_level_of, np.where(channels > 0, means, 0), sigma.level))
        sigma = np.reshape(levels, (-1, *(1,) * (channels.ndim - 1)))
    if not isinstance(sigma, Noise):
        noise = sigma * np.sqrt(_variance(means / np.where(sigma > 0, sigma, 1)))
    for index, x in enumerate(restored(channels, noise)):
        if x is None:
            yield None
        elif isinstance(sigma, Noise):
            yield _unbiased(x, _level_of(x, sigma.level[index]))
        else:
            yield _unbiased(x, np.broadcast_to(sigma, channels.shape)[index])


def _unbiased(means: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    return np.where(sigma > 0, sigma * _signal(means / np.where(sigma > 0, sigma, 1)), means)


@functools.cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    """Signals, and the means of their magnitudes, in units of σ."""
    signals, magnitudes = np.linspace(0, HIGHEST, 400)[:, None], np.arange(0.005, HIGHEST + 8, 0.01)
    density = magnitudes * np.exp(-(magnitudes**2 + signals**2) / 2) * np.i0(magnitudes * signals)
    return signals[:, 0], density @ magnitudes / density.sum(axis=1)


def _signal(means: np.ndarray) -> np.ndarray:
    signals, known = _table()
    excess = np.interp(means, known, known**2 - signals**2, right=1.0)
    return np.sqrt(np.maximum(np.maximum(means, 0) ** 2 - excess, 0))


def _variance(means: np.ndarray) -> np.ndarray:
    signals, known = _table()
    return np.interp(means, known, signals**2 + 2 - known**2, right=1.0)


def _level_of(means: np.ndarray, scatter: float) -> float:
    """The σ under which the magnitudes scatter so. No mean lies below that of air, which so gives an upper bound."""
    sample = means.ravel()[:: means.size // MOST_SAMPLES + 1]
    sample, level = sample[sample > 0], scatter
    if not sample.size or not scatter:
        return 0.0
    for _ in range(10):
        level = scatter / np.sqrt(np.mean(_variance(sample / level)))
    for _ in range(3):
        is_air = np.abs(sample / (AIR * level) - 1) < AIR_WITHIN
        level = min(np.median(sample[is_air]) / AIR, level) if is_air.mean() > LEAST_AIR else level
    return float(level)
