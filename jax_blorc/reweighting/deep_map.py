"""A weight map of residual layers, which sees further than `WeightMap` and can read several channels together."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.batch import matmul

LOG_WEIGHT_LIMIT = 4.0  # Keeps a weight finite. Saved models depend on it.
LAYERS = ("sense", "share", "spread", "combine", "emit")
LARGEST_DILATION = 1024  # Bounds the padding that a file can ask for.
FRAME_TAPS = 11  # For a stack of frames: 3×3 within one, then the same place in the frame before and in the next.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DeepMap:
    """From sensor responses to log-weights, through hidden features h. The last column of a matrix is its bias."""

    sense: Array  # (hidden, features + 1)
    share: Array  # (hidden, hidden + 1): what h takes from the h of other channels.
    spread: Array  # (layers, 3 ** axes or FRAME_TAPS, hidden): a filter for each feature of h.
    combine: Array  # (layers, hidden, hidden + 1)
    emit: Array  # (rows, hidden + 1)
    dilations: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # The spacing of each layer's taps.

    links_channels = True

    @property
    def is_for_frames(self) -> bool:
        return self.spread.shape[1:2] == (FRAME_TAPS,)

    @classmethod
    def create(
        cls, key: Array, features: int, hidden: int, rows: int, axes: int, dilations: tuple[int, ...], dtype: Any
    ) -> "DeepMap":
        """Its weights are all 1, and it takes nothing from other channels."""
        keys, depth, taps = jax.random.split(key, 3), len(dilations), 3**axes

        def matrix(key: Array, gain: float, *shape: int) -> Array:
            drawn = jax.random.normal(key, shape, dtype) * gain * math.sqrt(2 / shape[-1])
            return jnp.concatenate([drawn, jnp.zeros_like(drawn[..., :1])], axis=-1)

        return cls(
            sense=matrix(keys[0], 1.0, hidden, features),
            share=jnp.zeros((hidden, hidden + 1), dtype),
            spread=1 / taps + 0.45 / math.sqrt(taps) * jax.random.normal(keys[1], (depth, taps, hidden), dtype),
            combine=matrix(keys[2], 0.5, depth, hidden, hidden),
            emit=jnp.zeros((rows, hidden + 1), dtype),
            dilations=dilations,
        )

    def labels(self) -> Any:
        names: Any = {"sense": "mixing", "share": "mixing", "spread": "spread", "combine": "mixing", "emit": "emit"}
        return dataclasses.replace(self, **names)

    def fits(self, features: int, rows: int, axes: int) -> bool:
        hidden, depth = len(self.sense), len(self.dilations)
        return [getattr(self, name).shape for name in LAYERS] == [
            (hidden, features + 1),
            (hidden, hidden + 1),
            (depth, FRAME_TAPS if axes == 3 and self.is_for_frames else 3**axes, hidden),
            (depth, hidden, hidden + 1),
            (rows, hidden + 1),
        ]

    def described(self) -> str:
        reading = "all channels together" if np.any(self.share) else "each channel apart"
        reach = f"{sum(self.dilations)} samples" + f" and {len(self.dilations)} frames" * self.is_for_frames
        return (
            f"{len(self.dilations)} residual layers of {len(self.sense)} features, which see "
            f"{reach} beyond the sensors and read {reading}"
        )

    def times(self, factor: Array | float) -> "DeepMap":
        """With all its weights multiplied by `factor`."""
        emit = jnp.asarray(self.emit).at[:, -1].add(jnp.log(factor).astype(self.emit.dtype))
        return dataclasses.replace(self, emit=emit)

    def pointwise(self, axes: int) -> "DeepMap":
        """The map that does at each position of a signal what this one does without spatial axes."""
        return dataclasses.replace(self, spread=jnp.pad(self.spread, [(0, 0), (3**axes // 2,) * 2, (0, 0)]))

    def weights(self, noisy: Array, previous: Array, axes: int, links: Array | None) -> Array:
        """From the features of the data and of the last result, whose feature axis `axes` spatial axes follow."""
        # With the features last, a layer's filters run along whole vectors of them.
        features = jnp.moveaxis(jnp.concatenate([noisy, previous], axis=-axes - 1), -axes - 1, -1)
        hidden = jax.nn.relu(_affine(self.sense, features))
        if links is not None:
            offered = _affine(self.share, hidden).reshape(len(links), hidden.size // len(links))
            hidden += matmul(links.astype(hidden.dtype), offered).reshape(hidden.shape)
        for spread, combine, dilation in zip(self.spread, self.combine, self.dilations, strict=True):
            hidden += jax.nn.relu(_affine(combine, _filtered(hidden, spread, axes, dilation)))
        return jnp.moveaxis(jnp.exp(jnp.minimum(_affine(self.emit, hidden), LOG_WEIGHT_LIMIT)), -1, -axes - 1)


def checked_dilations(dilations: Any) -> tuple[int, ...]:
    values = np.asarray(dilations)
    if values.ndim != 1 or values.dtype.kind not in "iu" or not np.all((values >= 1) & (values <= LARGEST_DILATION)):
        raise ValueError(f"dilations must list whole numbers from 1 to {LARGEST_DILATION}, but is {dilations!r}.")
    return tuple(values.tolist())


def _affine(layer: Array, features: Array) -> Array:
    return matmul(features, layer[:, :-1].T) + _along_features(layer[:, -1], features)


def _along_features(vector: Array, like: Array) -> Array:
    return jnp.expand_dims(vector, range(like.ndim - 1))


def _offsets(taps: int, axes: int, dilation: int) -> np.ndarray:
    """(taps, axes): where each tap reads, from the sample that it writes."""
    if taps == FRAME_TAPS:
        return np.vstack([np.pad(_offsets(9, 2, dilation), [(0, 0), (1, 0)]), [-1, 0, 0], [1, 0, 0]])
    return dilation * (np.array(list(np.ndindex(*(3,) * axes)), int) - 1)


def _padded_and_corners(hidden: Array, taps: int, axes: int, dilation: int) -> tuple[Array, np.ndarray]:
    """With zeros round it, and the corner there of the window that each tap multiplies."""
    offsets = np.pad(_offsets(taps, axes, dilation), [(0, 0), (hidden.ndim - axes - 1, 1)]).astype(np.int32)
    margins = offsets.max(axis=0)
    return jnp.pad(hidden, [(margin, margin) for margin in margins.tolist()]), offsets + margins


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _filtered(hidden: Array, filters: Array, axes: int, dilation: int) -> Array:
    """Each feature, correlated with a filter of its own."""
    padded, corners = _padded_and_corners(hidden, len(filters), axes, dilation)
    windows = (lax.slice(padded, corner.tolist(), (corner + hidden.shape).tolist()) for corner in corners)
    terms = (_along_features(tap, window) * window for tap, window in zip(filters, windows, strict=True))
    return functools.reduce(jnp.add, terms)


@_filtered.defjvp
def _filtered_jvp(axes: int, dilation: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The product rule, with a loop over the taps. XLA would keep every window for the gradient, at twice the time."""
    (hidden, filters), (hidden_change, filters_change) = primals, tangents
    padded, corners = _padded_and_corners(hidden, len(filters), axes, dilation)

    @jax.checkpoint
    def add_tap(change: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        tap, corner = entry
        window = lax.dynamic_slice(padded, jnp.unstack(corner), hidden.shape, allow_negative_indices=False)
        return change + _along_features(tap, window) * window, None

    change = lax.scan(add_tap, _filtered(hidden_change, filters, axes, dilation), (filters_change, corners))[0]
    return _filtered(hidden, filters, axes, dilation), change
