"""Differences on the grid.

It is read as one long line, whose plain slices a CPU vectorises. So a row ends beside the start of the next, which
does no harm in the middle of the margin.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import summed
from jax_blorc.numerics.hints import stored


class Around(NamedTuple):
    """An array, and along each axis its neighbours. All are flat."""

    own: Array
    before: list[Array]
    after: list[Array]
    factors: Array  # On the squared differences along each axis.

    @classmethod
    def of(cls, values: Array, grid: tuple[int, ...], slopes: Array) -> "Around":
        strides = [math.prod(grid[axis + 1 :]) for axis in range(len(grid))]
        own, reach = stored(values.ravel()), strides[0]
        line = stored(jnp.concatenate([own[-reach:], own, own[:reach]]))
        before, after = ([line[reach + sign * step :][: len(own)] for step in strides] for sign in (-1, 1))
        return cls(own, before, after, slopes**2)

    def squared_slope(self) -> Array:
        return self.weighed([(after - self.own) ** 2 for after in self.after])

    def neighbours(self) -> Array:
        return self.weighed([before + after for before, after in zip(self.before, self.after, strict=True)])

    def laplacian(self) -> Array:
        return self.neighbours() - 2 * jnp.sum(self.factors) * self.own

    def weighed(self, along_axes: list[Array]) -> Array:
        return summed(factor * own for factor, own in zip(self.factors, along_axes, strict=True))
