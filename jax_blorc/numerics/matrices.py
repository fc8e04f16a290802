"""Small symmetric matrices."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import basis, matmul


def invert_positive(matrix: Array) -> Array:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    root = lax.linalg.triangular_solve(lower, basis(lower.shape[:1], lower), left_side=True, lower=True)
    return matmul(root.T, root)


def pin_null_space(Q: Array, gram: Array) -> Array:
    """Add to Q the projector on the null vectors that it shares with `gram`, which selects a solution ⊥ to them."""
    values, vectors = lax.linalg.eigh(Q + gram, symmetrize_input=False)[::-1]
    null = values <= 4 * math.sqrt(len(Q)) * jnp.finfo(Q.dtype).eps * values[-1]
    return Q + matmul(jnp.where(null[None], vectors, 0), vectors.T)
