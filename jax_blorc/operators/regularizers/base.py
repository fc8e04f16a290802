"""What a W of your own must have. `hooks.py` holds what it may add, with defaults that serve any W."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import transposed
from jax_blorc.operators.regularizers.hooks import SolverHooks


class Regularizer(SolverHooks, abc.ABC):
    """The base of every W. Subclass it as a pytree, with a `shape` and an `apply`.

    `shape` is that of one signal. Float leaves are differentiated and learned; other leaves stay fixed.
    """

    @abc.abstractmethod
    def apply(self, x: Array) -> Array:
        """Wx: from (..., *shape) to (..., *output_shape). It must be linear in x."""

    def adjoint(self, u: Array) -> Array:
        """Wᵀu, for any leading axes."""
        return transposed(self.apply, u, len(self.output_shape), self.shape)

    def checked(self) -> "Regularizer":
        """The operator with JAX arrays as leaves. Raises an error if they are not what it needs."""
        return jax.tree.map(jnp.asarray, self)
