"""A complex signal as its real and imaginary parts, along an axis of length 2 before its own.

The solver works with real numbers alone. W acts on each part, and a complex A joins them.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.forward.derived import Derived
from jax_blorc.operators.forward.hooks import Curvature
from jax_blorc.operators.regularizers.linear_map import LinearMap, Structure


def split(values: Array, axis: int) -> Array:
    return jnp.stack([values.real, values.imag], axis)


def merged(parts: Array, axis: int) -> Array:
    return lax.complex(*jnp.unstack(parts, axis=axis))


def by_parts(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function` of real arrays, or of the real and then of the imaginary parts of complex ones."""
    if not any(map(jnp.iscomplexobj, arrays)):
        return function(*arrays)
    return merged(jax.vmap(function)(*(split(array, 0) for array in arrays)), 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OnParts(Derived):
    """`A` of a complex signal of `own_shape`, for real signals that hold its two parts."""

    A: ForwardModel
    own_shape: Shape = dataclasses.field(metadata={"static": True})
    is_real: bool = dataclasses.field(metadata={"static": True})  # Whether A is, and so takes one part at a time.

    complex_data, samplewise = True, False

    @property
    def shape(self) -> Shape:
        return (2, *self.own_shape)

    @property
    def isometric(self) -> bool:  # type: ignore[override]
        return self.A.isometric

    def apply(self, x: Array) -> Array:
        return self._product(self.A.apply, self._as_complex(x))

    def adjoint(self, y: Array) -> Array:
        return self._as_parts(self._product(self.A.adjoint, y))

    def normal(self, x: Array) -> Array:
        return self._as_parts(self._product(self.A.normal, self._as_complex(x)))

    def spectrum(self, shape: Shape) -> Array | None:
        return self.A.spectrum(self.own_shape) if self.is_real else None

    def _product(self, product: Callable[[Array], Array], values: Array) -> Array:
        return by_parts(product, values) if self.is_real else product(values)

    def field_of_view(self, shape: Shape) -> Array | bool:
        return jnp.broadcast_to(self.A.field_of_view(self.own_shape), (2, *self.own_shape)).reshape(shape)

    def nearest_spectrum(self, shape: Shape) -> Array | None:
        return self.A.nearest_spectrum(self.own_shape)

    def edge_factors(self, shape: Shape, inverse: Array) -> tuple[Array, ...]:
        return self.A.edge_factors(self.own_shape, inverse)

    def precondition(self, x: Array, inverse: Array, edges: tuple[Array, ...]) -> Array:
        return self.A.precondition(x, inverse, edges)

    def curvature(self, shape: Shape, like: Array) -> Curvature:
        return self.A.curvature(self.own_shape, like)

    def _as_complex(self, x: Array) -> Array:
        batch = x.shape[: x.ndim - len(self.shape)]
        return merged(x.reshape(*batch, 2, *self.own_shape), len(batch))

    def _as_parts(self, x: Array) -> Array:
        batch = x.shape[: x.ndim - len(self.own_shape)]
        return split(x, len(batch)).reshape(batch + self.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EachPart(LinearMap):
    """`W` on both parts."""

    W: Any

    @property
    def any_precision(self) -> bool:  # type: ignore[override]
        return self.W.any_precision

    @property
    def shape(self) -> Shape:
        return (2, *self.W.shape)

    @property
    def output_shape(self) -> Shape:
        return (2, *self.W.output_shape)

    @property
    def valid_shape(self) -> Shape:
        return (2, *self.W.valid_shape)

    def apply(self, x: Array) -> Array:
        rows = self.W.apply(x.reshape(-1, *self.W.shape))
        return rows.reshape(x.shape[: x.ndim - len(self.shape)] + self.output_shape)

    def adjoint(self, u: Array) -> Array:
        x = self.W.adjoint(u.reshape(-1, *self.W.output_shape))
        return x.reshape(u.shape[: u.ndim - len(self.output_shape)] + self.shape)

    def squared_row_norms(self) -> Array:
        return self.W.squared_row_norms()[:, None]

    def row_norms(self) -> Array:
        return self.W.row_norms()[:, None]

    def row_mask(self) -> Array | None:
        return None if (mask := self.W.row_mask()) is None else jnp.stack([mask, mask])

    @property
    def structure(self) -> Structure:  # type: ignore[override]
        return "dense" if self.W.structure == "diagonal" else self.W.structure

    @property
    def filters(self) -> Array:
        return self.W.filters

    def with_rows_scaled(self, factors: Array) -> "EachPart":
        return EachPart(self.W.with_rows_scaled(factors[:, 0]))

    def ends(self) -> tuple[Array, Array] | None:
        if (ends := self.W.ends()) is None:
            return None
        first, second = (jnp.stack([own, own + math.prod(self.W.shape)]) for own in ends)
        return first, second

    def row_means(self) -> "EachPart | None":
        return (means := self.W.row_means()) and EachPart(means)

    @property
    def summands(self) -> int | Array | None:
        return None if self.W.takes_pairs else self.W.summands


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SplitData:
    """An A with complex data, whose two parts lie along axis 1 of a real batch."""

    A: ForwardModel

    summands = None

    def apply(self, x: Array) -> Array:
        return split(self.A.apply(x), 1)

    def adjoint(self, y: Array) -> Array:
        return self.A.adjoint(merged(y, 1))


def with_real_data(A: ForwardModel) -> ForwardModel | SplitData:
    return SplitData(A) if A.complex_data else A
