"""Series at uneven times. A model needs evenly spaced samples, and gets them if the times lie on a grid with gaps."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, Self

import jax
import numpy as np

from jax_blorc.numerics.times import as_times
from jax_blorc.operators.forward.mask import Mask
from jax_blorc.restoring.components import Restored, Restorer, Sigma
from jax_blorc.restoring.noise.description import Noise
from jax_blorc.restoring.noise.differences import robust_spread
from jax_blorc.transforms import trend
from jax_blorc.tuning.tune import tune

# How far an interval may be from a whole number of steps, and the share of intervals that may be further.
JITTER, MOST_STRAYS = 0.25, 0.1
LONG_GAP = 64  # In steps. No filter reaches across it, so a longer one is shortened to this.
LEAST_FILLED = 0.4  # Of a grid, apart from its long gaps. A model does worse than a trend on an emptier one.
MOST_ADDED, MOST_COMPARED = 1.15, 8  # The factor by which a grid may raise the noise level, in any of so many series.
DEGREES, FEWEST = (0, 1, 2), 8  # The second counts distinct times. Fewer are left as they are.


@dataclasses.dataclass(frozen=True)
class Spacing:
    times: np.ndarray
    order: np.ndarray
    slots: np.ndarray | None  # Each sample's place on the grid, if there is one.

    @classmethod
    def of(cls, data: Any, times: Any, channels: np.ndarray) -> Self | None:
        """None if there are no times, or they are even."""
        if channels.ndim != 3:
            if times is None:
                return None
            raise ValueError("times is for series, but the model is for images or volumes.")
        if times is None:
            times = getattr(data, "index", None)
            times = times.to_timestamp() if hasattr(times, "to_timestamp") else times
            if getattr(getattr(times, "dtype", None), "kind", "O") not in "Mmf":
                return None
        times = as_times("times, or the index of data,", times)
        if times.shape != channels.shape[-1:]:
            raise ValueError(f"times has shape {times.shape}, but each series has {channels.shape[-1]} samples.")
        order = np.argsort(times, kind="stable")
        if np.count_nonzero(np.diff(times[order])) < 2:
            return None
        slots, series = _slots(times[order]), channels.reshape(-1, len(times))[:MOST_COMPARED, order]
        if slots is None or any(_is_spoilt_by_grid(times[order], slots, y) for y in series):
            return cls(times, order, None)
        slots = slots[np.argsort(order)]
        return None if (np.abs(np.diff(slots)) == 1).all() else cls(times, order, slots)

    def restored(self, evenly: Restorer, channels: np.ndarray, sigma: Sigma | None) -> Iterable[Restored]:
        if self.slots is None:
            return self._by_trends(channels, sigma)
        sigma = self._on_grid(sigma) if isinstance(sigma, np.ndarray) and sigma.shape[-1] > 1 else sigma
        return (None if x is None else x[..., self.slots] for x in evenly(self._on_grid(channels), sigma))

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        assert self.slots is not None
        grid = np.full((*values.shape[:-1], self.slots.max() + 1), np.nan)
        grid[..., self.slots] = values
        return grid

    def _by_trends(self, channels: np.ndarray, sigma: Sigma | None) -> np.ndarray:
        sigma = sigma.level[:, None, None] if isinstance(sigma, Noise) else sigma
        levels, result = np.broadcast_to(np.nan if sigma is None else sigma, channels.shape), channels.astype(float)
        times = self.times[self.order]
        with jax.enable_x64(True):
            for own in np.ndindex(channels.shape[:2]):
                result[own][self.order] = _by_trend(times, result[own][self.order], levels[own][self.order])
        return result


def _slots(times: np.ndarray) -> np.ndarray | None:
    """For sorted times."""
    intervals, places = np.diff(times), np.arange(len(times))
    if np.abs((times - times[0]) / intervals.mean() - places).max() < 0.5:  # Even, but rounded when they were written.
        return places
    shortest = np.quantile(intervals[intervals > 0], 0.1)
    steps = intervals / np.median(intervals[(intervals > 0) & (intervals < 1.5 * shortest)])
    whole = np.clip(np.rint(steps), 1, LONG_GAP).astype(int)
    is_near = whole < LONG_GAP
    strays = np.mean(is_near & (np.abs(steps - whole) > JITTER))
    is_grid = strays <= MOST_STRAYS and np.count_nonzero(is_near) >= LEAST_FILLED * whole[is_near].sum()
    return np.r_[0, np.cumsum(whole)] if is_grid else None


def _is_spoilt_by_grid(times: np.ndarray, slots: np.ndarray, y: np.ndarray) -> bool:
    """On a steep signal, a slight error in the times would pass for noise."""
    seen = ~np.isnan(y)
    if np.count_nonzero(seen) < 5 * FEWEST:
        return False
    on_grid, in_time = (robust_spread(_misfits(own[seen], y[seen].astype(float))) for own in (slots, times))
    return on_grid > MOST_ADDED * in_time


def _by_trend(times: np.ndarray, y: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The mean of tuned trends of each degree, weighed by their risks. `times` is sorted, and a `sigma` may be NaN."""
    seen = ~np.isnan(y)
    at, values, sigma = times[seen], y[seen], sigma[seen]
    distinct, bridged = np.unique(at), np.where(seen, y, np.interp(times, at, values))
    if len(distinct) < FEWEST or not np.ptp(values):
        return bridged
    sigma = np.where(np.isnan(sigma), _least_level(at, values), sigma)
    if not sigma.any():
        return bridged
    unit, mean, usual = np.median(sigma[sigma > 0]), values.mean(), np.median(np.diff(distinct))
    errors, scaled = np.maximum(sigma / unit, 1e-3), (values - mean) / unit
    A = Mask(1 / errors) if np.ptp(errors) else None
    fits, risks = [], []
    for degree in DEGREES:
        # A long gap is no neighbour.
        spans_gap = np.convolve(np.diff(distinct) > LONG_GAP * usual, np.ones(degree + 1), "valid") > 0
        W = trend(at / usual, degree, ~spans_gap + 1e-6)
        tuned = tune(W, scaled if A is None else scaled / errors, A=A, sigma=1.0)
        fits.append(np.interp(times, at, tuned.x))
        risks.append(np.nanmin(tuned.path.scores) * len(values))
    shares = np.exp((min(risks) - np.array(risks)) / (4 + math.sqrt(len(values)) / 2))
    result = np.clip(mean + unit * np.average(fits, axis=0, weights=shares), values.min(), values.max())
    result[np.flatnonzero(seen)[sigma == 0]] = values[sigma == 0]
    return result


def _least_level(times: np.ndarray, y: np.ndarray) -> float:
    """A signal adds less between samples that lie close together. If that shows, only the closest are read."""
    misfits = _misfits(times, y)[np.argsort(times[2:] - times[:-2], kind="stable")]
    counts = [count for count in len(misfits) >> np.arange(6) if count >= 20] or [len(misfits)]
    levels = np.array([robust_spread(misfits[:count]) for count in counts])
    bounds = np.where(levels > 0, levels * (1 + 2.5 / np.sqrt(counts)), math.inf)
    return levels[np.argmin(bounds)]


def _misfits(times: np.ndarray, y: np.ndarray) -> np.ndarray:
    """How far each sample lies off the line between its neighbours. White noise keeps its level."""
    spans = times[2:] - times[:-2]
    later = np.where(spans > 0, (times[1:-1] - times[:-2]) / np.where(spans > 0, spans, 1), 0.5)
    return (y[1:-1] - later * y[2:] - (1 - later) * y[:-2]) / np.sqrt(1 + later**2 + (1 - later) ** 2)
