"""Shifted copies of a batch of signals, and their sum: the two ends of a convolution by a matrix product."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape


def windows(x: Array, corners: Sequence[Shape], shape: Shape) -> Array:
    """(batch, corners, *shape). One gather compiles in a third of the time of joined slices, but transposes badly."""

    def window(corner: Array) -> Array:
        return lax.dynamic_slice(x, (np.int32(0), *corner), (len(x), *shape), allow_negative_indices=False)

    return jax.vmap(window, out_axes=1)(jnp.array(corners, jnp.int32))


def rolled_sum(copies: Array, taps: Sequence[int]) -> Array:
    """Sum a batch over its channels, one for each of the `taps`, after rolling its last axes by that tap."""
    for done, tap in enumerate(taps):
        copies = copies.reshape(len(copies), tap, math.prod(taps[done + 1 :]), *copies.shape[2:])
        copies = functools.reduce(jnp.add, (jnp.roll(copies[:, i], i, done - len(taps)) for i in range(tap)))
    return copies[:, 0]
