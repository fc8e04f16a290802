"""The baseline for images: isotropic total variation, which is no ℓ1 norm of filters and so needs its own solver."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

THRESHOLD = 0.03  # ρ is the weight over this, which suits images in [0, 1].


@functools.partial(jax.jit, static_argnames=("iterations", "inner_steps"))
def total_variation(weight: float, y: Array, A: Any, iterations: int = 100, inner_steps: int = 2) -> Array:
    """argmin ½‖Ax − y‖² + weight·Σ‖∇x‖₂ for one image, by ADMM with the preconditioner of A."""
    A = A.checked()
    pulled, rho = A.adjoint(y), weight / THRESHOLD
    shape = pulled.shape
    # Differences wrap round, so that the FFT diagonalises them. Those that do so go unpenalised.
    inside = np.indices(shape) < np.subtract(shape, 1)[:, None, None]
    frequencies = np.meshgrid(np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1]), indexing="ij")
    laplacian = (4 * np.sin(np.pi * np.array(frequencies)) ** 2).sum(axis=0).astype(pulled.dtype)
    spectrum = A.nearest_spectrum(shape)
    inverse = 1 / ((0.5 if spectrum is None else jnp.maximum(spectrum.astype(pulled.dtype), 0)) + rho * laplacian)
    precondition = functools.partial(A.precondition, inverse=inverse, edges=A.edge_factors(shape, inverse))

    def solved(target: Array, guess: Array, steps: int) -> Array:
        def shifted(x: Array) -> Array:
            return A.normal(x) + rho * _divergence(_gradient(x))

        return cg(shifted, pulled + rho * _divergence(target), guess, tol=1e-7, maxiter=steps, M=precondition)[0]

    def iterate(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, point = state
        length = jnp.sqrt(jnp.sum((inside * point) ** 2, axis=0, keepdims=True))
        dual = inside * point / jnp.maximum(length / THRESHOLD, 1)
        x = solved(point - 2 * dual, x, inner_steps)
        return x, point + 1.7 * (_gradient(x) - point + dual)

    start = solved(jnp.zeros((2, *shape), pulled.dtype), jnp.zeros_like(pulled), 20)
    return jax.lax.fori_loop(0, iterations, iterate, (start, _gradient(start)))[0]


def _gradient(x: Array) -> Array:
    return jnp.stack([jnp.roll(x, -1, axis) - x for axis in (0, 1)])


def _divergence(field: Array) -> Array:
    """The transpose of `_gradient`."""
    return sum(jnp.roll(field[axis], 1, axis) - field[axis] for axis in (0, 1))
