"""Spikes and hot pixels: samples that lie far from what their neighbours say."""

import warnings
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jax_blorc.restoring.components import Restored, Restorer, Sigma
from jax_blorc.restoring.noise.differences import robust_spread

REACH = {1: 3, 2: 1, 3: 1}  # By the number of signal axes. In a series, up to this many spikes may stand in a row.
FAR = 4.5  # In robust standard deviations. Gaussian noise goes so far once in 150,000 samples.
IMPULSE, EXPLAINED = np.array([1.0, -4, 6, -4, 1]), 0.9  # Its fourth differences, and a share that no jump reaches.
FEWEST_COUNTS = 10
PART = 2**19  # Samples whose windows are sorted at once.


def without_outliers(
    restored: Restorer, channels: np.ndarray, sigma: Sigma | None, order: np.ndarray | None
) -> Iterable[Restored]:
    """Minimise a data term that stops growing at `FAR`: fit without the suspects, and then judge them by that fit.

    `order` sorts the samples of series by time.
    """
    order = np.arange(channels.shape[-1]) if order is None else order
    suspects = far_from_neighbours(channels[..., order])[..., np.argsort(order)]
    if not suspects.any():
        return restored(channels, sigma)
    thinned = np.where(suspects, np.nan, channels)
    fits = np.array([own if x is None else x for own, x in zip(thinned, restored(thinned, sigma), strict=True)])
    confirmed = suspects.copy()
    for own in np.ndindex(channels.shape[:2]):
        misfit = channels[own] - fits[own]
        confirmed[own] &= np.abs(misfit) > FAR * _spread(misfit)
    return fits if np.array_equal(confirmed, suspects) else restored(np.where(confirmed, np.nan, channels), sigma)


def far_from_neighbours(channels: np.ndarray) -> np.ndarray:
    """For a (channels, stack, *signal) array. A median follows jumps and slopes, and a real peak has steep flanks."""
    found = np.zeros(channels.shape, bool)
    for own in np.ndindex(channels.shape[:2]):
        median, scatter = _medians(channels[own].astype(float))
        misfit = channels[own] - median
        found[own] = np.abs(misfit) > FAR * np.maximum(spread := _spread(misfit), scatter)
        if misfit.ndim == 1 and len(misfit) > 2 * len(IMPULSE):
            found[own] |= _lone_spikes(channels[own].astype(float), FAR * spread)
    return found


def _lone_spikes(series: np.ndarray, height: float) -> np.ndarray:
    """A median misses them on a steep flank. They pass both neighbours, and explain the fourth differences."""
    bends = sliding_window_view(np.diff(series, 4), len(IMPULSE))
    explains = (bends @ IMPULSE) ** 2 > EXPLAINED * (IMPULSE @ IMPULSE) * np.sum(bends**2, axis=1)
    rise, fall = series[4:-4] - series[3:-5], series[4:-4] - series[5:-3]
    return np.pad(explains & (np.sign(rise) == np.sign(fall)) & (np.minimum(np.abs(rise), np.abs(fall)) > height), 4)


def _spread(misfit: np.ndarray) -> float:
    """Without noise to compare with, whatever stands out is a spike, unless it is as small as most: a single count."""
    usual = misfit[np.isfinite(misfit) & (misfit != 0)]
    if len(usual) > np.isfinite(misfit).sum() / 10:
        return robust_spread(usual[:: len(usual) // 2**16 + 1])
    sizes = np.abs(usual)
    return float(sizes.min()) if len(sizes) >= FEWEST_COUNTS and np.isclose(np.median(sizes), sizes.min()) else 0.0


def _medians(signal: np.ndarray) -> np.ndarray:
    """Of each sample's window, and of the distances from that median."""
    reach, axes = REACH[signal.ndim], tuple(range(-signal.ndim, 0))
    windows = sliding_window_view(np.pad(signal, reach, "reflect"), (2 * reach + 1,) * signal.ndim)
    median = np.nanmedian if np.isnan(signal).any() else np.median

    def of_part(part: np.ndarray) -> list[np.ndarray]:
        middle = median(part, axes, keepdims=True)
        return [middle.squeeze(axes), median(np.abs(part - middle), axes)]

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A window may lie within a gap.
        parts = np.array_split(windows, min(signal.size // PART + 1, len(windows)))
        return np.concatenate(list(map(of_part, parts)), axis=1)
