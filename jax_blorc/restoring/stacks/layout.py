"""Users' arrays as stacks of single-channel signals, and back in their own dtype."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jax_blorc.numerics.arrays import is_concrete

KINDS = {1: "series", 2: "images", 3: "volumes"}


@dataclasses.dataclass(frozen=True)
class Layout:
    """`data` seen as `channels` of shape (channels, stack, *signal), with NaN for a missing sample."""

    data: np.ndarray
    channels: np.ndarray
    order: tuple[int, ...]  # The axes of `data` as they lie in `channels`.
    has_channel_axis: bool
    unit: Any = None  # Of an astropy `Quantity`.

    @classmethod
    def of(cls, data: Any, axes: int | None, channel_axis: int | None) -> "Layout":
        """`axes` is the number of signal axes. None means all but the channel axis, or one for a data frame."""
        refuse_tracers(data)
        by_columns = hasattr(data, "columns") and channel_axis is None and axes in (None, 1)
        unit = unit_of(data)
        data = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
        if not (data.dtype.kind in "iu" or (data.dtype.kind in "fV" and jnp.issubdtype(data.dtype, jnp.floating))):
            raise TypeError(
                f"data must hold integers or real floats, but has dtype {data.dtype}. "
                "Pass its numeric part alone, converted with astype(float)."
            )
        order = list(range(data.ndim))
        if by_columns:
            order, axes = order[::-1], 1
        elif channel_axis is not None:
            if not -data.ndim <= channel_axis < data.ndim:
                raise ValueError(f"channel_axis is {channel_axis}, but data has shape {data.shape}.")
            order.insert(0, order.pop(channel_axis))
        rank = data.ndim - (channel_axis is not None)
        axes = rank if axes is None else axes
        if axes not in KINDS or rank < axes:
            raise ValueError(
                f"Signals of {axes} axes are needed, but data has shape {data.shape} with channel_axis="
                f"{channel_axis}. Models are for series (1 axis), images (2) or volumes (3)."
            )
        if channel_axis is None and not by_columns:
            _refuse_hidden_channels(data.shape, axes)
        values = np.where(data.mask, np.nan, np.asarray(data)) if np.ma.is_masked(data) else np.asarray(data)
        if values.dtype.kind not in "iu" and np.isinf(values).any():
            raise ValueError("data holds infinities. Replace them by NaN to treat them as missing.")
        values = values.transpose(order) if channel_axis is not None else values.transpose(order)[None]
        channels = values.reshape(len(values), math.prod(values.shape[1:-axes]), *values.shape[-axes:])
        return cls(data, channels, tuple(order), channel_axis is not None, unit)

    def aligned(self, name: str, values: np.ndarray) -> np.ndarray:
        """An array that broadcasts against the data, as one that broadcasts against `channels`."""
        shape = (1,) * (self.data.ndim - values.ndim) + values.shape
        if len(shape) > self.data.ndim or any(n not in (1, m) for n, m in zip(shape, self.data.shape, strict=True)):
            raise ValueError(
                f"{name} has shape {values.shape}, which does not broadcast to the data's {self.data.shape}. "
                f"Give it an axis of length 1 wherever it is constant, as in {name}[:, None, None] for frames."
            )
        values = values.reshape(shape).transpose(self.order)
        values = values if self.has_channel_axis else values[None]
        axes = self.channels.ndim - 2
        stack = [self.data.shape[axis] for axis in self.order[self.has_channel_axis : -axes]]
        values = np.broadcast_to(values, (len(self.channels), *stack, *values.shape[-axes:]))
        return values.reshape(*self.channels.shape[:2], *values.shape[-axes:])

    def as_data(self, channels: np.ndarray) -> np.ndarray:
        """An array shaped like `channels`, in the shape of the data and with its mask or unit."""
        result = channels.reshape([self.data.shape[axis] for axis in self.order]).transpose(np.argsort(self.order))
        if isinstance(self.data, np.ma.MaskedArray):
            return np.ma.masked_array(result, np.ma.getmask(self.data).copy(), fill_value=self.data.fill_value)
        return result if self.unit is None else result << self.unit


def unit_of(data: Any) -> Any:
    """That of an astropy `Quantity`, which is not imported for it."""
    return data.unit if hasattr(data, "to_value") else None


def refuse_tracers(*trees: Any) -> None:
    if not is_concrete(trees):
        raise TypeError(
            "restore and the noise measurements run in NumPy, so not under jit, vmap or grad. There, call "
            "model(y, sigma), with a sigma that you know or have measured outside."
        )


def _refuse_hidden_channels(shape: tuple[int, ...], axes: int) -> None:
    """The colour of an image, or the columns of a table, would be taken for a signal axis."""
    could_be_colour = axes > 1 and len(shape) >= 3 and (shape[0] in (3, 4) or shape[-1] <= 4)
    could_be_columns = axes == 1 and len(shape) > 1 and shape[-1] <= 4 < shape[-2]
    if could_be_colour or could_be_columns:
        raise ValueError(
            f"Data of shape {shape} could have channels or be a stack or volume. For channels, such as "
            "colour, give channel_axis. Otherwise add an axis: pass data[..., None] with channel_axis=-1."
        )
