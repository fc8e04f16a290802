"""What an A of your own must have. `hooks.py` holds what it may add, with defaults that serve any A."""

import abc
import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import as_complex
from jax_blorc.numerics.batch import transposed
from jax_blorc.operators.forward.hooks import StructureHooks


class ForwardModel(StructureHooks, abc.ABC):
    """The base of every A. Subclass it as a pytree, with an `apply`.

    Give it a `shape`, that of one signal x, unless y is shaped like x. Float leaves are differentiated.
    """

    @abc.abstractmethod
    def apply(self, x: Array) -> Array:
        """Ax, for any leading axes. It must be linear in x."""

    def adjoint(self, y: Array) -> Array:
        """Aᵀy, for any leading axes. Of a complex A, this is the conjugate transpose."""
        measured, shape = self.shapes(y.shape, y.ndim, y.real.dtype)
        y = as_complex(y, y.real.dtype) if self.returns_complex(shape, y.real.dtype) else y
        return transposed(self.apply, y, len(measured), shape, real=self.complex_data)

    def checked(self) -> "ForwardModel":
        """The operator with JAX arrays as leaves. Raises an error if they are not what it needs."""
        return jax.tree.map(jnp.asarray, self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Identity(ForwardModel):
    """What `A=None` stands for: a reconstruction is then a denoising."""

    isometric = any_precision = any_size = True
    mixes_units, summands = False, 1

    def apply(self, x: Array) -> Array:
        return x

    def adjoint(self, y: Array) -> Array:
        return y
