"""Angles that wrap round. To a denoiser, the step from 359° to 1° looks like a jump."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from jax_blorc.restoring.noise.differences import robust_spread
from jax_blorc.restoring.stacks.harm import HarmWarning

PERIODS = (360.0, 2 * math.pi)  # Degrees and radians.
LEAST_FILLED = 0.9  # Of its period, by the range of data that wraps.


class Wrapping(NamedTuple):
    start: float
    period: float
    is_known: bool  # Otherwise the two are a guess from the range of the data.

    def can_unwrap(self, signal: np.ndarray) -> bool:
        return self.is_known and signal.ndim == 1

    def restored(self, values: np.ndarray, given: np.ndarray) -> np.ndarray:
        """From the result for what `without_wraps` left. A signal that still wrapped only has its gaps filled."""
        if self.can_unwrap(given):
            return (values - self.start) % self.period + self.start
        return np.where(np.isnan(given), values, given)


def wrapping_of(signal: np.ndarray) -> Wrapping | None:
    """If the signal jumps from one end of its range to the other, and goes on as if the two were one place."""
    low, high = float(np.nanmin(signal)), float(np.nanmax(signal))
    sample = signal[(slice(None, None, max(signal.size // 10**6, 1)),) * (signal.ndim > 1)].astype(np.float64)
    steps = np.diff(sample[~np.isnan(sample)]) if signal.ndim == 1 else np.diff(sample).ravel()
    steps = np.abs(steps[~np.isnan(steps)])
    # A signal that rests on both ends is a switch, or is clipped.
    if low == high or not steps.size or np.mean((sample == low) | (sample == high)) > 0.1:
        return None
    fitting = (
        Wrapping(start, period, True)
        for period in PERIODS
        for start in (0, -period / 2)
        if start - 1e-3 * period <= low and high <= start + 1.001 * period and high - low > LEAST_FILLED * period
    )
    wrapping = next(fitting, Wrapping(low, high - low, False))
    jumps = steps > wrapping.period / 2
    if not wrapping.is_known and 8 * np.sum(sample == high) > jumps.sum():  # Too few to tell, or saturated spikes.
        return None
    # Noise on the cut crosses it every other step.
    if not jumps.any() or jumps.mean() > (0.55 if wrapping.is_known else 0.45):
        return None
    # Across the cut, the short way round is a step like any other. Longer steps are likelier to cross it.
    usual = math.sqrt(np.mean(steps[~jumps] ** 2)) if wrapping.is_known else robust_spread(np.r_[steps, -steps])
    across = np.median(wrapping.period - steps[jumps])
    return wrapping if across < (3 if wrapping.is_known else 2) * usual and usual < wrapping.period / 6 else None


def without_wraps(channels: np.ndarray) -> tuple[np.ndarray, dict[tuple[int, ...], Wrapping]]:
    """A (channels, stack, *signal) array with its series of angles unwrapped, and all its signals that wrap."""
    found = {index: own for index in np.ndindex(channels.shape[:2]) if (own := wrapping_of(channels[index]))}
    mended = {index: own for index, own in found.items() if own.can_unwrap(channels[index])}
    if found:
        index = min(found, key=mended.__contains__)
        start, period, _ = found[index]
        outcome = "were denoised as angles" if index in mended else "are left as they are. Unwrap them first"
        message = f"The values seem to wrap round from {start + period:.4g} to {start:.4g}, and {outcome}."
        warnings.warn(message, HarmWarning, stacklevel=5)
    channels = channels.astype(np.float64) if mended else channels
    for index, wrapping in mended.items():
        present = ~np.isnan(channels[index])
        channels[index][present] = np.unwrap(channels[index][present], period=wrapping.period)
    return channels, found
