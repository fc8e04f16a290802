"""The small network that turns sensor responses into the weights of one pass."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import matmul

POOL = 5  # The width of the neighbourhood over which hidden features are averaged.
LOG_WEIGHT_LIMIT = 6.0  # Keeps a weight finite. Saved models depend on it.


class WeightMap(NamedTuple):
    """Three layers from sensor responses to log-weights. Each is a matrix whose last column is its bias."""

    sense: Array
    combine: Array
    emit: Array

    @property
    def links_channels(self) -> bool:
        return False

    @property
    def is_for_frames(self) -> bool:
        return False

    @classmethod
    def create(cls, keys: Array, features: int, hidden: int, rows: int, dtype: Any) -> "WeightMap":
        """Its weights are all 1."""

        def layer(key: Array, inputs: int) -> Array:
            matrix = jax.random.normal(key, (hidden, inputs), dtype) * math.sqrt(2 / inputs)
            return jnp.pad(matrix, ((0, 0), (0, 1)))

        return cls(layer(keys[0], features), layer(keys[1], 2 * hidden), jnp.zeros((rows, hidden + 1), dtype))

    def labels(self) -> str:
        return "maps"

    def fits(self, features: int, rows: int, axes: int) -> bool:
        shapes, hidden = [layer.shape for layer in self], len(self.sense)
        return shapes == [(hidden, features + 1), (hidden, 2 * hidden + 1), (rows, hidden + 1)]

    def described(self) -> str:
        return f"2 layers of {len(self.sense)} features, which see {POOL // 2} samples beyond the sensors"

    def times(self, factor: Array | float) -> "WeightMap":
        """With all its weights multiplied by `factor`."""
        return self._replace(emit=jnp.asarray(self.emit).at[:, -1].add(jnp.log(factor).astype(self.emit.dtype)))

    def pointwise(self, axes: int) -> "WeightMap":
        """The map that does at each position of an image what this one does without spatial axes."""
        own, pooled, bias = jnp.split(self.combine, [len(self.sense), 2 * len(self.sense)], axis=1)
        return self._replace(combine=jnp.concatenate([own + pooled, jnp.zeros_like(pooled), bias], axis=1))

    def weights(self, noisy: Array, previous: Array, axes: int, links: Array | None) -> Array:
        """From the features of the data and of the last result, whose channel axis `axes` spatial axes follow."""
        hidden = jax.nn.relu(_mix(self.sense, noisy, previous, axes))
        hidden = jax.nn.relu(_mix(self.combine, hidden, _pool(hidden, axes), axes))
        return jnp.exp(jnp.minimum(_mix(self.emit, hidden, None, axes), LOG_WEIGHT_LIMIT))


def _mix(layer: Array, first: Array, second: Array | None, axes: int) -> Array:
    """Apply an affine layer along the channel axis, which `axes` spatial axes follow."""
    features = first if second is None else jnp.concatenate([first, second], axis=-axes - 1)
    if not axes:
        return matmul(features, layer[:, :-1].T) + jnp.expand_dims(layer[:, -1], range(features.ndim - 1))
    batch, positions = features.shape[: -axes - 1], features.shape[-axes:]
    layer = jnp.broadcast_to(layer, batch + layer.shape)
    flat = features.reshape(*features.shape[:-axes], math.prod(positions))
    return (matmul(layer[..., :-1], flat) + layer[..., -1:]).reshape(*batch, layer.shape[-2], *positions)


def _pool(features: Array, axes: int) -> Array:
    for axis in range(features.ndim - axes, features.ndim):
        size = features.shape[axis]
        padded = jnp.pad(features, [(POOL // 2,) * 2 if a == axis else (0, 0) for a in range(features.ndim)])
        features = sum(lax.slice_in_dim(padded, i, i + size, axis=axis) for i in range(POOL)) / POOL  # type: ignore[assignment]
    return features
