"""Cut a signal into flattened patches for a dense W, and put them back."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_blorc.numerics.arrays import in_native_order

__all__ = ["assemble", "extract"]


def _indices(shape: tuple[int, ...], size: int | tuple[int, ...], stride: int) -> np.ndarray:
    """For each patch, the flat indices of its samples."""
    sizes = (size,) * len(shape) if isinstance(size, int) else tuple(size)
    if len(sizes) != len(shape) or not all(1 <= p <= n for p, n in zip(sizes, shape, strict=True)):
        raise ValueError(f"Patches of shape {sizes} do not fit in a signal of shape {shape}.")
    if not 1 <= stride <= min(sizes):
        raise ValueError(f"stride must be from 1 to {min(sizes)} to cover every sample, but is {stride}.")
    starts = [np.unique(np.append(np.arange(0, n - p, stride), n - p)) for p, n in zip(sizes, shape, strict=True)]
    windows = np.lib.stride_tricks.sliding_window_view(np.arange(math.prod(shape)).reshape(shape), sizes)
    return windows[np.ix_(*starts)].reshape(-1, math.prod(sizes))


def extract(signal: ArrayLike, size: int | tuple[int, ...], stride: int = 1) -> Array:
    """A (count, samples) array of patches. The last along each axis touches the edge, so none is missed.

    >>> extract([0, 1, 2, 3, 4], 2, stride=2).tolist()
    [[0, 1], [2, 3], [3, 4]]
    """
    signal = jnp.asarray(in_native_order(signal))
    return signal.ravel()[_indices(signal.shape, size, stride)]


def assemble(patches: ArrayLike, shape: tuple[int, ...], size: int | tuple[int, ...], stride: int = 1) -> Array:
    """The inverse of `extract`: a signal of the given shape, averaged where patches overlap."""
    patches, indices = jnp.asarray(patches), _indices(tuple(shape), size, stride)
    if patches.shape != indices.shape:
        raise ValueError(f"A signal of shape {shape} has patches of shape {indices.shape}, but got {patches.shape}.")
    patches = patches if jnp.issubdtype(patches.dtype, jnp.floating) else patches.astype(float)
    summed = jnp.zeros(math.prod(shape), patches.dtype).at[indices].add(patches)
    return (summed / jnp.asarray(np.bincount(indices.ravel()), patches.dtype)).reshape(shape)
