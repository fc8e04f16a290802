"""A `Band` that goes along each series a sample at a time. As one kernel, that is the fastest way on a CPU."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.givens import Triangle, rotate_in
from jax_blorc.numerics.loops import varying_like
from jax_blorc.solver.cpu import kernels
from jax_blorc.solver.cpu.kernels import one_kernel
from jax_blorc.solver.systems.banded import BandedSystem


class SerialBand(NamedTuple):
    inverses: Array  # 1/D: (samples, batch)
    upper: Array  # U to the right of its diagonal: (samples, taps − 1, batch)

    @classmethod
    def of(cls, filters: Array, diagonal: Array, stiffness: Array) -> "SerialBand":
        return cls(*_factorise(filters, diagonal, stiffness))

    def inverse_pivots(self) -> Array:
        return self.inverses.T

    def solve(self, rhs: Array) -> Array:
        return _substitute(self.inverses, self.upper, rhs)


class SerialSystem(BandedSystem):
    band = SerialBand


def banded_system() -> type[BandedSystem]:
    return SerialSystem if kernels.HAS_KERNELS else BandedSystem


@one_kernel
def _factorise(filters: Array, diagonal: Array, stiffness: Array) -> tuple[Array, Array]:
    diagonal, stiffness = diagonal.T, stiffness.T
    taps, batch = filters.shape[1], diagonal.shape[1]
    diagonal = jnp.pad(diagonal, ((0, taps - 1), (0, 0)), constant_values=1)

    def advance(window: Triangle, sample: tuple[Array, Array, Any]) -> tuple[Triangle, tuple[Array, Array]]:
        entering, weights, rows = sample
        rows = filters if rows is None else rows
        uppers = [jnp.pad(upper, ((0, 1), (0, 0))) for upper in window.uppers] + [
            jnp.zeros_like(weights, shape=(0, batch))
        ]
        (pivots, uppers), _ = lax.scan(
            rotate_in, Triangle([*window.pivots, entering], uppers), (rows[..., None], weights)
        )
        return Triangle(pivots[1:], uppers[1:]), (1 / pivots[0], uppers[0])

    uppers = [jnp.zeros_like(diagonal, shape=(length, batch)) for length in reversed(range(taps - 1))]
    first = varying_like(Triangle(list(diagonal[: taps - 1]), uppers), stiffness)
    changing = jnp.moveaxis(filters, 2, 0) if filters.ndim == 3 else None
    return lax.scan(advance, first, (diagonal[taps - 1 :], stiffness, changing))[1]


@one_kernel
def _substitute(inverse_pivots: Array, uppers: Array, rhs: Array) -> Array:
    # The carries are lists, since separate numbers stay in registers and an array does not.
    def forward(owed: list[Array], sample: tuple[Array, Array, Array]) -> tuple[list[Array], Array]:
        inverse_pivot, upper, value = sample
        first, *later = *owed, 0
        value -= first
        return [old + entry * value for old, entry in zip(later, upper, strict=True)], value * inverse_pivot

    def backward(later: list[Array], sample: tuple[Array, Array]) -> tuple[list[Array], Array]:
        upper, value = sample
        for lag in reversed(range(len(later))):  # The newest value last, so that the rest need not wait for it.
            value -= upper[lag] * later[lag]
        return [value, *later][:-1], value

    zeros = list(jnp.zeros_like(uppers[0]))
    _, halfway = lax.scan(forward, zeros, (inverse_pivots, uppers, rhs.T))
    return lax.scan(backward, zeros, (uppers, halfway), reverse=True)[1].T
