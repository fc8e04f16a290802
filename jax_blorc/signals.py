"""Synthetic clean signals, noise, and PSNR."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jax_blorc.numerics.arrays import in_native_order
from jax_blorc.numerics.batch import matmul
from jax_blorc.transforms import dct

__all__ = ["add_noise", "dct_sparse", "harmonics", "piecewise_constant", "psnr", "recorrupt", "stripes"]


def piecewise_constant(key: Array, count: int, n: int = 64, *, jump_probability: float = 0.1) -> Array:
    """Signals in which each sample starts a new piece with the given probability, at a height in [0, 1)."""
    jump_key, height_key = jax.random.split(key)
    piece = jnp.cumsum(jax.random.bernoulli(jump_key, jump_probability, (count, n)), axis=1)
    return jnp.take_along_axis(jax.random.uniform(height_key, (count, n + 1)), piece, axis=1)


def _unit_peak(signals: Array) -> Array:
    return signals / jnp.max(jnp.abs(signals), axis=1, keepdims=True)


def dct_sparse(key: Array, count: int, n: int = 64, *, terms: int = 4) -> Array:
    """Sums of `terms` DCT basis vectors chosen at random, with Gaussian amplitudes, scaled to peak 1."""
    if not 1 <= terms <= n:
        raise ValueError(f"terms must be from 1 to n = {n}, but is {terms}.")
    support_key, amplitude_key = jax.random.split(key)
    chosen = jnp.argsort(jax.random.uniform(support_key, (count, n)), axis=1) < terms
    return _unit_peak(matmul(jnp.where(chosen, jax.random.normal(amplitude_key, (count, n)), 0), dct(n)))


def harmonics(key: Array, count: int, n: int = 64, *, highest: int = 4) -> Array:
    """Sums of sinusoids of 1 to `highest` cycles, with random amplitudes and phases, scaled to peak 1."""
    angles = 2 * jnp.pi * jnp.outer(jnp.arange(1.0, highest + 1), jnp.arange(float(n))) / n
    waves = jnp.concatenate([jnp.cos(angles), jnp.sin(angles)])
    return _unit_peak(matmul(jax.random.normal(key, (count, 2 * highest)), waves))


def stripes(key: Array, size: int = 256, *, orientation: str = "vertical", mean_width: float = 8.0) -> Array:
    """A square image of "vertical", "horizontal" or "diagonal" stripes of random widths and grey levels."""
    row, column = jnp.indices((size, size))
    across = {"vertical": column, "horizontal": row, "diagonal": row + column}
    if orientation not in across:
        raise ValueError(f"orientation must be one of {list(across)}, but is {orientation!r}.")
    return piecewise_constant(key, 1, 2 * size, jump_probability=1 / mean_width)[0][across[orientation]]


def _as_float(values: ArrayLike) -> Array:
    array = jnp.asarray(in_native_order(values))
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def add_noise(key: Array, clean: ArrayLike, sigma: float | Array) -> Array:
    """`clean` plus white Gaussian noise, unclipped. Each part of complex data gets noise of level `sigma`."""
    clean = _as_float(clean)
    if jnp.iscomplexobj(clean):  # JAX's complex normal has a variance of ½ in each part.
        sigma = sigma * 2**0.5
    return clean + jnp.asarray(sigma, clean.dtype) * jax.random.normal(key, clean.shape, clean.dtype)


def recorrupt(key: Array, noisy: ArrayLike, sigma: float | Array, *, alpha: float = 0.5) -> tuple[Array, Array]:
    """A training pair (target, input) from data that holds white Gaussian noise of level `sigma`.

    With fresh noise e, the noises in y − e/α and y + αe are independent. So the expected loss on the pair is
    the supervised loss at noise level σ√(1 + α²), plus a constant (Pang et al., Recorrupted-to-Recorrupted).
    """
    noisy = _as_float(noisy)
    fresh = add_noise(key, jnp.zeros_like(noisy), sigma)
    return noisy - fresh / alpha, noisy + alpha * fresh


def psnr(
    estimate: ArrayLike, clean: ArrayLike, *, peak: float = 1.0, axis: int | tuple[int, ...] | None = None
) -> Array:
    """Peak signal-to-noise ratio in dB, with the squared error averaged over `axis` (default: all).

    >>> round(float(psnr([0.1, 0.9], [0.0, 1.0])), 3)
    20.0
    """
    estimate, clean = _as_float(estimate), _as_float(clean)
    if estimate.shape != clean.shape:
        raise ValueError(f"PSNR needs equal shapes, but got {estimate.shape} and {clean.shape}.")
    return -10 * jnp.log10(jnp.mean(jnp.abs((estimate - clean) / peak) ** 2, axis=axis))
