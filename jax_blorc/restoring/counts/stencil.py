"""Differences on the grid.

It is read as one long line, whose plain slices a CPU vectorises. So a row ends beside the start of the next, which
does no harm in the middle of the margin.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import Shape
from jax_blorc.numerics.batch import summed
from jax_blorc.numerics.hints import stored


class Around(NamedTuple):
    """An array, and along each axis its neighbours. All are flat."""

    own: Array
    before: list[Array]
    after: list[Array]
    factors: Array  # On the squared differences along each axis.

    @classmethod
    def of(cls, values: Array, grid: Shape, slopes: Array) -> "Around":
        own, strides = kept(values.ravel()), [math.prod(grid[axis + 1 :]) for axis in range(len(grid))]
        shifted = _shifted(own, tuple(sign * stride for sign in (-1, 1) for stride in strides))
        return cls(own, shifted[: len(grid)], shifted[len(grid) :], slopes**2)

    def squared_slope(self) -> Array:
        return self.weighed([(after - self.own) ** 2 for after in self.after])

    def neighbours(self) -> Array:
        return self.weighed([before + after for before, after in zip(self.before, self.after, strict=True)])

    def laplacian(self) -> Array:
        return self.neighbours() - 2 * jnp.sum(self.factors) * self.own

    def weighed(self, along_axes: list[Array]) -> Array:
        return summed(factor * own for factor, own in zip(self.factors, along_axes, strict=True))


def sides_of(values: Array, grid: Shape, axis: int) -> list[Array]:
    """The neighbours before and after along one axis."""
    stride = math.prod(grid[axis + 1 :])
    return _shifted(kept(values), (-stride, stride))


@jax.custom_vjp
def kept(tree: Any) -> Any:
    """`stored`, and so is the cotangent."""
    return stored(tree)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _shifted(values: Array, steps: tuple[int, ...]) -> list[Array]:
    reach = max(map(abs, steps))
    line = stored(jnp.concatenate([values[-reach:], values, values[:reach]]))
    return [line[reach + step :][: len(values)] for step in steps]


def _shifted_back(steps: tuple[int, ...], _: None, cotangents: list[Array]) -> tuple[Array]:
    """For training. JAX would pad each cotangent, which a CPU does not vectorise."""
    return (summed(_shifted(stored(own), (-step,))[0] for own, step in zip(cotangents, steps, strict=True)),)


kept.defvjp(lambda tree: (stored(tree), None), lambda _, cotangent: (stored(cotangent),))
_shifted.defvjp(lambda values, steps: (_shifted(values, steps), None), _shifted_back)
