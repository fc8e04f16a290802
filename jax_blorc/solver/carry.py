"""Carry a solve, and the solve behind its derivative, from one step of training to the next.

The second of these exists only in the backward pass, and nothing but a cotangent can leave that. So the rule in
`derivative.py` returns both solutions as the cotangent of the `Carry` from which they started.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import each, everywhere
from jax_blorc.numerics.layout import Layout
from jax_blorc.solver.objective import Objective
from jax_blorc.solver.options import WarmStart, out_of_reach


class Carry(NamedTuple):
    """A `warm_start` from `carry_for`. In reverse mode, its gradient is the `Carry` for the next step.

    Each field has the batch axes of y, and one more. Zeros make a signal start cold.
    """

    forward: Array  # x and the dual of every term,
    backward: Array  # and the same of the derivative's system.


def _layout(objective: Objective) -> Layout:
    """x, and then each block's dual."""
    first = objective.penalties.start
    duals = *[objective.data_shape] * first, *(tuple(own.K.output_shape) for own in objective.blocks[first:])
    return Layout((objective.shape, *duals))


def size_for(objective: Objective) -> int:
    return sum(_layout(objective).sizes)


def packed(x: Array, duals: Sequence[Array]) -> Array:
    numbers = Layout(tuple(array.shape[1:] for array in (x, *duals))).join((x, *duals))
    return jnp.where(each(everywhere(jnp.isfinite(numbers)), numbers), numbers, 0)


def unpacked(numbers: Array, objective: Objective) -> WarmStart:
    if numbers.shape[1] != size_for(objective):
        raise ValueError(
            "This Carry was made for another problem. Give carry_for the same W, y, A, bounds, datafit and options."
        )
    x, *duals = _layout(objective).split(numbers)
    return WarmStart(jnp.where(each(everywhere(numbers == 0), x), out_of_reach(x.dtype), x), tuple(duals))  # type: ignore[arg-type]
