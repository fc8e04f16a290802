"""Conjugate gradients for a batch.

`jax.scipy.sparse.linalg.cg` would treat the batch as one vector, and does not say whether it converged.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import anywhere, each, ratio, totals
from jax_blorc.numerics.loops import iterate


class Solved(NamedTuple):
    x: Array
    residual_norm: Array
    steps: Array


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    energy: Array  # The residual times its preconditioned self.
    squared_norm: Array
    steps: Array


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    rhs: Array,
    goal: Array,
    max_steps: Array | int,
) -> Solved:
    """Solve from zero until each signal's residual is within its `goal`."""

    def restart(x: Array, residual: Array, steps: Array) -> _Iterate:
        direction = precondition(residual)
        energy, squared_norm = totals(residual * direction, residual * residual)
        return _Iterate(x, residual, direction, energy, squared_norm, steps)

    def waiting(state: _Iterate) -> Array:
        return state.squared_norm > goal**2

    def step(old: _Iterate) -> _Iterate:
        image = multiply(old.direction)
        (curvature,) = totals(old.direction * image)
        # A singular system leaves rounding in its null space, along which the steps would grow without limit.
        curved = curvature > math.sqrt(jnp.finfo(rhs.dtype).eps) / 100 * old.energy
        length = each(jnp.where(waiting(old) & curved, ratio(old.energy, curvature), 0), image)
        new = restart(old.x + length * old.direction, old.residual - length * image, old.steps + 1)
        momentum = jnp.where(waiting(new), ratio(new.energy, old.energy), 0)
        return new._replace(direction=new.direction + each(momentum, image) * old.direction)

    start = restart(jnp.zeros_like(rhs), rhs, jnp.int32(0))
    end = iterate(lambda state: (state.steps < max_steps) & anywhere(waiting(state)), step, start, rhs)
    return Solved(end.x, jnp.sqrt(end.squared_norm), end.steps)
