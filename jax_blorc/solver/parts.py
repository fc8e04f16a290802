"""The user's W, taken apart into the summands of the penalty. Each has a linear map for signals of one size."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape, opaque
from jax_blorc.numerics.batch import each, highest, matmul, ratio, signal_axes, summed
from jax_blorc.operators.combined import Grouped, Penalised, Stacked, Term, summands_of
from jax_blorc.operators.dense import Dense
from jax_blorc.operators.parts import EachPart, merged, split
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.regularizers.linear_map import as_linear_map
from jax_blorc.penalties.from_prox import FromProx
from jax_blorc.penalties.groups import Groups
from jax_blorc.penalties.interval import Interval

FEW_ROWS = 4  # A sum of this many slices joins the arithmetic round it in one kernel, as a reduction does not.
FEW_LABELS = 128  # Up to this many, a product with a matrix of flags sums over groups faster than a scatter.


class Block(NamedTuple):
    """term(factors·Kx − anchor). All but K have the batch axis."""

    K: Any
    term: Any
    anchor: Array | None = None
    factors: Array | None = None

    def apply(self, x: Array) -> Array:
        return self.scaled(self.K.apply(x))

    def adjoint(self, u: Array) -> Array:
        return self.K.adjoint(self.scaled(u))

    def response(self, x: Array) -> Array:
        return self.apply(x) if self.anchor is None else self.apply(x) - self.anchor

    def scaled(self, rows: Array) -> Array:
        return rows if self.factors is None else self.factors * rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Part:
    K: Any  # A `LinearMap`.
    kind: Literal["l1", "groups", "prox"] = dataclasses.field(default="l1", metadata={"static": True})
    labels: Array | None = None  # The number of each filter's or row's group. None makes one group.
    penalty: Any = None  # The user's.
    # Whether the rows that the term couples are known to have one weight. If not, the weights become factors on K.
    has_even_weights: bool = dataclasses.field(default=True, metadata={"static": True})

    @classmethod
    def of(cls, W: Regularizer, shape: Shape) -> "Part | None":
        fitted = (W.operator if isinstance(W, Penalised) else W).fitted(shape)
        if fitted is None:
            return None
        if isinstance(W, Grouped):
            return cls(as_linear_map(fitted), "groups", labels=W.groups)
        return (
            cls(as_linear_map(fitted), "prox", penalty=W.penalty) if isinstance(W, Term) else cls(as_linear_map(fitted))
        )

    @property
    def is_complex(self) -> bool:
        return isinstance(self.K, EachPart)

    def masked(self, rows: Array) -> Array:
        """With zero at any rows in the `valid_shape` that the user's W does not have."""
        mask = self.K.row_mask()
        return rows if mask is None else jnp.where(jnp.broadcast_to(mask, rows.shape), rows, 0)

    def with_all_rows(self, rows: Array) -> Array:
        """From the `valid_shape` to that of K, with zeros."""
        margins = [
            (0, all_rows - valid) for all_rows, valid in zip(self.K.output_shape, self.K.valid_shape, strict=True)
        ]
        return jnp.pad(rows, [(0, 0)] * (rows.ndim - len(margins)) + margins)

    def valid_rows(self, rows: Array) -> Array:
        return rows[..., *map(slice, self.K.valid_shape)]

    def group_sums(self, rows: Array) -> Array:
        """For each row of a batch, the sum over its group. Both parts of a complex row lie in the same one."""
        axis = 1 + self.is_complex
        sums, count = jnp.sum(rows, axis=tuple(range(1, axis)), keepdims=True), rows.shape[axis]
        if self.labels is None:
            sums = summed(jnp.split(sums, count, axis)) if count <= FEW_ROWS else jnp.sum(sums, axis, keepdims=True)
        elif count == len(self.labels) <= FEW_LABELS:
            together = (self.labels[:, None] == self.labels[None]).astype(rows.dtype)
            sums = jnp.moveaxis(matmul(jnp.moveaxis(sums, axis, -1), together), -1, axis)
        elif count == len(self.labels):
            index = (slice(None),) * axis + (self.labels,)
            sums = jnp.zeros_like(sums).at[index].add(sums)[index]
        return jnp.broadcast_to(sums, rows.shape)

    def block(self, weights: Array, smoothing: Array) -> Block:
        """For a batch of weights with all the rows of K."""
        widths = smoothing * jnp.minimum(self.K.squared_row_norms(), jnp.finfo(weights.dtype).max)
        if self.kind == "l1":
            return Block(self.K, Interval(None, weights, widths))
        present = self.with_all_rows(self.masked(opaque(jnp.ones((1, *self.K.valid_shape), weights.dtype))))
        return (self._groups if self.kind == "groups" else self._from_prox)(weights, widths, present)

    def _groups(self, weights: Array, widths: Array, present: Array) -> Block:
        """‖weights·z‖ is their mean, times the norm of z with factors of about 1."""
        is_held = self.group_sums((weights == jnp.inf).astype(weights.dtype)) > 0
        weights, count = jnp.where(weights == jnp.inf, 1, weights), self.group_sums(present)
        radius = ratio(self.group_sums(weights), count)
        factors = None if self.has_even_weights else jnp.where((radius > 0) & (present > 0), ratio(weights, radius), 1)
        radius = jnp.where(is_held, jnp.finfo(radius.dtype).max / 8, radius)
        term = Groups(
            radius, self.group_sums(widths) / self.group_sums(jnp.ones_like(widths)), present > 0, self.group_sums
        )
        return Block(self.K, term, factors=factors)

    def _from_prox(self, weights: Array, widths: Array, present: Array) -> Block:
        """A prox takes one step for all rows, so only one weight can go into it."""
        if self.has_even_weights:
            weight = each(ratio(jnp.sum(lax.collapse(weights, 1), axis=1), jnp.sum(present)), weights)
            factors = None if self.K.row_mask() is None else present
        else:
            weight = each(highest(lax.stop_gradient(weights)), weights)
            factors = ratio(weights, weight) + (1 - self.with_all_rows(jnp.ones_like(self.valid_rows(present))))
        width = jnp.mean(widths, axis=signal_axes(widths), keepdims=True)
        return Block(self.K, FromProx(self._value, self._prox, weight, weight * weight, width), factors=factors)

    def _argument(self, rows: Array) -> Array:
        """One signal's rows as the user knows them."""
        return merged(self.valid_rows(rows), 0) if self.is_complex else self.valid_rows(rows)

    def _value(self, rows: Array) -> Array:
        value = jnp.asarray(self.penalty.value(self._argument(rows)))
        if value.shape:
            raise ValueError(
                f"{type(self.penalty).__name__}.value must return one number, such as a sum, "
                f"but returned shape {value.shape}."
            )
        return value.real.astype(rows.dtype)

    def _prox(self, rows: Array, step: Array) -> Array:
        z = self._argument(rows)
        nearest = jnp.asarray(self.penalty.prox(z, step))
        if nearest.shape != z.shape:
            raise ValueError(
                f"{type(self.penalty).__name__}.prox got z of shape {z.shape}, "
                f"and must return the same, but returned {nearest.shape}."
            )
        nearest = split(nearest.astype(z.dtype), 0) if self.is_complex else nearest.astype(z.dtype)
        return lax.dynamic_update_slice(rows, nearest, (0,) * rows.ndim)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parts:
    each: tuple[Part, ...]
    is_stack: bool = dataclasses.field(metadata={"static": True})  # Whether the user sees their rows as one vector.

    @classmethod
    def of(cls, W: Regularizer, shape: Shape) -> "Parts | None":
        """None if W does not fit signals of this shape. A stack of matrices is a matrix."""
        summands = summands_of(W)
        matrices = [summand.matrix for summand in summands if isinstance(summand, Dense) and summand.shape == shape]
        if len(matrices) == len(summands) > 1:
            summands = [Dense(jnp.concatenate(matrices))]
        parts = [part for summand in summands if (part := Part.of(summand, shape))]
        return cls(tuple(parts), isinstance(W, Stacked)) if len(parts) == len(summands) else None

    @property
    def shape(self) -> Shape:
        return tuple(self.each[0].K.shape)

    @property
    def valid_shape(self) -> Shape:
        """That of Wx."""
        return (sum(self._sizes),) if self.is_stack else tuple(self.each[0].K.valid_shape)

    @property
    def _sizes(self) -> list[int]:
        return [math.prod(part.K.valid_shape) for part in self.each]

    def split(self, rows: Array) -> tuple[Array, ...]:
        """From the shape of Wx, with any leading axes, to each part's `valid_shape`."""
        if not self.is_stack:
            return (rows,)
        pieces = zip(self.each, lax.split(rows, self._sizes, rows.ndim - 1), strict=True)
        return tuple(piece.reshape(rows.shape[:-1] + part.K.valid_shape) for part, piece in pieces)

    def join(self, pieces: Any) -> Array:
        if not self.is_stack:
            return pieces[0]
        leading = pieces[0].ndim - len(self.each[0].K.valid_shape)
        return jnp.concatenate([lax.collapse(piece, leading) for piece in pieces], axis=-1)

    def with_maps(self, function: Callable[[Any], Any]) -> "Parts":
        return Parts(tuple(dataclasses.replace(part, K=function(part.K)) for part in self.each), self.is_stack)
