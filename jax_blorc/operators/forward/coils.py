"""Parallel MRI as a forward model."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_floats, broadcast
from jax_blorc.numerics.batch import multiply_spectrum, ratio
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.forward.fourier import symmetrised
from jax_blorc.operators.forward.hooks import Curvature
from jax_blorc.operators.forward.mask import as_mask, finite_where_missing, largest_square, times_mask, where_measured

# The region without maps is bounded, so it has none of the lowest frequencies.
OUTSIDE_SHIFT = 0.1  # Fitted on simulated measurements.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coils(ForwardModel):
    """Subsampled k-space of a complex image x, from several coils: y[c] = fftn(maps[c]·x, norm="ortho").

    Attributes:
        maps: The sensitivities, of shape (coils, *shape of x). y has that shape too.
        sampled: True where y holds data; the rest is ignored. It is broadcast against the maps. Floats are
            factors on the samples, as in `Mask`.
        centred: Whether y and `sampled` have the zero frequency in the middle, and the image its origin, as in
            `fftshift(fftn(ifftshift(maps[c]·x)))`. That is SigPy's convention. By default both come first.
    """

    maps: Array
    sampled: Array
    centred: bool = dataclasses.field(default=False, metadata={"static": True})

    any_precision = has_mask = True
    mixes_units = False

    @property
    def shape(self) -> Shape:
        return np.shape(self.maps)[1:]

    @property
    def _axes(self) -> range:
        return range(-len(self.shape), 0)

    def apply(self, x: Array) -> Array:
        images = self._coil_images(x)
        if not self.centred:
            return times_mask(self.sampled, self._fft(images))
        return times_mask(self.sampled, jnp.fft.fftshift(self._fft(jnp.fft.ifftshift(images, self._axes)), self._axes))

    def adjoint(self, y: Array) -> Array:
        y = times_mask(self.sampled, finite_where_missing(self.sampled, y))
        if not self.centred:
            return self._combined(self._ifft(y))
        return self._combined(jnp.fft.fftshift(self._ifft(jnp.fft.ifftshift(y, self._axes)), self._axes))

    def normal(self, x: Array) -> Array:
        # Masking k-space is a periodic convolution, so the shifts of the image cancel.
        spectra = self._fft(self._coil_images(x))
        return self._combined(self._ifft(times_mask(self._zero_first, spectra)))

    def checked(self) -> "Coils":
        maps, sampled = as_floats("Coils' maps", self.maps, complex_allowed=True), as_mask("Coils", self.sampled)
        if maps.ndim < 2 or not maps.size:
            raise ValueError(
                f"Coils needs maps of shape (coils, *shape), but got {maps.shape}. For one, pass maps[None]."
            )
        broadcast("Coils' mask", sampled, maps.shape, "the shape of the maps,")
        return Coils(maps, sampled, bool(self.centred))

    def measured(self, y: Array) -> Array:
        return where_measured(self.sampled, y)

    def field_of_view(self, shape: Shape) -> Array | bool:
        return self._power > 0

    def curvature(self, shape: Shape, like: Array) -> Curvature:
        largest, of_mask = jnp.max(self._power), largest_square(self.sampled)
        typical = jnp.maximum(jnp.mean(self._zero_first) / of_mask, 0.01)
        return Curvature(jnp.where(largest > 0, largest, 1) * of_mask, typical, exact=False)

    def nearest_spectrum(self, shape: Shape) -> Array:
        # A map spreads each frequency of x by its own spectrum. What counts is how much of that is sampled.
        spread = jnp.abs(self._fft(self.maps)) ** 2
        sampled = self._zero_first.astype(spread.dtype)
        seen = self._ifft(jnp.sum(self._fft(sampled) * jnp.conj(self._fft(spread)), axis=0)).real
        # Maps are often zero round the object. The level is that inside it.
        shares = ratio(self._power, jnp.sum(self._power))
        return symmetrised(seen * (math.sqrt(math.prod(shape)) * jnp.sum(shares**2)))

    def edge_factors(self, shape: Shape, inverse: Array) -> tuple[Array, ...]:
        # Where the maps are zero, the penalty alone holds x.
        penalty = jnp.maximum(ratio(1.0, inverse) - self.nearest_spectrum(shape), 0)
        return (ratio(1.0, penalty + OUTSIDE_SHIFT * jnp.mean(penalty)),)

    def precondition(self, x: Array, inverse: Array, edges: tuple[Array, ...]) -> Array:
        seen = jnp.broadcast_to(self.field_of_view(self.shape), x.shape)
        return multiply_spectrum(x, inverse) + jnp.where(seen, 0, multiply_spectrum(jnp.where(seen, 0, x), edges[0]))

    @property
    def _power(self) -> Array:
        return jnp.sum(jnp.abs(self.maps) ** 2, axis=0)

    @property
    def _zero_first(self) -> Array:
        """The square of the mask."""
        sampled = jnp.broadcast_to(jnp.asarray(self.sampled), np.shape(self.maps))
        sampled *= sampled
        return jnp.fft.ifftshift(sampled, self._axes) if self.centred else sampled

    def _coil_images(self, x: Array) -> Array:
        x = jnp.expand_dims(x, -len(self.shape) - 1)
        return jnp.expand_dims(self.maps, range(x.ndim - np.ndim(self.maps))) * x

    def _combined(self, images: Array) -> Array:
        return jnp.sum(jnp.broadcast_to(jnp.conj(self.maps), images.shape) * images, axis=-len(self.shape) - 1)

    def _fft(self, images: Array) -> Array:
        return jnp.fft.fftn(images, axes=self._axes, norm="ortho")

    def _ifft(self, spectra: Array) -> Array:
        return jnp.fft.ifftn(spectra, axes=self._axes, norm="ortho")
