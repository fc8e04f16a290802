"""Theorem 1, Theorem 2 and the Lemma of the BLORC paper, as it writes them, for one signal.

They take a pseudo-inverse, and serve as a reference for the fast path. To keep shapes static, W₀ and W±
are W with the other rows set to zero, which changes none of the products.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import matmul

__all__ = ["differential", "gradient", "minimiser", "sign_pattern"]


def _product(*factors: Array) -> Array:
    return functools.reduce(matmul, factors)


def _parts(W: Array, y: Array, sign: Array) -> tuple[Array, Array, Array, Array]:
    """s, W₀⁺, the projector P on the null space of W₀, and q = y − W±ᵀs."""
    s = jnp.asarray(sign, W.dtype)
    W0 = jnp.where(s[:, None] == 0, W, 0)
    pseudo_inverse = jnp.linalg.pinv(W0)
    return s, pseudo_inverse, jnp.eye(len(y), dtype=W.dtype) - matmul(pseudo_inverse, W0), y - matmul(W.T, s)


def sign_pattern(W: Array, x: Array, gamma: float = 1e-3) -> Array:
    """sign(Wx), with entries of size γ or less counted as zero."""
    response = matmul(W, x)
    return jnp.where(jnp.abs(response) > gamma, jnp.sign(response), 0)


def minimiser(W: Array, y: Array, sign: Array) -> Array:
    """Theorem 1: x* = P (y − W±ᵀs), given the sign pattern of Wx*."""
    _, _, projector, q = _parts(W, y, sign)
    return matmul(projector, q)


def differential(W: Array, y: Array, sign: Array, dW: Array) -> Array:
    """Theorem 2: ∂x* = −P ∂W±ᵀ s − (C + Cᵀ)(y − W±ᵀs), with C = W₀⁺ ∂W₀ P."""
    s, pseudo_inverse, projector, q = _parts(W, y, sign)
    C = _product(pseudo_inverse, jnp.where(s[:, None] == 0, dW, 0), projector)
    return -_product(projector, dW.T, s) - matmul(C + C.T, q)


def gradient(W: Array, y: Array, sign: Array, g: Array) -> Array:
    """The Lemma, for a loss whose gradient in x* is g: ∇W± = −s gᵀP and ∇W₀ = −(P (q gᵀ + g qᵀ) W₀⁺)ᵀ."""
    s, pseudo_inverse, projector, q = _parts(W, y, sign)
    on_nonzero = -matmul(jnp.outer(s, g), projector)
    on_zero = -_product(projector, jnp.outer(q, g) + jnp.outer(g, q), pseudo_inverse).T
    return jnp.where(s[:, None] == 0, on_zero, on_nonzero)
