"""Anderson acceleration of depth two, signal by signal.

Once the signs settle, a block of ADMM iterations is an affine map with a few slow modes. The combination
of the last three outputs whose moves cancel best removes two of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import each, totals
from jax_blorc.numerics.hints import together

# Relative damping of the least-squares problem. It caps the coefficients when the moves are alike.
DAMPING = 1e-6


class History(NamedTuple):
    """The last two blocks, newest first, of which `depth` are usable."""

    moves: tuple[Array, Array]  # output − input
    jumps: tuple[Array, Array]  # next input − output
    depth: Array


def empty(move: Array) -> History:
    """No history. The first block, which only evaluates the start, will not count either."""
    zero = jnp.zeros_like(move)
    return History((zero, zero), (zero, zero), jnp.full_like(move, -1, jnp.int32, shape=len(move)))


def extrapolate(history: History, move: Array, metric: Array | None = None) -> tuple[Array, History]:
    """The jump to add to the output of the block that made `move`, and the new history.

    Moves are compared after a product with the `metric`.
    """
    first, second, last = move - history.moves[0], move - history.moves[1], move
    if metric is not None:
        first, second, last = metric * first, metric * second, metric * last
    one, two = history.depth >= 1, history.depth >= 2
    m11, m22, m12, b1, b2, moved = totals(
        first * first, second * second, first * second, first * last, second * last, last * last
    )
    # Scaled to order 1, since the determinant holds fourth powers of moves that tend to zero.
    unit = m11 + jnp.where(two, m22, 0) + moved + jnp.finfo(move.dtype).tiny
    m11, m22 = (value / unit * (1 + DAMPING) + DAMPING for value in (m11, jnp.where(two, m22, 0)))
    m12, b1, b2 = (jnp.where(used, value / unit, 0) for used, value in ((two, m12), (one, b1), (two, b2)))
    determinant = m11 * m22 - m12 * m12
    weight1, weight2 = together(((m22 * b1 - m12 * b2) / determinant, (m11 * b2 - m12 * b1) / determinant))

    back1 = move + history.jumps[0]  # This output minus the one before it.
    back2 = back1 + history.moves[0] + history.jumps[1]
    jump = -each(weight1, move) * back1 - each(weight2, move) * back2
    return jump, History((move, history.moves[0]), (jump, history.jumps[0]), history.depth + 1)
