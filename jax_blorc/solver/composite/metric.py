"""A periodic convolution M that is at least Σ ρKᵀK, where each K has unit rows. Without filters it is a number."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import each, highest, norm, ratio, signal_axes, summed, total, white_noise
from jax_blorc.numerics.loops import varying_like
from jax_blorc.operators.systems.spectral import gram_spectrum
from jax_blorc.solver.composite.blocks import Block

POWER_STEPS, POWER_MARGIN = 5, 1.03
FLOOR = 1e-6  # Of the largest eigenvalue. Below it lie the frequencies that no term sees.


class Inverted(NamedTuple):
    spectrum: Array  # Of M⁻¹, for each signal.
    leading: Array | None  # The direction along which M has least to spare, if that has to be searched for.


@dataclasses.dataclass(frozen=True)
class Metric:
    blocks: Sequence[Block]
    spectra: list[Array]  # For each block: (1 or signals, *frequencies), laid out as by `rfftn`, or broadcast so.
    rank: int  # How many axes are transformed.
    is_bound: bool  # Whether the spectra are known to be large enough.

    @classmethod
    def of(cls, blocks: Sequence[Block], penalties: int, shape: tuple[int, ...]) -> "Metric":
        """`blocks` begin with the data term and the `penalties`, and `shape` is that of one real x."""
        data, of_W, A = blocks[0], blocks[1 : 1 + penalties], blocks[0].K.operator
        has_filters = [block.K.operator.periodic_filters is not None for block in of_W]
        rank = len(shape) * any(has_filters)
        one = jnp.ones_like(data.row_norms, shape=(1,) * (1 + rank))

        def of_penalty(block: Block) -> Array:
            W, widest = block.K.operator, 1 if block.factors is None else each(highest(block.factors), one) ** 2
            if W.periodic_filters is None:
                return one * math.prod(W.output_shape) / math.prod(shape)
            norms = block.row_norms.reshape(-1, *block.row_norms.shape[-1 - rank :])[0]
            least = jnp.min(norms, axis=signal_axes(norms), keepdims=True)
            return widest * gram_spectrum(W.periodic_filters / least, shape)[None]

        of_A = A.nearest_spectrum(shape) if rank and not A.samplewise else None
        of_data = one if of_A is None else jnp.maximum(of_A.astype(one.dtype), 0)[None] / data.row_norms**2
        spectra = [of_data, *map(of_penalty, of_W), *[one] * (len(blocks) - 1 - penalties)]
        return cls(blocks, spectra, rank, all(has_filters) and A.is_below_spectrum)

    def blank(self, like: Array) -> Inverted:
        """For a loop, which fills it in."""
        frequencies = jnp.broadcast_shapes(*(own.shape[1:] for own in self.spectra))
        zeros = jnp.zeros_like(like, shape=(len(like), *frequencies))
        if self.is_bound:
            return Inverted(zeros, None)
        return Inverted(zeros, white_noise((1, *like.shape[1:]), like.dtype) + jnp.zeros_like(like))

    def inverted(self, rhos: Array, last: Inverted) -> Inverted:
        spectrum = summed(each(rho, own) * own for rho, own in zip(rhos.T, self.spectra, strict=True))
        inverse = 1 / jnp.maximum(spectrum, FLOOR * each(highest(spectrum), spectrum))
        return Inverted(inverse, None) if last.leading is None else self._enlarged(rhos, inverse, last.leading)

    def solve(self, inverted: Inverted, force: Array) -> Array:
        inverse = jnp.expand_dims(inverted.spectrum, range(1, force.ndim - self.rank))
        if not self.rank:
            return inverse * force
        transformed = jnp.fft.rfftn(force, axes=range(-self.rank, 0))
        product = lax.complex(inverse * transformed.real, inverse * transformed.imag)
        return jnp.fft.irfftn(product, force.shape[-self.rank :], range(-self.rank, 0))

    def response_norms(self, x: Array) -> Array:
        """About ‖Kx‖, as (signals, blocks)."""
        if not self.rank:
            return jnp.stack([norm(x) * jnp.sqrt(own) for own in self.spectra], axis=1)
        power = jnp.abs(jnp.fft.rfftn(x, axes=range(-self.rank, 0))) ** 2
        power = jnp.sum(power, axis=tuple(range(1, x.ndim - self.rank)))
        means = [ratio(total(own * power), total(power)) for own in self.spectra]
        return norm(x)[:, None] * jnp.sqrt(jnp.stack(means, axis=1))

    def _enlarged(self, rhos: Array, inverse: Array, leading: Array) -> Inverted:
        """By the largest eigenvalue of M⁻¹ΣρKᵀK, from the power method."""

        def improved(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x = ratio(state[0], each(norm(state[0]), state[0]))
            each_block = zip(self.blocks, rhos.T, strict=True)
            force = summed(each(rho, x) * b.adjoint(b.apply(x) / b.row_norms**2) for b, rho in each_block)
            image = self.solve(Inverted(inverse, None), force)
            return image, ratio(total(image * force), total(x * force))

        leading, factor = lax.fori_loop(0, POWER_STEPS, improved, varying_like((leading, rhos[:, 0]), leading))
        return Inverted(inverse / each(jnp.maximum(POWER_MARGIN * factor, 1), inverse), leading)
