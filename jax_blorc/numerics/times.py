"""Users' times as numbers."""

from typing import Any

import numpy as np

from jax_blorc.numerics.arrays import as_floats, is_known


def as_times(name: str, times: Any) -> Any:
    """Known times become NumPy's float64, in which dates and durations count seconds. Traced ones stay as they are."""
    if not is_known(times):
        return as_floats(name, times)
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:  # pandas would give objects.
        times = np.asarray(times, "datetime64[us]")
    values = np.asarray(times)
    if values.dtype.kind in "Mm":
        durations = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
        values = durations / np.timedelta64(1, "s")
    if values.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be numbers, or NumPy's or pandas' dates, but has dtype {values.dtype}.")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN, NaT or inf. Leave out those samples.")
    return values.astype(np.float64)
