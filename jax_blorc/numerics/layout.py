"""The rows of several terms, one after another in one array."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape
from jax_blorc.numerics.batch import matmul, totals
from jax_blorc.numerics.hints import together


@dataclasses.dataclass(frozen=True)
class Layout:
    """A lone term keeps its own shape, so that it costs no copies."""

    shapes: tuple[Shape, ...]  # Of each term's rows, for one signal.

    @property
    def sizes(self) -> list[int]:
        return list(map(math.prod, self.shapes))

    @property
    def shape(self) -> Shape:
        return self.shapes[0] if len(self.shapes) == 1 else (sum(self.sizes),)

    def split(self, rows: Any) -> list[Array]:
        """A batch, or a number that serves every row."""
        if len(self.shapes) == 1 or not jnp.ndim(rows):
            return [rows] * len(self.shapes)
        pieces = lax.split(rows, self.sizes, axis=1)
        return [piece.reshape(len(rows), *shape) for piece, shape in zip(pieces, self.shapes, strict=True)]

    def join(self, pieces: Sequence[Any]) -> Array:
        """Each piece is broadcast against a batch of its term's rows."""
        if len(self.shapes) == 1:
            return pieces[0]
        signals = jnp.broadcast_shapes((1,), *(jnp.shape(piece)[:1] for piece in pieces))
        full = (jnp.broadcast_to(piece, signals + shape) for piece, shape in zip(pieces, self.shapes, strict=True))
        return jnp.concatenate([lax.collapse(piece, 1) for piece in full], axis=1)

    def spread(self, values: Array) -> Array:
        """From a number for each term to one that is broadcast against a batch of rows."""
        if len(self.shapes) == 1:
            return values.reshape(())
        index, spread = lax.broadcasted_iota(jnp.int32, (1, *self.shape), 1), values[0]
        for start, value in zip(itertools.accumulate(self.sizes[:-1]), values[1:], strict=True):
            spread = jnp.where(index < start, spread, value)
        return spread

    def totals(self, *batches: Array) -> tuple[Array, ...]:
        """For each batch, the sums over each term's rows, as (signals, terms)."""
        if len(self.shapes) == 1:
            return tuple(sums[:, None] for sums in totals(*batches))
        terms = jnp.arange(len(self.shapes), dtype=jnp.int32)
        membership = terms[None] == self.spread(terms).T
        return tuple(matmul(batch, membership.astype(batch.dtype)) for batch in together(batches))
