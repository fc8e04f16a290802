"""The shifted solve for a periodic filter bank, by FFT."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape
from jax_blorc.numerics.batch import highest_of_all, multiply_spectrum, sums
from jax_blorc.numerics.hints import stored
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.systems.row_gram import FlatFilters
from jax_blorc.operators.systems.shifted import CG_REDUCTION, Factors, Rows, ShiftedSystem

# A preconditioner that fits A makes the residual a fair measure of the error.
FITTED_CG_REDUCTION = 0.4  # Fitted on inverse problems.
LEAST_SEEN = 1e-4  # Keeps ρ above zero where A sees none of the filters' frequencies.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SpectralSystem(ShiftedSystem):
    """`model` and `gram` are spectra, laid out as `rfftn` lays out frequencies."""

    bank: Array  # The filters of W.

    @classmethod
    def of_filters(cls, W: Rows, filters: Array, A: ForwardModel, like: Array) -> "SpectralSystem":
        spectrum, gram = A.spectrum(W.shape), gram_spectrum(filters, W.shape)
        if spectrum is None:
            (gain, typical, exact), nearest = A.curvature(W.shape, like), A.nearest_spectrum(W.shape)
            model = typical if nearest is None else jnp.maximum(nearest.astype(like.dtype) / gain, 0)
            return cls(W, A.shared_part(), gain, model, gram, exact, filters)
        spectrum = spectrum.astype(like.dtype)
        gain = jnp.where(highest_of_all(spectrum) > 0, highest_of_all(spectrum), 1)
        return cls(W, A.shared_part(), gain, spectrum / gain, gram, True, filters)

    @property
    def filters(self) -> Array:
        return self.bank

    @property
    def descends(self) -> bool:
        """Only filters of two taps a side can be as well conditioned as first differences."""
        count, *taps = self.bank.shape
        return self.A.isometric and 0 < count <= len(taps) + 1 and max(taps) <= 2 and not self.banded

    def row_gram(self) -> FlatFilters:
        return FlatFilters(self.bank, highest_of_all(self.gram), self.W.shape)

    @property
    def cg_reduction(self) -> float:
        return FITTED_CG_REDUCTION if jnp.ndim(self.model) else CG_REDUCTION

    def apply_gram(self, x: Array) -> Array:
        return multiply_spectrum(x, self.gram)

    def apply_inverse(self, factors: Factors, x: Array) -> Array:
        if not factors.edges:
            return multiply_spectrum(x, factors.inverse)
        return self.gain * self.A.precondition(x, factors.inverse / self.gain, factors.edges)

    def factorise(self, rho: Array) -> Factors:
        resolved = self.model + self.gram > 10 * jnp.finfo(self.gram.dtype).eps * (1 + highest_of_all(self.gram))
        inverse = 1 / jnp.where(resolved, self.model + rho * self.gram, jnp.inf)
        return Factors(rho, inverse, edges=self.A.edge_factors(self.W.shape, inverse / self.gain))

    def first_rho(self) -> Array | float:
        if not jnp.ndim(self.model):
            return super().first_rho()
        # The default suits a Q of about ½ at the frequencies that the filters see.
        seen, weight = sums(self.model * self.gram, self.gram)
        weight = jnp.where(weight > 0, weight, 1)
        return super().first_rho() * 2 * jnp.maximum(seen, LEAST_SEEN * weight) / weight

    def gram_bound(self, matrix: Array) -> Array:
        return highest_of_all(self.gram)


def gram_spectrum(filters: Array, shape: Shape) -> Array:
    """The eigenvalues of WᵀW: the spectrum of the filters' summed autocorrelation, which a shift does not change."""
    taps = filters.shape[1:]
    # With the filters along the last axis, XLA transposes nothing.
    bank, along = stored(lax.collapse(filters, 1).T).reshape(*taps, len(filters)), "XYZ"[: len(taps)]
    lags = lax.conv_general_dilated(
        bank[None],
        bank[..., None],
        window_strides=(1,) * len(taps),
        padding=[(tap - 1, tap - 1) for tap in taps],
        dimension_numbers=(f"N{along}C", f"{along}IO", f"N{along}C"),
        precision=lax.Precision.HIGHEST,
    )[0, ..., 0]
    # Lags that do not fit into the signal are transformed on a finer grid of frequencies.
    finer = [math.ceil(span / size) for span, size in zip(lags.shape, shape, strict=True)]
    spectrum = jnp.fft.rfftn(lags, [size * factor for size, factor in zip(shape, finer, strict=True)])
    spectrum = spectrum[tuple(slice(None, None, factor) for factor in finer)]
    return jnp.sqrt(spectrum.real**2 + spectrum.imag**2)
