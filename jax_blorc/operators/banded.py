"""Solve with diag(q) + WᵀΘW in linear time, where W is a bank of filters on series and Θ a weight on each row.

The matrix is never formed: that would square the condition of W, which for differences of order p across
L samples is Lᵖ. Instead each row of √Θ·W is rotated into the factors of UᵀDU, by Givens rotations without
square roots (Gentleman, 1973). U has a unit diagonal, and a band as wide as one filter.

The loops run along the samples with the batch last, so that one vector instruction serves several series.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import each, highest, varying_like
from jax_blorc.operators.cpu import one_kernel

STIFFEST = 1e27  # The limit on Θ in float64. Beyond it Θ·eps² comes near 1, and refinement no longer shrinks an error.
NULL_PIVOT = 1e-18


class Band(NamedTuple):
    inverse_pivots: Array  # 1/D: (samples, batch)
    upper: Array  # U to the right of its diagonal: (samples, taps − 1, batch)
    diagonal: Array  # q as it was factorised: (batch, samples)

    @classmethod
    def of(cls, filters: Array, diagonal: Array, stiffness: Array) -> "Band":
        """q is (batch, samples). Θ is (batch, filters, samples), and zero where a filter passes the end.

        Where q is too small beside Θ it is raised, so the factors serve to refine a solution.
        """
        diagonal = jnp.maximum(diagonal, each(jnp.maximum(highest(stiffness), 1), diagonal) / (10 * STIFFEST))
        inverse_pivots, upper = _factorise(filters, diagonal, stiffness)
        return cls(inverse_pivots, upper, diagonal)

    def undetermined(self) -> Array:
        """One sample for each null vector, if q and Θ were at most about 1."""
        return self.inverse_pivots.T > 1 / NULL_PIVOT

    def solve(self, rhs: Array) -> Array:
        return _substitute(self.inverse_pivots, self.upper, rhs)


# The rows of D and U that the filters still reach. Row j of U is stored up to the window's end.
Window = tuple[list[Array], list[Array]]


def _rotate_in(window: Window, weighted_row: tuple[Array, Array]) -> tuple[Window, None]:
    """Add weight·row·rowᵀ, eliminating the row's entries from left to right."""
    row, weight = weighted_row
    row, pivots, uppers = row[:, None], [], []
    for pivot, upper in zip(*window, strict=True):
        leading, row = row[0], row[1:]
        grown = pivot + weight * leading * leading
        inverse = 1 / grown
        kept, taken = pivot * inverse, weight * leading * inverse
        pivots.append(grown)
        uppers.append(kept[None] * upper + taken[None] * row)
        row, weight = row - leading[None] * upper, weight * kept
    return (pivots, uppers), None


@one_kernel
def _factorise(filters: Array, diagonal: Array, stiffness: Array) -> tuple[Array, Array]:
    diagonal, stiffness = diagonal.T, stiffness.T
    taps, batch = filters.shape[1], diagonal.shape[1]
    diagonal = jnp.pad(diagonal, ((0, taps - 1), (0, 0)), constant_values=1)

    def advance(window: Window, sample: tuple[Array, Array]) -> tuple[Window, tuple[Array, Array]]:
        entering, weights = sample
        uppers = [jnp.pad(upper, ((0, 1), (0, 0))) for upper in window[1]] + [jnp.zeros_like(weights, shape=(0, batch))]
        (pivots, uppers), _ = lax.scan(_rotate_in, ([*window[0], entering], uppers), (filters, weights))
        return (pivots[1:], uppers[1:]), (1 / pivots[0], uppers[0])

    uppers = [jnp.zeros_like(diagonal, shape=(length, batch)) for length in reversed(range(taps - 1))]
    first = varying_like((list(diagonal[: taps - 1]), uppers), stiffness)
    return lax.scan(advance, first, (diagonal[taps - 1 :], stiffness))[1]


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
