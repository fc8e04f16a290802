"""A W for signals of one size, which can be scaled and asked about its structure. The solver works with these."""

import dataclasses
import math
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import Shape
from jax_blorc.numerics.batch import safe_norm
from jax_blorc.operators.regularizers.base import PROBES, Regularizer, responses_to_noise

Structure = Literal["dense", "diagonal", "sparse", "periodic"] | None


class LinearMap(Regularizer):
    structure: ClassVar[Structure] = None
    takes_pairs: ClassVar[bool] = False  # Whether its products take a compensated `Pair` too. It needs `summands`.

    def row_norms(self) -> Array:
        """Shaped like `squared_row_norms`, but without a square that could overflow."""
        responses = responses_to_noise(self).reshape(PROBES, -1)
        return safe_norm(responses.T).reshape(1, *self.output_shape) / math.sqrt(PROBES)

    def with_rows_scaled(self, factors: Array) -> "LinearMap":
        """`factors` is broadcast against the `row_norms`."""
        return RowScaled(self, jnp.broadcast_to(factors[0], self.output_shape))

    def with_columns_scaled(self, factors: Array) -> "LinearMap":
        """`factors` is shaped like x, and positive."""
        return ColumnScaled(self, factors)

    def row_means(self) -> "LinearMap | None":
        """If it has one float array, of the entries of its rows: the same with each replaced by its row's mean."""
        return None

    def ends(self) -> tuple[Array, Array] | None:
        """If each row is a multiple of the difference of two samples: their flat indices, shaped like the rows."""
        return None

    # On series, each row may touch only a few neighbours.

    @property
    def band_count(self) -> int | None:
        """If so, the most rows that start at one sample."""
        return None

    def band(self) -> Array:
        """The entries of those rows, as `numerics/banded.py` takes them."""
        raise TypeError(f"A {type(self).__name__} has no band.")

    def along_band(self, rows: Array) -> Array:
        """A batch of values for the rows as (batch, `band_count`, samples), with zero where there is no row."""
        raise TypeError(f"A {type(self).__name__} has no band.")

    # It may have more rows than the user's W. They get the weight 0.

    @property
    def valid_shape(self) -> Shape:
        """The leading corner of `output_shape` that the user sees."""
        return self.output_shape

    def row_mask(self) -> Array | None:
        """False at any rows within that corner where the user's Wx is zero, and this one's is not."""
        return None


def as_linear_map(W: Regularizer) -> LinearMap:
    return W if isinstance(W, LinearMap) else MatrixFree(W)


class Wrapper(LinearMap):
    """Has the shapes and the precision of its `W`."""

    W: Regularizer

    @property
    def any_precision(self) -> bool:  # type: ignore[override]
        return self.W.any_precision

    @property
    def shape(self) -> Shape:
        return tuple(self.W.shape)

    @property
    def output_shape(self) -> Shape:
        return tuple(self.W.output_shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MatrixFree(Wrapper):
    """A user's own W."""

    W: Regularizer

    def apply(self, x: Array) -> Array:
        return self.W.apply(x)

    def adjoint(self, u: Array) -> Array:
        return self.W.adjoint(u)

    def squared_row_norms(self) -> Array:
        norms = jnp.asarray(self.W.squared_row_norms())
        return jnp.expand_dims(norms, range(1 + len(self.output_shape) - norms.ndim))

    def row_norms(self) -> Array:
        is_estimated = type(self.W).squared_row_norms is Regularizer.squared_row_norms
        return super().row_norms() if is_estimated else jnp.sqrt(self.squared_row_norms())

    @property
    def summands(self) -> int | Array | None:
        return self.W.summands


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RowScaled(Wrapper):
    W: Regularizer
    factors: Array

    def apply(self, x: Array) -> Array:
        return self.scaled(self.W.apply(x))

    def adjoint(self, u: Array) -> Array:
        return self.W.adjoint(self.scaled(u))

    def scaled(self, rows: Array) -> Array:
        return jnp.broadcast_to(self.factors, rows.shape) * rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ColumnScaled(Wrapper):
    W: Regularizer
    factors: Array

    def apply(self, x: Array) -> Array:
        return self.W.apply(self.scaled(x))

    def adjoint(self, u: Array) -> Array:
        return self.scaled(self.W.adjoint(u))

    def scaled(self, x: Array) -> Array:
        return jnp.broadcast_to(self.factors, x.shape) * x
