"""Free samples at each end of a short series.

A filter has a row only where it lies wholly inside x, so the ends of x are penalised less than its middle. With margins
that A does not see, every filter passes over every measured sample.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import Shape
from jax_blorc.numerics.batch import zero_padded
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.forward.derived import Derived
from jax_blorc.operators.forward.hooks import Curvature

LONGEST = 64  # In margins. The ends of a longer series count for too little to give up A's preconditioner.


def free_margin(shape: Shape, filter_shape: Shape) -> int:
    """The margin that signals of this shape get."""
    margin = filter_shape[0] - 1 if len(filter_shape) == 1 else 0
    return margin if shape[0] <= LONGEST * margin else 0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithMargins(Derived):
    """`A` of a series without its first and last `margin` samples."""

    A: ForwardModel
    margin: int = dataclasses.field(metadata={"static": True})

    def apply(self, x: Array) -> Array:
        return self.A.apply(x[..., self.margin : -self.margin])

    def adjoint(self, y: Array) -> Array:
        return zero_padded(self.A.adjoint(y), [(self.margin, self.margin)])

    def shapes(self, data: Shape, rank: int, dtype: Any) -> tuple[Shape, Shape]:
        measured, (size,) = self.A.shapes(data, rank, dtype)
        return measured, (size + 2 * self.margin,)

    def field_of_view(self, shape: Shape) -> Array | bool:
        return jnp.pad(jnp.broadcast_to(self.A.field_of_view(self._inner(shape)), self._inner(shape)), self.margin)

    def curvature(self, shape: Shape, like: Array) -> Curvature:
        return self.A.curvature(self._inner(shape), like)._replace(exact=False)

    def _inner(self, shape: Shape) -> Shape:
        return (shape[0] - 2 * self.margin,)
