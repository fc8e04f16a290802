"""A symmetric matrix under pivots, kept as its start and one outer product for each pivot.

Start with u = H(b − z). A pivot on row j swaps the roles of uⱼ and zⱼ, and a second one swaps them back (the sweep
operator). Each clears row and column j and subtracts an outer product, so after m pivots a row costs m·k operations,
where updating the whole matrix would cost k² a pivot.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import matmul
from jax_blorc.numerics.loops import at, put

CHUNK = 8  # Outer products that are applied together.


class Tableau(NamedTuple):
    """H − Σ weightsₗ·vectorsₗ·vectorsₗᵀ, with H cleared in the rows and columns that have had a pivot."""

    vectors: Array
    weights: Array  # 0 from `made` on.
    untouched: Array  # 1 for a row without a pivot, and otherwise 0.
    made: Array

    @classmethod
    def empty(cls, like: Array, capacity: int) -> "Tableau":
        vectors = jnp.zeros_like(like, shape=(CHUNK * math.ceil(capacity / CHUNK), len(like)))
        return cls(vectors, vectors[:, 0], jnp.ones_like(like), jnp.int32(0))

    def cleared(self) -> "Tableau":
        return Tableau(self.vectors, jnp.zeros_like(self.weights), jnp.ones_like(self.untouched), jnp.int32(0))

    @property
    def has_room(self) -> Array:
        return self.made < len(self.weights)

    def row(self, H: Array, index: Array) -> Array:
        def subtract(chunk: Array, row: Array) -> Array:
            vectors, weights = (at(a.reshape(-1, CHUNK, *a.shape[1:]), chunk) for a in (self.vectors, self.weights))
            return functools.reduce(jnp.subtract, map(jnp.multiply, weights * at(vectors, index, 1), vectors), row)

        start = self.untouched * at(self.untouched, index) * at(H, index)
        return lax.fori_loop(jnp.int32(0), self._chunks, subtract, start)

    def multiply(self, H: Array, vector: Array) -> Array:
        def subtract(number: Array, product: Array) -> Array:
            term = at(self.vectors, number)
            return product - at(self.weights, number) * matmul(term, vector) * term

        return lax.fori_loop(jnp.int32(0), self.made, subtract, self.untouched * matmul(self.untouched * vector, H))

    def eliminated(self, index: Array, row: Array) -> "Tableau":
        """After a pivot that is never undone, so its row and column may hold anything. `row` is the present one."""
        return Tableau(
            put(self.vectors, self.made, row),
            put(self.weights, self.made, 1 / at(row, index)),
            jnp.where(jnp.arange(len(row), dtype=index.dtype) == index, 0, self.untouched),
            self.made + 1,
        )

    def pivoted(self, index: Array, row: Array, direction: Array) -> "Tableau":
        """`direction` is 1 to fix u at `index`, and −1 to free it again."""

        def in_column(vectors: Array, first: Array, values: Array) -> Array:
            return lax.dynamic_update_slice(vectors, values[:, None], (first, index), allow_negative_indices=False)

        def clear(chunk: Array, vectors: Array) -> Array:
            return in_column(vectors, chunk * CHUNK, jnp.zeros_like(row, shape=CHUNK))

        new = self.eliminated(index, row)
        vectors = lax.fori_loop(jnp.int32(0), self._chunks, clear, new.vectors)
        return new._replace(vectors=in_column(vectors, self.made, -direction[None].astype(row.dtype)))

    @property
    def _chunks(self) -> Array:
        return lax.div(self.made + CHUNK - 1, jnp.int32(CHUNK))
