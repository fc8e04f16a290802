"""Random forward models of the kinds that users meet, each as a periodic convolution, whose solves are cheap."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

import jax_blorc as blorc

PATH_POINTS = 200


def random_instrument(side: int, key: Array) -> blorc.Blur:
    """For images of this side."""
    kind_key, own_key = jax.random.split(key)
    kinds = [functools.partial(kind, side) for kind in (shake, shake, shake, defocus, k_space, projections)]
    return blorc.Blur(jax.lax.switch(jax.random.randint(kind_key, (), 0, len(kinds)), kinds, own_key))


def shake(side: int, key: Array) -> Array:
    """The trace of a point whose velocity wanders."""
    path_key, size_key, width_key = jax.random.split(key, 3)
    path = jnp.cumsum(jnp.cumsum(jax.random.normal(path_key, (PATH_POINTS, 2)), axis=0), axis=0)
    path -= jnp.linspace(0, 0.85, PATH_POINTS)[:, None] * path[-1:]
    path -= path.mean(axis=0, keepdims=True)
    path *= jax.random.uniform(size_key, minval=2, maxval=12) / jnp.abs(path).max()
    width = jax.random.uniform(width_key, minval=0.4, maxval=0.8)
    spots = jnp.exp(-((_offsets(side)[None, None] - path[..., None]) ** 2) / (2 * width**2))
    kernel = spots[:, 0].T @ spots[:, 1]
    return kernel / kernel.sum()


def defocus(side: int, key: Array) -> Array:
    """From a Gaussian to nearly a disc."""
    width, power = jax.random.uniform(key, (2,), minval=jnp.array([1.0, 2.0]), maxval=jnp.array([3.5, 6.0]))
    kernel = jnp.exp(-((_radius(side) / width) ** power))
    return kernel / kernel.sum()


def k_space(side: int, key: Array) -> Array:
    """Random frequencies, most of them low, as in MRI."""
    reach_key, draw_key = jax.random.split(key)
    chance = (jax.random.uniform(reach_key, minval=0.07, maxval=0.2) * side / (_radius(side) + 1e-3)) ** 1.5
    return _kernel_of(jax.random.bernoulli(draw_key, jnp.minimum(chance, 1)))


def projections(side: int, key: Array) -> Array:
    """Spokes in frequency that fade outwards, as in tomography."""
    count_key, turn_key = jax.random.split(key)
    spacing = jnp.pi / jax.random.randint(count_key, (), side // 6, side // 2)
    angle = jnp.arctan2(_offsets(side)[:, None], _offsets(side)[None]) + jax.random.uniform(turn_key)
    off_spoke = _radius(side) * jnp.abs(angle % spacing - spacing / 2)
    return _kernel_of(2 * (off_spoke < 0.6) / jnp.sqrt(_radius(side) + 0.5))


def _offsets(side: int) -> Array:
    return jnp.arange(side) - side // 2.0


def _radius(side: int) -> Array:
    return jnp.hypot(_offsets(side)[:, None], _offsets(side)[None])


def _kernel_of(centred_response: Array) -> Array:
    """The real kernel whose response is this one on half of the frequencies."""
    side = len(centred_response)
    half = jnp.fft.ifftshift(centred_response.astype(float))[:, : side // 2 + 1]
    return jnp.fft.fftshift(jnp.fft.irfft2(half, (side, side)))
