"""A grid of half the size along each axis. It is fine enough for wide means, and its FFT is far cheaper."""

import jax.numpy as jnp
from jax import Array

from jax_blorc.restoring.counts.optics import filtered
from jax_blorc.restoring.counts.stencil import kept


def halved(x: Array) -> Array:
    for axis in range(x.ndim):
        first, second = jnp.unstack(x.reshape(*x.shape[:axis], -1, 2, *x.shape[axis + 1 :]), axis=axis + 1)
        x = kept((first + second) / 2)
    return x


def doubled(x: Array) -> Array:
    for axis in reversed(range(x.ndim)):
        x = kept(jnp.repeat(x, 2, axis))
    return x


def wide_mean(x: Array, spectrum: Array) -> Array:
    return doubled(filtered(halved(x), spectrum))
