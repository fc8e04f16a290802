"""The linear algebra of Newton's method for one signal, with W and Q written out as matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jax_blorc.numerics.batch import fused_reduce, matmul

LIBRARY_SUM = 4096  # From this many numbers on, XLA hands a sum to a library, and has nothing to compile.


class WrittenOut(NamedTuple):
    """Signals and rows are flat vectors here."""

    W: Array
    Q: Array | None  # None stands for the identity.
    squared_norm: Array  # Above ‖Q‖ + ‖W‖².

    def apply(self, x: Array) -> Array:
        return _summed(self.W * x[None], 1)

    def adjoint(self, u: Array) -> Array:
        return _summed(self.W * u[:, None], 0)

    def apply_Q(self, x: Array) -> Array:
        return x if self.Q is None else _summed(self.Q * x[None], 1)

    def solve(self, free: Array, stiffness: Array, rhs: Array) -> Array:
        """(Q + stiffness·W₀ᵀW₀)⁻¹ rhs, where W₀ is the `free` rows."""
        identity = jnp.eye(len(rhs), dtype=rhs.dtype)
        hessian = matmul(self.W.T, jnp.where(free[:, None], stiffness * self.W, 0))
        # The damping keeps the factorisation alive when Q is singular.
        damping = 2 * jnp.finfo(rhs.dtype).eps * (1 + stiffness * self.squared_norm)
        hessian = (identity if self.Q is None else self.Q) + hessian + damping * identity
        return cho_solve((lax.linalg.cholesky(hessian, symmetrize_input=False), True), rhs)


def _summed(terms: Array, axis: int) -> Array:
    """As a product of a matrix and a vector, each use would be compiled anew."""
    return fused_reduce(terms, lax.add, (axis,)) if terms.size < LIBRARY_SUM else jnp.sum(terms, axis)
