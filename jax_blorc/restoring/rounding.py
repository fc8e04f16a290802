"""Put a result into a dtype, and tell whether that spoils it."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

MOST_CHANGE = 0.01  # Of the total.
CHANGE_OF_TOTAL, LOSS_OF_GAIN = "change the total", "undo much of the gain"
MOST_LOSS = 0.25  # Of the gain in dB.
LEAST_LOSS = 1.0  # In dB.
ROUNDING_VARIANCE = 1 / 12  # That of a uniform error within a step of 1.
LEAST_SAMPLES, MOST_SAMPLES = 64, 2**20  # The total of fewer changes by chance.


def rounded(values: np.ndarray, dtype: Any) -> np.ndarray:
    """The nearest values that `dtype` holds."""
    if np.dtype(dtype).kind not in "iu":
        largest = min(float(jnp.finfo(dtype).max), float(np.finfo(float).max))
        return np.clip(values, -largest, largest).astype(dtype, copy=False)
    limits = np.iinfo(dtype)
    # The largest 64-bit integers round up to a float that no longer fits.
    top = float(limits.max) if limits.bits < 64 else np.nextafter(float(limits.max), 0)
    whole = np.rint(values, dtype=np.float64)
    return np.clip(whole, limits.min, top, out=whole).astype(dtype)


def _rounded_keeping_total(values: np.ndarray, dtype: Any) -> np.ndarray:
    """Each sample passes its rounding error on to the next, so that counts with a mean of 0.3 do not all become 0."""
    whole = np.floor(values, dtype=np.float64)
    carried = np.diff(np.rint(np.nancumsum(values - whole)), prepend=0)
    return rounded(whole + carried.reshape(whole.shape), dtype)


def in_dtype(data: np.ndarray, exact: np.ndarray, dtype: Any, offset: float = 0) -> tuple[np.ndarray, str | None]:
    """`exact` less an `offset` in this dtype, without a loss of flux, and the `harm_of_rounding` that is left."""
    stored = rounded(exact - offset, dtype)
    if (harm := harm_of_rounding(data, exact, stored + float(offset))) and harm.startswith(CHANGE_OF_TOTAL):
        stored = _rounded_keeping_total(exact - offset, dtype)
        return stored, harm_of_rounding(data, exact, stored + float(offset)) or LOSS_OF_GAIN
    return stored, harm


def harm_of_rounding(data: np.ndarray, exact: np.ndarray, stored: np.ndarray) -> str | None:
    """In words, what is lost if `stored` takes the place of `exact`. All are (stack, *signal), NaN where missing."""
    rows = (slice(None), slice(None, None, math.ceil(data.size / MOST_SAMPLES)))[: data.ndim - 1]
    data, exact, stored = (array[rows].astype(np.float64) for array in (data, exact, stored))
    exact[np.isnan(data)] = np.nan
    if np.isnan(exact).all() or exact.shape[-1] < 2 or exact.size < LEAST_SAMPLES:
        return None
    change, size = np.nansum(stored - exact), np.nansum(np.abs(data))
    if abs(change) > MOST_CHANGE * size:
        return f"{CHANGE_OF_TOTAL} by {change / size:+.1%}"
    removed, added = np.nanmean((data - exact) ** 2), np.nanmean((stored - exact) ** 2)
    if max(removed, added) < 1.5 * ROUNDING_VARIANCE:  # The data had no noise beyond its own rounding.
        return None
    # What noise is left in a result grows with its detail: from a hundredth in a flat one to a third in a busy one.
    steps = np.abs(np.diff(exact))
    detail = (np.nansum(steps) / max(np.isfinite(steps).sum(), 1)) ** 2
    if detail > removed and added <= 0.25:  # So busy a result has gained little, and nothing was clipped.
        return None
    left = np.clip(detail, removed / 100, removed / 3)
    gain, loss = (10 * math.log10(ratio) for ratio in (removed / left, 1 + added / left)) if left else (0, math.inf)
    return LOSS_OF_GAIN if loss > max(MOST_LOSS * gain, LEAST_LOSS) else None
