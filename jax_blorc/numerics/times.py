"""Users' times as numbers."""

import datetime
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_blorc.numerics.arrays import as_floats, is_known

# The least usual spacing, over the precision of the times. A grid of two million samples from zero has it.
LEAST_SPACING = 8
LEAST_CLOCK_SPACING = 100  # For times so large that even whole numbers are rounded.
SECOND = np.timedelta64(1, "s")


def as_times(name: str, times: Any) -> Any:
    """Known times become NumPy's float64, in which dates and durations count seconds. Traced ones stay as they are."""
    if not is_known(times):
        return as_floats(name, times)
    values = _as_numpy(times)
    if values.dtype.kind not in "fiuMm":
        raise TypeError(f"{name} must be numbers, or NumPy's or pandas' dates, but has dtype {values.dtype}.")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN, NaT or inf. Leave out those samples.")
    if values.dtype.kind in "Mm":
        # Whole seconds apart, so that a date rounds alike in every unit.
        whole, rest = np.divmod(values - np.datetime64(0, "s") if values.dtype.kind == "M" else values, SECOND)
        values = np.asarray(whole + rest / SECOND)
    return values.astype(np.float64)


def as_sample_times(times: Any) -> Any:
    """`as_times`, for those at which a signal was sampled. Traced ones are NaN if rounding has spoilt their spacing."""
    values = as_times("times", times)
    if is_known(values):
        check_spacing("times", values, precision_of(times))
    elif values.ndim and values.shape[-1] > 1:
        values = jnp.where(_is_spacing_lost(values)[..., None], jnp.nan, values)
    return values


def kind_of_times(times: Any) -> str:
    kind = _as_numpy(times).dtype.kind if is_known(times) else "f"
    return {"M": "dates", "m": "durations"}.get(kind, "numbers")


def precision_of(times: Any) -> np.dtype:
    """The floating-point type to which they have been rounded."""
    dtype = (_as_numpy(times) if is_known(times) else as_floats("times", times)).dtype
    return dtype if dtype.kind == "f" and dtype.itemsize < 8 else np.dtype(np.float64)


def check_spacing(name: str, times: np.ndarray, dtype: np.dtype) -> None:
    """`name` is the argument that has this `dtype`."""
    if times.ndim and times.shape[-1] > 1 and _is_spacing_lost(np.sort(times).astype(dtype)).any():
        largest = np.abs(times).max().astype(dtype)
        wider = "" if dtype == np.float64 else ", or pass NumPy's float64 or dates, without jnp.asarray"
        raise ValueError(
            f"{name} is rounded to {dtype}, whose numbers near {largest:.3g} lie {np.spacing(largest):.3g} apart. That "
            f"cannot hold the spacing of the samples, which are merged or shifted. Subtract the first time from all "
            f"before they are rounded{wider}."
        )


def _is_spacing_lost(times: Any) -> Any:
    """For each row of sorted times, whether rounding to their dtype may have changed most gaps by much."""
    xp: Any = np if isinstance(times, np.ndarray) else jnp
    times = times if xp is np else jax.lax.stop_gradient(times)
    gaps, precision = xp.diff(times), xp.finfo(times.dtype).eps * xp.abs(times[..., 1:])
    is_step = gaps > 0
    is_short = is_step & (gaps < xp.where(precision >= 2, LEAST_CLOCK_SPACING, LEAST_SPACING) * precision)
    # Times that were held exactly show it: they leave the last bit unused, or lie on an even grid.
    has_spare_bit = xp.all(times.view(f"uint{8 * times.dtype.itemsize}") % 2 == 0, axis=-1)
    is_repeated = ~is_step & (gaps.max(axis=-1, keepdims=True) > precision)
    is_even = xp.all((gaps == gaps.max(axis=-1, keepdims=True)) | is_repeated, axis=-1)
    are_all_merged = xp.all(~is_step & (precision >= 2), axis=-1)
    return (2 * is_short.sum(axis=-1) > is_step.sum(axis=-1)) & ~has_spare_bit & ~is_even | are_all_merged


def _as_numpy(times: Any) -> np.ndarray:
    """Dates with a time zone are given in UTC."""
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:  # pandas would give objects.
        return np.asarray(times, times.dtype.base)
    values = np.asarray(times)
    if values.dtype == object and values.size:
        for kinds in ((datetime.date, np.datetime64), (datetime.timedelta, np.timedelta64)):
            if all(isinstance(own, kinds) for own in values.flat):
                return np.array([_numpy_scalar(own) for own in values.flat]).reshape(values.shape)
    return values


def _numpy_scalar(time: Any) -> Any:
    if hasattr(time, "to_numpy"):
        return time.to_numpy()
    if getattr(time, "tzinfo", None) is not None:
        time = time.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.timedelta64(time) if isinstance(time, datetime.timedelta | np.timedelta64) else np.datetime64(time)
