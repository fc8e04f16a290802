"""A symmetric matrix under pivots, kept as its start and one outer product for each pivot.

Start with u = H(b − z). A pivot on row j swaps the roles of uⱼ and zⱼ, and a second one swaps them back (the sweep
operator). Each clears row and column j and subtracts an outer product, so after m pivots a row costs m·k operations,
where updating the whole matrix would cost k² a pivot.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.operators.batch import matmul
from jax_blorc.operators.cpu import at, put

CHUNK = 8  # Outer products that are applied together.


class Tableau(NamedTuple):
    """H − Σ weightsₗ·vectorsₗ·vectorsₗᵀ, where a pivot clears its row and column of all the terms before its own."""

    vectors: Array
    weights: Array  # 0 from `made` on.
    latest: Array  # For each row, the number of its last pivot, or −1.
    made: Array

    @classmethod
    def empty(cls, like: Array, capacity: int) -> "Tableau":
        vectors = jnp.zeros_like(like, shape=(-(-capacity // CHUNK) * CHUNK, len(like)))
        return cls(vectors, vectors[:, 0], jnp.full_like(like, -1), jnp.int32(0))

    def cleared(self) -> "Tableau":
        return Tableau(self.vectors, jnp.zeros_like(self.weights), jnp.full_like(self.latest, -1), jnp.int32(0))

    @property
    def has_room(self) -> Array:
        return self.made < len(self.weights)

    @property
    def untouched(self) -> Array:
        return self.latest < 0

    def row(self, H: Array, index: Array) -> Array:
        since = at(self.latest, index)
        start = jnp.where(self.untouched & (since < 0), at(H, index), 0)
        return self._minus_terms(start, lambda vectors, numbers: jnp.where(numbers >= since, at(vectors, index, 1), 0))

    def multiply(self, H: Array, vector: Array) -> Array:
        def projections(vectors: Array, numbers: Array) -> Array:
            return matmul(jnp.where(numbers[:, None] >= self.latest[None], vectors, 0), vector)

        start = jnp.where(self.untouched, matmul(jnp.where(self.untouched, vector, 0), H), 0)
        return self._minus_terms(start, projections)

    def pivoted(self, index: Array, row: Array, direction: Array) -> "Tableau":
        """`row` is this tableau's at `index`. `direction` is 1 to fix u there, and −1 to free it again."""
        here = jnp.arange(len(row), dtype=index.dtype) == index
        return Tableau(
            put(self.vectors, self.made, jnp.where(here, -direction, row)),
            put(self.weights, self.made, 1 / at(row, index)),
            jnp.where(here, self.made.astype(row.dtype), self.latest),
            self.made + 1,
        )

    def _minus_terms(self, start: Array, projections: Callable[[Array, Array], Array]) -> Array:
        def subtract(chunk: Array, total: Array) -> Array:
            vectors, weights = (at(a.reshape(-1, CHUNK, *a.shape[1:]), chunk) for a in (self.vectors, self.weights))
            numbers = (chunk * CHUNK + jnp.arange(CHUNK, dtype=chunk.dtype)).astype(start.dtype)
            amounts = lax.optimization_barrier(weights * projections(vectors, numbers))
            for number, amount, vector in zip(numbers, amounts, vectors, strict=True):
                total = jnp.where(number >= self.latest, total - amount * vector, total)
            return total

        return lax.fori_loop(jnp.int32(0), lax.div(self.made + CHUNK - 1, jnp.int32(CHUNK)), subtract, start)
