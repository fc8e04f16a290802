"""Filter banks: the public `Convolution`, and its periodic extension for the solver."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.operators.batch import each, matmul, ratio, safe_norm, signal_axes, total


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Convolution:
    """A bank of filters, used wherever a matrix W is.

    `filters` has shape (count, *taps) with 1, 2 or 3 tap axes. The operator is a cross-correlation with
    one row per filter and per position at which the filter lies wholly inside the signal.
    """

    filters: Array

    def apply(self, x: Array) -> Array:
        """Wx: from (..., *shape) to (..., count, *(shape − taps + 1))."""
        filters, x = checked_filters(self), jnp.asarray(x)
        axes = filters.ndim - 1
        if x.ndim < axes:
            raise ValueError(f"Filters of shape {filters.shape} need {axes} signal axes, but x is {x.shape}.")
        batch, shape = x.shape[:-axes], x.shape[-axes:]
        rows = Periodic(filters, shape).valid_rows
        if 0 in rows:
            return jnp.zeros(batch + rows, jnp.result_type(x, filters))
        return correlate(filters, x.reshape(math.prod(batch), *shape)).reshape(batch + rows)


def checked_filters(bank: Convolution) -> Array:
    filters = jnp.asarray(bank.filters)
    if not 2 <= filters.ndim <= 4 or 0 in filters.shape[1:]:
        raise ValueError(
            f"Convolution needs filters of shape (count, *taps) with 1, 2 or 3 non-empty tap axes, "
            f"but got {filters.shape}. For one filter, pass filter[None]."
        )
    return filters


def correlate(filters: Array, x: Array) -> Array:
    """Valid cross-correlation of a batch, as shifted copies and one matrix product.

    On a CPU this and its transpose are several times faster than `lax.conv`, whose transposed
    many-to-one-channel case has no fast kernel.
    """
    count, *taps = filters.shape
    shifted = x[:, None]
    for axis in reversed(range(len(taps))):
        size = x.shape[axis + 1] - taps[axis] + 1
        copies = [lax.slice_in_dim(shifted, i, i + size, axis=axis + 2) for i in range(taps[axis])]
        shifted = jnp.concatenate(copies, axis=1)
    batch, width, *positions = shifted.shape
    bank = jnp.broadcast_to(filters.reshape(1, count, width), (batch, count, width))
    return matmul(bank, shifted.reshape(batch, width, math.prod(positions))).reshape(batch, count, *positions)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Periodic:
    """A filter bank that wraps round the edges, so that the FFT diagonalises WᵀW.

    The solver gives the wrapped rows a weight of zero, which leaves the "valid" problem.
    The members mirror those of `Dense`.
    """

    filters: Array
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @property
    def rows(self) -> tuple[int, ...]:
        return (len(self.filters), *self.shape)

    @property
    def valid_rows(self) -> tuple[int, ...]:
        count, *taps = self.filters.shape
        return (count, *(max(size - tap + 1, 0) for size, tap in zip(self.shape, taps, strict=True)))

    def apply(self, x: Array) -> Array:
        margins = [(0, 0)] + [(0, tap - 1) for tap in self.filters.shape[1:]]
        return correlate(self.filters, jnp.pad(x, margins, mode="wrap"))

    def adjoint(self, u: Array) -> Array:
        return jax.linear_transpose(self.apply, jnp.zeros_like(u, shape=(len(u), *self.shape)))(u)[0]

    def squared_row_norms(self) -> Array:
        return each(total(self.filters**2), self.filters)[None]

    def normalised(self) -> tuple["Periodic", Array]:
        norms = each(safe_norm(self.filters), self.filters)
        return Periodic(ratio(self.filters, norms), self.shape), norms[None]

    def gram(self) -> Array:
        """The eigenvalues of WᵀW, laid out as `rfftn` lays out frequencies."""
        # The impulse response spans 2·taps − 1 lags: find it on that small grid, then wrap it on the signal's.
        taps = self.filters.shape[1:]
        span = [2 * tap - 1 for tap in taps]
        spectra = jnp.fft.rfftn(self.filters, span, signal_axes(self.filters))
        response = jnp.fft.irfftn(jnp.sum(jnp.abs(spectra) ** 2, axis=0), span)
        lags = [np.fft.ifftshift(np.arange(1 - t, t)) % n for n, t in zip(self.shape, taps, strict=True)]
        wrapped = jnp.zeros_like(response, shape=self.shape).at[np.ix_(*lags)].add(response)
        return jnp.maximum(jnp.fft.rfftn(wrapped).real, 0)
