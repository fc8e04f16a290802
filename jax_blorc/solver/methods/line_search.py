"""How far to go along a direction, for a batch of convex functions."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import anywhere, choose, ratio
from jax_blorc.numerics.loops import repeat_while

FLAT_ENOUGH = 0.1  # Of the slope at the start.
MOST_TRIALS = 40


class Bracket(NamedTuple):
    length: Array
    low: Array
    high: Array
    waiting: Array
    trials: Array


def step_length(derivatives: Callable[[Array], tuple[Array, Array]], first_slope: Array) -> Array:
    """1, or the length below it at which the slope is near zero. `derivatives` gives the slope and the curvature."""

    def tried(old: Bracket) -> Bracket:
        slope, curvature = derivatives(old.length)
        falls = slope <= 0
        low, high = jnp.where(falls, old.length, old.low), jnp.where(falls, old.high, old.length)
        done = (jnp.abs(slope) <= -FLAT_ENOUGH * first_slope) | (high - low <= 1e-6 * high)
        newton = old.length - ratio(slope, curvature)
        # The root may lie many decades below 1.
        middle = jnp.where(low > 0, jnp.sqrt(low * high), high / 8)
        length = jnp.where((low < newton) & (newton < high), newton, middle)
        waiting = old.waiting & ~done
        length, low, high = choose(waiting, (length, low, high), (old.length, old.low, old.high))
        return Bracket(length, low, high, waiting, old.trials + 1)

    one = jnp.ones_like(first_slope)
    first = Bracket(one, 0 * one, one, first_slope < 0, jnp.int32(0))
    end = repeat_while(lambda state: anywhere(state.waiting) & (state.trials < MOST_TRIALS), tried, first, one)
    return jnp.where(end.waiting, end.low, end.length)
