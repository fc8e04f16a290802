"""Periodic convolution as a forward model."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.operators.arrays import Shape, as_floats
from jax_blorc.operators.batch import multiply_spectrum
from jax_blorc.operators.forward import ForwardModel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blur(ForwardModel):
    """Periodic convolution with `kernel`, centred on its sample `size // 2`. y has the shape of x."""

    kernel: Array

    any_precision = True

    def apply(self, x: Array) -> Array:
        return multiply_spectrum(x, self.transfer(x.shape[-jnp.ndim(self.kernel) :]))

    def adjoint(self, y: Array) -> Array:
        return multiply_spectrum(y, jnp.conj(self.transfer(y.shape[-jnp.ndim(self.kernel) :])))

    def transfer(self, shape: Shape) -> Array:
        kernel = jnp.asarray(self.kernel)
        padded = jnp.pad(kernel, [(0, n - k) for n, k in zip(shape, kernel.shape, strict=True)])
        return jnp.fft.rfftn(jnp.roll(padded, [-(k // 2) for k in kernel.shape], range(kernel.ndim)))

    def checked(self) -> "Blur":
        return Blur(as_floats("The blur kernel", self.kernel))

    def shapes(self, data: Shape, rank: int, dtype: Any) -> tuple[Shape, Shape]:
        measured, shape = super().shapes(data, rank, dtype)
        if self.kernel.ndim != len(shape) or any(np.greater(self.kernel.shape, shape)):
            raise ValueError(f"A blur kernel of shape {self.kernel.shape} does not fit signals of shape {shape}.")
        return measured, shape

    def spectrum(self, shape: Shape) -> Array:
        return jnp.abs(self.transfer(shape)) ** 2

    gram = spectrum  # Its released name.
