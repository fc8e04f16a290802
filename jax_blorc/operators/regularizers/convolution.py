"""Filter banks: the public `Convolution`, and its periodic extension for the solver."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape, as_floats
from jax_blorc.numerics.batch import each, matmul, multiply_spectrum, ratio, safe_norm, signal_axes, total, transposed
from jax_blorc.operators.banded import Band
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.regularizers.base import Regularizer, Update
from jax_blorc.operators.regularizers.shifts import rolled_sum, windows
from jax_blorc.operators.strips import strip_height, sweep_in_strips
from jax_blorc.operators.systems.shifted import CG_REDUCTION, FITTED_CG_REDUCTION, Factors, ShiftedSystem

FEW_TAPS = 16  # In a whole bank. Up to this many, a sum of shifted copies beats a matrix product.
LEAST_SEEN = 1e-4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Convolution(Regularizer):
    """A bank of filters, used wherever a matrix W is.

    `filters` has shape (count, *taps) with 1, 2 or 3 tap axes. The operator is a cross-correlation with
    one row per filter and per position at which the filter lies wholly inside the signal.
    """

    filters: Array

    @classmethod
    def from_stored(cls, arrays: Mapping[str, Any]) -> "Convolution | None":
        return cls(arrays["filters"]).checked() if "filters" in arrays else None

    def stored(self) -> dict[str, Any]:
        return {"filters": self.filters}

    @property
    def filter_shape(self) -> Shape:
        return np.shape(self.filters)[1:]

    @property
    def channel_count(self) -> int:
        return len(self.filters)

    def described(self) -> str:
        return f"filters of shape {self.filters.shape}"

    def checked(self) -> "Convolution":
        filters = as_floats("filters", self.filters)
        if not 2 <= filters.ndim <= 4 or 0 in filters.shape[1:]:
            raise ValueError(
                f"Convolution needs filters of shape (count, *taps) with 1, 2 or 3 non-empty tap axes, "
                f"but got {filters.shape}. For one filter, pass filter[None]."
            )
        return Convolution(filters)

    def fitted(self, shape: Shape) -> "Periodic":
        return Periodic(self.filters, shape)

    def apply(self, x: Array) -> Array:
        """Wx: from (..., *shape) to (..., count, *(shape − taps + 1))."""
        filters, x = self.checked().filters, jnp.asarray(x)
        axes = filters.ndim - 1
        if x.ndim < axes:
            raise ValueError(f"Filters of shape {filters.shape} need {axes} signal axes, but x is {x.shape}.")
        batch, shape = x.shape[:-axes], x.shape[-axes:]
        rows = Periodic(filters, shape).valid_shape
        if 0 in rows:
            return jnp.zeros(batch + rows, jnp.result_type(x, filters))
        return correlate(filters, x.reshape(math.prod(batch), *shape)).reshape(batch + rows)

    def adjoint(self, u: Array) -> Array:
        """Wᵀu: from (..., count, *positions) to (..., *(positions + taps − 1))."""
        taps = self.filter_shape
        shape = tuple(size + tap - 1 for size, tap in zip(u.shape[-len(taps) :], taps, strict=True))
        return transposed(self.apply, u, len(taps) + 1, shape)

    def normalised(self) -> tuple["Convolution", Array]:
        norms = each(safe_norm(self.filters), self.filters)
        return Convolution(ratio(self.filters, norms)), norms[None]

    def kernels(self) -> np.ndarray:
        return np.asarray(self.filters)

    def at_rows(self, values: Array) -> Array:
        """The value at each filter position's centre."""
        sides = zip(self.filter_shape, values.shape[1:], strict=True)
        return values[(slice(None), None, *(slice((tap - 1) // 2, size - tap // 2) for tap, size in sides))]

    def map_filters(self, function: Callable[[Array], Array]) -> "Convolution":
        return Convolution(function(self.filters))


def _windows(taps: Sequence[int], shape: Shape) -> Iterator[tuple[Shape, tuple[slice, ...]]]:
    """Each tap, and the part of a signal that it slides over."""
    for tap in np.ndindex(*taps):
        yield tap, tuple(slice(i, i + size - t + 1) for i, size, t in zip(tap, shape, taps, strict=True))


def _sum(terms: Iterator[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def correlate(filters: Array, x: Array) -> Array:
    """Valid cross-correlation of a batch, as shifted copies and one matrix product.

    On a CPU this and its transpose are several times faster than `lax.conv`, whose transposed
    many-to-one-channel case has no fast kernel.
    """
    taps = filters.shape[1:]
    if filters.size <= FEW_TAPS:
        return _sum(each(filters[:, *tap], x)[None] * x[:, None, *part] for tap, part in _windows(taps, x.shape[1:]))
    shifted = x[:, None]
    for axis in reversed(range(len(taps))):
        size = x.shape[axis + 1] - taps[axis] + 1
        copies = [lax.slice_in_dim(shifted, i, i + size, axis=axis + 2) for i in range(taps[axis])]
        shifted = jnp.concatenate(copies, axis=1)
    return _times_bank(lax.collapse(filters, 1), shifted)


def _times_bank(bank: Array, copies: Array) -> Array:
    """A product along the channel axis of a batch."""
    product = matmul(jnp.broadcast_to(bank, (len(copies), *bank.shape)), lax.collapse(copies, 2))
    return product.reshape(len(copies), len(bank), *copies.shape[2:])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Periodic(Regularizer):
    """A filter bank that wraps round the edges, so that the FFT diagonalises WᵀW.

    The solver gives the wrapped rows a weight of zero, which leaves the "valid" problem.
    """

    filters: Array
    shape: Shape = dataclasses.field(metadata={"static": True})

    any_precision = True

    @property
    def output_shape(self) -> Shape:
        return (len(self.filters), *self.shape)

    @property
    def valid_shape(self) -> Shape:
        count, *taps = self.filters.shape
        return (count, *(max(size - tap + 1, 0) for size, tap in zip(self.shape, taps, strict=True)))

    def apply(self, x: Array) -> Array:
        margins = [(0, 0)] + [(0, tap - 1) for tap in self.filters.shape[1:]]
        wrapped = jnp.pad(x, margins, mode="wrap")
        if self.filters.size <= FEW_TAPS:
            return correlate(self.filters, wrapped)
        corners = list(np.ndindex(*self.filters.shape[1:]))
        return _times_bank(lax.collapse(self.filters, 1), windows(wrapped, corners, self.shape))

    def adjoint(self, u: Array) -> Array:
        count, *taps = self.filters.shape
        if not 0 < self.filters.size <= FEW_TAPS:
            return rolled_sum(_times_bank(lax.collapse(self.filters, 1).T, u), taps)
        u = jnp.pad(u, [(0, 0), (0, 0)] + [(tap - 1, 0) for tap in taps], mode="wrap")
        flipped = jnp.flip(self.filters, signal_axes(self.filters))
        parts = list(_windows(taps, u.shape[2:]))
        return _sum(flipped[k, *tap] * u[:, k, *part] for k in range(count) for tap, part in parts)

    @property
    def has_strips(self) -> bool:
        return self.filters.size > FEW_TAPS and strip_height(self.filters, self.shape) > 0

    def sweep(self, x: Array, update: Update, state: Any) -> tuple[Any, Array]:
        whole = functools.partial(super().sweep, x, update, state)
        if not (self.has_strips and len(x)):
            return whole()
        return lax.platform_dependent(cpu=lambda: sweep_in_strips(self.filters, x, update, state), default=whole)

    def squared_row_norms(self) -> Array:
        return each(total(self.filters**2), self.filters)[None]

    def normalised(self) -> tuple["Periodic", Array]:
        bank, norms = Convolution(self.filters).normalised()
        if self.filters.dtype != jnp.float64:
            return bank.fitted(self.shape), norms
        # A short factor scales short taps exactly, so that differences still cancel a polynomial exactly.
        factors = lax.reduce_precision(ratio(1.0, norms), exponent_bits=11, mantissa_bits=28)
        return Periodic(factors[0] * self.filters, self.shape), ratio(1.0, factors)

    def shifted_system(self, A: ForwardModel, like: Array) -> "SpectralSystem":
        spectrum = A.spectrum(self.shape)
        if spectrum is None:
            (gain, typical, exact), nearest = A.curvature(self.shape, like), A.nearest_spectrum(self.shape)
            model = typical if nearest is None else jnp.maximum(nearest.astype(like.dtype) / gain, 0)
            return SpectralSystem(self, A.shared_part(), gain, model, self._gram(), exact)
        spectrum = spectrum.astype(like.dtype)
        gain = jnp.where(spectrum.max() > 0, spectrum.max(), 1)
        return SpectralSystem(self, A.shared_part(), gain, spectrum / gain, self._gram(), exact=True)

    def _gram(self) -> Array:
        """The eigenvalues of WᵀW, laid out as `rfftn` lays out frequencies."""
        # The impulse response spans 2·taps − 1 lags: find it on that small grid, then wrap it on the signal's.
        taps = self.filters.shape[1:]
        span = [2 * tap - 1 for tap in taps]
        spectra = jnp.fft.rfftn(self.filters, span, signal_axes(self.filters))
        response = jnp.fft.irfftn(jnp.sum(jnp.abs(spectra) ** 2, axis=0), span)
        lags = [np.fft.ifftshift(np.arange(1 - t, t)) % n for n, t in zip(self.shape, taps, strict=True)]
        wrapped = jnp.zeros_like(response, shape=self.shape).at[np.ix_(*lags)].add(response)
        return jnp.maximum(jnp.fft.rfftn(wrapped).real, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SpectralSystem(ShiftedSystem):
    """The shifted solve by FFT."""

    W: Periodic

    @property
    def group(self) -> int | None:
        return 1 if self.W.has_strips else None

    @property
    def banded(self) -> bool:
        return len(self.W.shape) == 1 and (self.A.isometric or self.A.samplewise)

    @property
    def cg_reduction(self) -> float:
        return FITTED_CG_REDUCTION if jnp.ndim(self.model) else CG_REDUCTION

    def factorise_band(self, diagonal: Array, stiffness: Array) -> Band:
        return Band.of(self.W.filters, diagonal, stiffness)

    def apply_gram(self, x: Array) -> Array:
        return multiply_spectrum(x, self.gram)

    def apply_inverse(self, factors: Factors, x: Array) -> Array:
        if not factors.edges:
            return multiply_spectrum(x, factors.inverse)
        return self.gain * self.A.precondition(x, factors.inverse / self.gain, factors.edges)

    def factorise(self, rho: Array) -> Factors:
        resolved = self.model + self.gram > 10 * jnp.finfo(self.gram.dtype).eps * (1 + self.gram.max())
        inverse = ratio(1.0, jnp.where(resolved, self.model + rho * self.gram, 0))
        return Factors(rho, inverse, edges=self.A.edge_factors(self.W.shape, inverse / self.gain))

    def first_rho(self) -> Array | float:
        if not jnp.ndim(self.model):
            return super().first_rho()
        # `FIRST_RHO` suits a Q of about ½ at the frequencies that the filters see.
        seen = ratio(jnp.sum(self.model * self.gram), jnp.sum(self.gram))
        return super().first_rho() * 2 * jnp.maximum(seen, LEAST_SEEN)

    def gram_bound(self, matrix: Array) -> Array:
        return jnp.max(self.gram)
