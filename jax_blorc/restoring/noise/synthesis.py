"""Make measured noise even, and make more of it, for training on noisy data."""

import numpy as np

from jax_blorc.restoring.noise.curve import Curve
from jax_blorc.restoring.noise.description import PILOT_WIDTH
from jax_blorc.restoring.noise.spectrum import amplitude_at
from jax_blorc.restoring.stacks.resampling import blurred


def equalised(recordings: np.ndarray, curve: Curve) -> np.ndarray:
    """A stack of recordings of one scene, transformed so that its noise no longer follows the relative `curve`.

    The transform is ∫ dt/σ(t), taken to first order round a blurred copy, which keeps the noise's mean at zero.
    """
    if curve.flat:
        return recordings
    pilot = blurred(recordings.mean(axis=0, keepdims=True, dtype=np.float64), PILOT_WIDTH[recordings.ndim - 1])
    grid, step = np.linspace(pilot.min(), pilot.max(), 512, retstep=True)
    slope = curve.at(grid) ** -0.5
    integral = step * (np.cumsum(slope) - slope / 2)
    return np.interp(pilot, grid, integral) + (recordings - pilot) * np.interp(pilot, grid, slope)


def noise_with_spectrum(random: np.random.Generator, shape: tuple[int, ...], spectrum: np.ndarray) -> np.ndarray:
    """An image of Gaussian noise."""
    frequency = 2 * np.hypot.outer(np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1]))
    return np.fft.irfft2(np.fft.rfft2(random.standard_normal(shape)) * amplitude_at(spectrum, frequency), shape)
