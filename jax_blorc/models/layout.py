"""Users' arrays as stacks of single-channel signals, and back in their own dtype."""

import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from jax_blorc.learning.transforms import dct_basis

KINDS = {1: "series", 2: "images", 3: "volumes"}


@dataclasses.dataclass(frozen=True)
class Layout:
    """`data` seen as (channels, stack, *signal), with an orthonormal mix that decorrelates the channels."""

    data: np.ndarray
    channels: np.ndarray
    channel_axis: int | None
    mix: np.ndarray

    @classmethod
    def of(cls, data: np.ndarray, axes: int, channel_axis: int | None) -> "Layout":
        if not (data.dtype.kind in "iu" or (data.dtype.kind in "fV" and jnp.issubdtype(data.dtype, jnp.floating))):
            raise TypeError(f"data must hold integers or real floats, but has dtype {data.dtype}.")
        if channel_axis is not None and not -data.ndim <= channel_axis < data.ndim:
            raise ValueError(f"channel_axis is {channel_axis}, but data has shape {data.shape}.")
        channels = data[None] if channel_axis is None else np.moveaxis(data, channel_axis, 0)
        if axes not in KINDS or channels.ndim <= axes:
            raise ValueError(
                f"Signals of {axes} axes are needed, but data has shape {data.shape} with channel_axis="
                f"{channel_axis}. Models are for series (1 axis), images (2) or volumes (3)."
            )
        # The colour of an image, or the columns of a table, would be taken for a signal axis.
        could_be_colour = data.ndim >= 3 and (data.shape[0] in (3, 4) or data.shape[-1] <= 4) and axes > 1
        if channel_axis is None and (
            could_be_colour or (axes == 1 and data.ndim > 1 and data.shape[-1] <= 4 < data.shape[-2])
        ):
            raise ValueError(
                f"Data of shape {data.shape} could have channels or be a stack or volume. For channels, such as "
                "colour, give channel_axis. Otherwise add an axis: pass data[..., None] with channel_axis=-1."
            )
        if data.dtype.kind not in "iu" and np.isinf(data).any():
            raise ValueError("data holds infinities. Replace them by NaN to treat them as missing.")
        shape = channels.shape[-axes:]
        channels = channels.reshape(len(channels), int(np.prod(channels.shape[1:-axes])), *shape)
        mix = dct_basis((len(channels),))
        if data.dtype.kind not in "iu" and len(channels) > 1:
            missing = np.isnan(channels)
            if (missing != missing[:1]).any():  # Mixing would spread one channel's gaps to the others.
                mix = np.eye(len(channels))
        return cls(data, channels, channel_axis, mix)

    def components(self) -> Iterator[np.ndarray]:
        """Each mixed channel, as a (stack, *signal) array."""
        if len(self.channels) == 1:
            yield self.channels[0]
            return
        for row in self.mix:
            component = np.zeros(self.channels.shape[1:])
            for weight, channel in zip(row, self.channels, strict=True):
                if weight:
                    component += weight * channel
            yield component

    def corrected(self, corrections: list[tuple[np.ndarray, float]], fills: list[float]) -> np.ndarray:
        """The data plus each component's (correction, its unit). A missing sample counts as `fills`."""
        result = np.empty(self.channels.shape, self.data.dtype)
        for channel, column, target in zip(self.channels, self.mix.T, result, strict=True):
            values = channel.astype(np.float64)
            values[np.isnan(values)] = column @ fills
            for weight, (correction, unit) in zip(column, corrections, strict=True):
                values += np.float64(weight * unit) * correction
            if self.data.dtype.kind in "iu":
                limits = np.iinfo(self.data.dtype)
                # The largest 64-bit integers round up to a float that no longer fits.
                top = float(limits.max) if limits.bits < 64 else np.nextafter(float(limits.max), 0)
                np.clip(np.rint(values, out=values), limits.min, top, out=values)
            else:
                largest = float(jnp.finfo(self.data.dtype).max)
                np.clip(values, -largest, largest, out=values)
            target[...] = values
        if self.channel_axis is None:
            return result.reshape(self.data.shape)
        return np.moveaxis(result.reshape(np.moveaxis(self.data, self.channel_axis, 0).shape), 0, self.channel_axis)
