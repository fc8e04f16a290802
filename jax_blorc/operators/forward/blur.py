"""Convolution as a forward model."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape, as_floats
from jax_blorc.numerics.batch import matmul, multiply_spectrum, zero_padded
from jax_blorc.operators.forward.base import ForwardModel

BAND_FLOOR = 1e-5  # Keeps the matrices of a band positive definite under rounding.
FFT_ROOM = 32
MOST_BAND_ENTRIES = 2**24  # A band with more gets no correction, which costs steps and not accuracy.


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

    any_precision, mixes_units = True, False

    def __post_init__(self) -> None:
        if self.edges not in ("periodic", "valid"):
            raise ValueError(f'edges must be "periodic" or "valid", but is {self.edges!r}.')

    @property
    def margins(self) -> list[tuple[int, int]]:
        """Along each axis, the samples of x that lie before and after those of y."""
        return [((k - 1) // 2, k // 2) if self.edges == "valid" else (0, 0) for k in np.shape(self.kernel)]

    @property
    def summands(self) -> int | None:
        """With room for the rounding of the FFT, which must stay below half a unit. A subclass may not be linear in
        its kernel."""
        return FFT_ROOM * np.size(self.kernel) if type(self) is Blur else None

    def apply(self, x: Array) -> Array:
        # The samples of a periodic convolution that have not wrapped are the valid ones.
        inside = (slice(before, -after or None) for before, after in self.margins)
        return multiply_spectrum(x, self.transfer(x.shape[-jnp.ndim(self.kernel) :]))[..., *inside]

    def adjoint(self, y: Array) -> Array:
        y = zero_padded(jnp.asarray(y), self.margins)
        return multiply_spectrum(y, jnp.conj(self.transfer(y.shape[-jnp.ndim(self.kernel) :])))

    def transfer(self, shape: Shape) -> Array:
        kernel = jnp.asarray(self.kernel)
        _check_fit(kernel.shape, shape)
        spectrum = jnp.fft.rfftn(kernel, shape)
        for axis, (size, taps) in enumerate(zip(shape, kernel.shape, strict=True)):  # Move the centre to the origin.
            phase = np.exp(2j * np.pi * np.arange(spectrum.shape[axis]) * (taps // 2) / size).astype(spectrum.dtype)
            spectrum *= np.expand_dims(phase, [other for other in range(kernel.ndim) if other != axis])
        return spectrum

    def checked(self) -> "Blur":
        return Blur(as_floats("The blur kernel", self.kernel), self.edges)

    def shapes(self, data: Shape, rank: int, dtype: Any) -> tuple[Shape, Shape]:
        measured, shape = super().shapes(data, rank, dtype)
        if self.kernel.ndim == len(shape):
            shape = tuple(size + sum(margin) for size, margin in zip(shape, self.margins, strict=True))
        _check_fit(self.kernel.shape, shape)
        return measured, shape

    def field_of_view(self, shape: Shape) -> Array | bool:
        return jnp.pad(jnp.ones(np.subtract(shape, np.sum(self.margins, axis=1)), bool), self.margins)

    def spectrum(self, shape: Shape) -> Array | None:
        return self.nearest_spectrum(shape) if self.edges == "periodic" else None

    def nearest_spectrum(self, shape: Shape) -> Array:
        return jnp.abs(self.transfer(shape)) ** 2

    # With valid edges AᵀA = KᵀK − KᵀEK, where K is the periodic blur and E picks the samples that have wrapped.
    # For B = (KᵀK + P)⁻¹, Woodbury's identity gives (AᵀA + P)⁻¹ = B + BKᵀ(E(I − KBKᵀ)E)⁻¹KB.
    # Those samples form one band for each axis, which is periodic along the others. So the FFT splits the inner
    # matrix of a band into a small one for each frequency. The sum over the bands is wrong only where they cross.

    def edge_factors(self, shape: Shape, inverse: Array) -> tuple[Array, ...]:
        def inverted(axis: int, band: np.ndarray) -> Array:
            response = jnp.fft.irfftn(jnp.clip(1 - self.nearest_spectrum(shape) * inverse, 0, 1), shape)
            lags = _along_band(jnp.fft.fft, jnp.moveaxis(response, axis, -1)[..., np.arange(1 - len(band), len(band))])
            matrices = lags[..., np.subtract.outer(band, band) + len(band) - 1]
            return _inverses(matrices.at[..., band, band].add(BAND_FLOOR))

        return tuple(inverted(axis, band) for axis, band in self._bands(shape))

    def precondition(self, x: Array, inverse: Array, edges: tuple[Array, ...]) -> Array:
        shape = x.shape[-inverse.ndim :]
        transfer = self.transfer(shape)

        def one_signal(x: Array) -> Array:
            spectrum = inverse * jnp.fft.rfftn(x)
            blurred, wrapped = jnp.fft.irfftn(transfer * spectrum, shape), jnp.zeros_like(x)
            for (axis, band), matrices in zip(self._bands(shape), edges, strict=True):
                lines = _along_band(jnp.fft.fft, jnp.moveaxis(jnp.take(blurred, band, axis), axis, -1))
                lines = _along_band(jnp.fft.ifft, matmul(matrices, lines[..., None])[..., 0]).real
                wrapped = wrapped.at[(slice(None),) * axis + (band,)].add(jnp.moveaxis(lines, -1, axis))
            return jnp.fft.irfftn(spectrum + inverse * jnp.conj(transfer) * jnp.fft.rfftn(wrapped), shape)

        return jax.vmap(one_signal)(x.reshape(-1, *shape)).reshape(x.shape)

    def _bands(self, shape: Shape) -> list[tuple[int, np.ndarray]]:
        """Each axis that has a band, and the indices across it."""
        bands = [np.arange(-after, before) for before, after in self.margins]
        entries = [math.prod(shape) // size * len(band) ** 2 for size, band in zip(shape, bands, strict=True)]
        return [(axis, band) for axis, band in enumerate(bands) if 0 < entries[axis] <= MOST_BAND_ENTRIES]


def _check_fit(taps: Shape, shape: Shape) -> None:
    if len(taps) != len(shape) or 0 in taps or any(np.greater(taps, shape)):
        raise ValueError(f"A blur kernel of shape {taps} does not fit signals of shape {shape}.")


def _inverses(matrices: Array) -> Array:
    """Of positive definite matrices, by Gauss-Jordan elimination in place.

    On a CPU, two batched calls of `jnp.linalg.inv` at once can take every thread and wait for each other for ever.
    """
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)

    def eliminate(pivot: Array, matrix: Array) -> Array:
        unit = identity[pivot]
        row = matrix[pivot].at[pivot].set(1) / matrix[pivot, pivot]
        return matrix * jnp.outer(1 - unit, 1 - unit) - jnp.outer(matrix[:, pivot].at[pivot].set(-1), row)

    return jnp.vectorize(lambda one: lax.fori_loop(0, len(one), eliminate, one), signature="(k,k)->(k,k)")(matrices)


def _along_band(transform: Callable[..., Array], lines: Array) -> Array:
    """Transform all axes but the last."""
    for axis in range(lines.ndim - 1):
        lines = transform(lines, axis=axis)
    return lines
