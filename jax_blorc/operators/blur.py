"""Convolution as a forward model."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.operators.arrays import Shape, as_floats
from jax_blorc.operators.batch import multiply_spectrum, zero_padded
from jax_blorc.operators.forward import ForwardModel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blur(ForwardModel):
    """Convolution with `kernel`.

    Attributes:
        kernel: As many axes as x. Its centre is the sample `size // 2`.
        edges: With "periodic", x wraps round, and y has its shape. A photograph or any other part of a larger scene
            needs "valid", as in `scipy.signal.convolve`: nothing wraps, and x is larger than y by `size − 1`.
    """

    kernel: Array
    edges: Literal["periodic", "valid"] = dataclasses.field(default="periodic", metadata={"static": True})

    any_precision = True

    def __post_init__(self) -> None:
        if self.edges not in ("periodic", "valid"):
            raise ValueError(f'edges must be "periodic" or "valid", but is {self.edges!r}.')

    @property
    def margins(self) -> list[tuple[int, int]]:
        """Along each axis, the samples of x that lie before and after those of y."""
        return [((k - 1) // 2, k // 2) if self.edges == "valid" else (0, 0) for k in np.shape(self.kernel)]

    def apply(self, x: Array) -> Array:
        # The samples of a periodic convolution that have not wrapped are the valid ones.
        inside = (slice(before, -after or None) for before, after in self.margins)
        return multiply_spectrum(x, self.transfer(x.shape[-jnp.ndim(self.kernel) :]))[..., *inside]

    def adjoint(self, y: Array) -> Array:
        y = zero_padded(jnp.asarray(y), self.margins)
        return multiply_spectrum(y, jnp.conj(self.transfer(y.shape[-jnp.ndim(self.kernel) :])))

    def transfer(self, shape: Shape) -> Array:
        kernel = jnp.asarray(self.kernel)
        padded = jnp.pad(kernel, [(0, n - k) for n, k in zip(shape, kernel.shape, strict=True)])
        return jnp.fft.rfftn(jnp.roll(padded, [-(k // 2) for k in kernel.shape], range(kernel.ndim)))

    def checked(self) -> "Blur":
        return Blur(as_floats("The blur kernel", self.kernel), self.edges)

    def shapes(self, data: Shape, rank: int, dtype: Any) -> tuple[Shape, Shape]:
        measured, shape = super().shapes(data, rank, dtype)
        if self.kernel.ndim == len(shape):
            shape = tuple(size + sum(margin) for size, margin in zip(shape, self.margins, strict=True))
        if self.kernel.ndim != len(shape) or not self.kernel.size or any(np.greater(self.kernel.shape, shape)):
            raise ValueError(f"A blur kernel of shape {self.kernel.shape} does not fit signals of shape {shape}.")
        return measured, shape

    def spectrum(self, shape: Shape) -> Array | None:
        return self.nearest_spectrum(shape) if self.edges == "periodic" else None

    def nearest_spectrum(self, shape: Shape) -> Array:
        return jnp.abs(self.transfer(shape)) ** 2

    gram = nearest_spectrum  # Its released name.
