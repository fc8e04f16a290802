"""ADMM's system for periodic filters, by FFT. The Gram matrices are spectra, laid out as by `rfftn`."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape
from jax_blorc.numerics.batch import highest_of_all, multiply_spectrum, summed, sums
from jax_blorc.numerics.hints import stored
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.solver.stack import Stack
from jax_blorc.solver.systems.shifted import CG_REDUCTION, Factors, ShiftedSystem, has_factors

# A preconditioner that fits A makes the residual a fair measure of the error.
FITTED_CG_REDUCTION = 0.4  # Fitted on inverse problems.
LEAST_SEEN = 1e-4  # Keeps ρ above zero where A sees none of the filters' frequencies.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SpectralSystem(ShiftedSystem):
    @classmethod
    def gain_of(cls, A: ForwardModel, shape: Shape, like: Array) -> Array:
        if (spectrum := A.spectrum(shape)) is None:
            return super().gain_of(A, shape, like)
        largest = highest_of_all(spectrum.astype(like.dtype))
        return like + jnp.where(largest > 0, largest, 1)

    @classmethod
    def of(cls, K: Stack) -> "SpectralSystem":
        A, like, shape = K.A, jnp.zeros_like(K.gain), _transformed_shape(K)
        grams = tuple(like + 1 if own.structure == "diagonal" else gram_spectrum(own.filters, shape) for own in K.maps)
        spectrum, is_exact = A.spectrum(K.shape), True
        if spectrum is None:
            (_, typical, is_exact), spectrum = A.curvature(K.shape, like), A.nearest_spectrum(K.shape)
        data_gram = like + typical if spectrum is None else jnp.maximum(spectrum.astype(like.dtype) / K.gain, 0)
        return cls(K, data_gram, grams, is_exact and not has_factors(K))

    @property
    def cg_reduction(self) -> float:
        return FITTED_CG_REDUCTION if self.data_gram.ndim else CG_REDUCTION

    def apply_penalties(self, rho: Array, x: Array) -> Array:
        return super().apply_penalties(rho, x) if has_factors(self.K) else multiply_spectrum(x, self.penalty_gram(rho))

    def factorise(self, theta: Array) -> Factors:
        gram = summed(self.grams)
        resolved = self.data_gram + gram > 10 * jnp.finfo(gram.dtype).eps * (1 + highest_of_all(gram))
        inverse = 1 / jnp.where(resolved, self.matrix(theta), jnp.inf)
        return Factors(theta, inverse, edges=self.K.A.edge_factors(self.K.shape, inverse * self._on_data(theta)))

    def solve(self, factors: Factors, rhs: Array) -> Array:
        if not factors.edges:
            return multiply_spectrum(rhs, factors.inverse)
        on_data = self._on_data(factors.rho)
        return self.K.A.precondition(rhs, factors.inverse * on_data, factors.edges) / on_data

    def rho_for_square_W(self) -> Array | float:
        if not self.data_gram.ndim:
            return super().rho_for_square_W()
        # The default suits a Q of about ½ at the frequencies that the filters see.
        gram = summed(self.grams[: len(self.K.penalty_maps)])
        seen, weight = sums(self.data_gram * gram, gram)
        weight = jnp.where(weight > 0, weight, 1)
        return super().rho_for_square_W() * 2 * jnp.maximum(seen, LEAST_SEEN * weight) / weight

    def _on_data(self, rho: Array) -> Array:
        """The factor on AᵀA."""
        return self.weights(rho)[0] / self.K.gain


def _transformed_shape(K: Stack) -> Shape:
    """Without the axis of a complex signal's two parts."""
    return K.shape[1 - K.maps[0].filters.ndim :]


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
