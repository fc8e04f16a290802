"""Subsampled Fourier measurements as a forward model."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.forward.mask import as_mask, finite_where_missing, times_mask, where_measured


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fourier(ForwardModel):
    """Subsampled Fourier measurements of a real signal. For a complex one, see `Coils`.

    `sampled` has the signal's shape and the layout of `fftn` (zero frequency first). y is complex, has
    that shape too, and holds `fftn(x, norm="ortho")` where `sampled` is true; the rest is ignored.
    Floats are factors on the coefficients, as in `Mask`.
    """

    sampled: Array

    complex_data = any_precision = has_mask = True
    mixes_units = False

    @property
    def shape(self) -> Shape:
        return np.shape(self.sampled)

    def apply(self, x: Array) -> Array:
        return times_mask(self.sampled, jnp.fft.fftn(x, axes=range(-len(self.shape), 0), norm="ortho"))

    def adjoint(self, y: Array) -> Array:
        y = times_mask(self.sampled, finite_where_missing(self.sampled, y))
        return jnp.fft.ifftn(y, axes=range(-len(self.shape), 0), norm="ortho").real

    def checked(self) -> "Fourier":
        return Fourier(as_mask("Fourier", self.sampled))

    def measured(self, y: Array) -> Array:
        return where_measured(self.sampled, y)

    def spectrum(self, shape: Shape) -> Array:
        return symmetrised((1.0 * jnp.asarray(self.sampled)) ** 2)


def symmetrised(spectrum: Array) -> Array:
    """From the layout of `fftn` to that of `rfftn`. In a real signal, a frequency and its negative are one."""
    negated = spectrum[np.ix_(*(-np.arange(n) for n in spectrum.shape))]
    return (spectrum + negated)[..., : spectrum.shape[-1] // 2 + 1] / 2
