"""Factorise diag(q) + WᵀΘW as UᵀDU without forming it, where Θ is a `stiffness` for each row of W.

Forming it would square the condition of W, which for differences of order p across L samples is Lᵖ. Instead each row
of √Θ·W is rotated into the factors, by Givens rotations without square roots (Gentleman, 1973). U has a unit diagonal.

The last axis of every array here counts independent systems, so that one vector instruction serves several.
"""

from typing import NamedTuple

from jax import Array


class Triangle(NamedTuple):
    """The rows of D and U that are still being changed."""

    pivots: list[Array]
    uppers: list[Array]  # Each row of U, to the right of its diagonal.


def rotate_in(triangle: Triangle, weighted_row: tuple[Array, Array]) -> tuple[Triangle, None]:
    """Add weight·row·rowᵀ, eliminating the row's entries from left to right. It has the form of a step of `scan`."""
    (row, weight), pivots, uppers = weighted_row, [], []
    for pivot, upper in zip(*triangle, strict=True):
        leading, row = row[0], row[1:]
        grown = pivot + weight * leading * leading
        inverse = 1 / grown
        kept, taken = pivot * inverse, weight * leading * inverse
        pivots.append(grown)
        uppers.append(kept[None] * upper + taken[None] * row)
        row, weight = row - leading[None] * upper, weight * kept
    return Triangle(pivots, uppers), None
