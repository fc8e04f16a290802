"""The linear algebra of Newton's method for one signal, with W and Q written out as matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jax_blorc.numerics.batch import matmul, sums, total
from jax_blorc.numerics.matrices import cholesky


class WrittenOut(NamedTuple):
    """Signals and rows are flat vectors here. Products are written as sums, which share their compiled code."""

    W: Array
    Q: Array | None  # None stands for the identity.
    squared_norm: Array  # Above ‖Q‖ + ‖W‖².

    def apply(self, x: Array) -> Array:
        return total(self.W * x[None])

    def adjoint(self, u: Array) -> Array:
        return sums(self.W * u[:, None], axes=(0,))[0]

    def apply_Q(self, x: Array) -> Array:
        return x if self.Q is None else total(self.Q * x[None])

    def solve(self, free: Array, stiffness: Array, rhs: Array) -> Array:
        """(Q + W₀ᵀ·stiffness·W₀)⁻¹ rhs, where W₀ is the `free` rows. Each may have its own `stiffness`."""
        identity = jnp.eye(len(rhs), dtype=rhs.dtype)
        hessian = matmul(self.W.T, jnp.where(free, stiffness, 0)[:, None] * self.W)
        # The damping keeps the factorisation alive when Q is singular.
        damping = 2 * jnp.finfo(rhs.dtype).eps * (1 + jnp.max(stiffness) * self.squared_norm)
        hessian = (identity if self.Q is None else self.Q) + hessian + damping * identity
        return cho_solve((cholesky(hessian), True), rhs)
