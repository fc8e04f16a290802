"""The linear algebra of Newton's method for one signal, with W and Q written out as matrices."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jax_blorc.numerics.batch import matmul


class WrittenOut(NamedTuple):
    """Signals and rows are flat vectors here."""

    W: Array
    Q: Array
    squared_norm: Array  # Above ‖Q‖ + ‖W‖².

    def apply(self, x: Array) -> Array:
        return matmul(self.W, x)

    def adjoint(self, u: Array) -> Array:
        return matmul(u, self.W)

    def apply_Q(self, x: Array) -> Array:
        return matmul(self.Q, x)

    def solve(self, free: Array, stiffness: Array, rhs: Array) -> Array:
        """(Q + stiffness·W₀ᵀW₀)⁻¹ rhs, where W₀ is the `free` rows."""
        hessian = self.Q + matmul(self.W.T, jnp.where(free[:, None], stiffness * self.W, 0))
        # The damping keeps the factorisation alive when Q is singular.
        damping = 2 * jnp.finfo(rhs.dtype).eps * (1 + stiffness * self.squared_norm)
        hessian += damping * jnp.eye(len(rhs), dtype=rhs.dtype)
        return cho_solve((lax.linalg.cholesky(hessian, symmetrize_input=False), True), rhs)


def pin_null_space(Q: Array, gram: Array) -> Array:
    """Add to Q the projector on the null vectors that it shares with W, which selects d ⊥ those vectors."""
    values, vectors = jnp.linalg.eigh(Q + gram)
    null = values <= 4 * math.sqrt(len(Q)) * jnp.finfo(Q.dtype).eps * values[-1]
    return Q + matmul(jnp.where(null[None], vectors, 0), vectors.T)
