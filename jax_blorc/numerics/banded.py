"""Solve with diag(q) + WᵀΘW in linear time, where W is a bank of filters on series, in about 2√n serial steps.

Let b be the filters' taps less one. A series is cut into chunks, and the first b samples of each are its *separator*.
Once the separators are known, the chunks are independent. So one sweep eliminates the other samples of all chunks
side by side, and carries each chunk's separator along as b extra columns. That leaves, for each chunk, a triangle of
2b rows that couples its separator to the next. The same sweep then factorises those rows, a separator at a time.
"""

import math
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.givens import Triangle, rotate_in
from jax_blorc.numerics.loops import varying_like


class Band(Protocol):
    """The factors, for a batch of series."""

    @classmethod
    def of(cls, filters: Array, diagonal: Array, stiffness: Array) -> "Band":
        """q > 0 is (batch, samples). Θ is (batch, filters, samples), and zero where a filter passes the end.

        `filters` is (count, taps), or (count, taps, samples) if they change along the series.
        """

    def inverse_pivots(self) -> Array:
        """1/D for each sample, shaped like q."""

    def solve(self, rhs: Array) -> Array: ...


def joined_bands(banks: list[Array]) -> Array:
    """As one bank of `filters`."""
    taps, samples = max(bank.shape[1] for bank in banks), max(bank.shape[2:] for bank in banks)

    def widened(bank: Array) -> Array:
        if bank.shape[2:] != samples:
            bank = jnp.broadcast_to(bank[..., None], bank.shape + samples)
        return _with_taps(bank, taps)

    return jnp.concatenate(list(map(widened, banks)))


def _with_taps(filters: Array, taps: int) -> Array:
    return jnp.pad(filters, [(0, 0), (0, taps - filters.shape[1])] + [(0, 0)] * (filters.ndim - 2))


class Sweep(NamedTuple):
    """The rows of UᵀDU that each step has finished. The last axis counts independent systems."""

    inverse_pivots: Array  # (steps, stride, systems)
    upper: Array  # (steps, stride, columns, systems). The columns: the step's own, the next b, and the extra ones.

    @classmethod
    def of(cls, first: Triangle, reach: int, entering: Array, rows: Array, weights: Array) -> tuple["Sweep", Triangle]:
        """Each step takes in new samples with the `entering` pivots, and its `rows`, and finishes as many samples.

        `first`, and the triangle that is left, span the `reach` samples ahead and then the extra columns.
        """
        stride = entering.shape[1]

        def advance(old: Triangle, step: tuple[Array, Array, Array]) -> tuple[Triangle, tuple[Array, Array]]:
            pivots, uppers = lax.scan(rotate_in, _widened(old, reach, step[0]), step[1:], unroll=len(step[1]) == 1)[0]
            finished = 1 / jnp.stack(pivots[:stride]), _as_rows(uppers[:stride], diagonal=0)
            return Triangle(pivots[stride:], uppers[stride:]), finished

        left, finished = lax.scan(advance, varying_like(first, weights), (entering, rows, weights))
        return cls(*finished), left

    def forward(self, rhs: Array, reach: int) -> tuple[Array, Array]:
        """D⁻¹U⁻ᵀ rhs, and what is still to be subtracted from the right-hand side of the columns that are left."""
        stride, columns = self.upper.shape[1:3]

        def advance(owed: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            owed, values = jnp.concatenate([owed[:reach], jnp.zeros_like(step[2]), owed[reach:]]), []
            for index, (inverse_pivot, upper, value) in enumerate(zip(*step, strict=True)):
                value -= owed[index]
                owed += upper * value[None]
                values.append(value * inverse_pivot)
            return owed[stride:], jnp.stack(values)

        nothing = jnp.zeros_like(rhs, shape=(columns - stride, rhs.shape[-1]))
        return lax.scan(advance, nothing, (*self, rhs))[::-1]

    def backward(self, halfway: Array, known: Array, reach: int) -> Array:
        """U⁻¹ halfway, given the `known` solution for the columns that are left."""
        stride = self.upper.shape[1]

        def retreat(known: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            upper, values = step
            for index in reversed(range(stride)):
                value = values[index] - sum(map(jnp.multiply, upper[index, index + 1 :], known))
                known = jnp.concatenate([value[None], known])
            return jnp.concatenate([known[:reach], known[reach + stride :]]), known[:stride]

        return lax.scan(retreat, known, (self.upper, halfway), reverse=True)[1]


class ChunkedBand(NamedTuple):
    """A `Band` of plain scans, which any device can run."""

    within: Sweep  # Along a chunk. Its systems are all the chunks of all the series.
    between: Sweep  # Along the separators, with one more after the last chunk.
    diagonal: Array  # q, which gives the shape.

    @classmethod
    def of(cls, filters: Array, diagonal: Array, stiffness: Array) -> "ChunkedBand":
        filters = _with_taps(filters, max(filters.shape[1], 2))
        reach, (batch, samples) = filters.shape[1] - 1, diagonal.shape
        length = max(math.isqrt(samples), reach + 1)
        q = _in_chunks(diagonal, length, fill=1)
        # No pivot may be zero, so a separator's q is shared among the chunk before it, its own, and the second sweep.
        third = q[:reach] / 3
        following = jnp.concatenate([third[:, batch:], jnp.ones_like(third[:, :batch])], axis=1)
        # The window starts with placeholders for the separator, which no row touches.
        first = _diagonal_triangle(jnp.concatenate([jnp.ones_like(third), third]))
        entering, rows = jnp.concatenate([q[reach:], following])[:, None], _rows_in_chunk(filters, length, batch)
        within, left = Sweep.of(first, reach, entering, rows, _in_chunks(stiffness, length, fill=0))

        # The columns of what is left are the next separator and then the chunk's own. Here they change places.
        rows = _by_chunk(jnp.roll(_as_rows(left.uppers, diagonal=1), reach, axis=1), batch)
        rows, weights = (_one_more(own) for own in (rows, _by_chunk(jnp.stack(left.pivots), batch)))
        first, entering = _diagonal_triangle(2 * third[:, :batch]), _one_more(_by_chunk(following, batch), fill=1)
        return cls(within, Sweep.of(first, reach, entering, rows, weights)[0], diagonal)

    def inverse_pivots(self) -> Array:
        return self._as_series(self.within.inverse_pivots, self.between.inverse_pivots)

    def solve(self, rhs: Array) -> Array:
        length, (_, reach, batch) = len(self.within.upper), self.between.inverse_pivots.shape
        chunks = _in_chunks(rhs, length, fill=0)
        halfway, owed = self.within.forward(chunks[:, None], reach)
        to_next = jnp.pad(_by_chunk(owed[:reach], batch), ((1, 0), (0, 0), (0, 0)))
        reduced = _one_more(_by_chunk(chunks[:reach] - owed[reach:], batch)) - to_next
        beyond = jnp.zeros_like(reduced[0])
        separators = self.between.backward(self.between.forward(reduced, reach)[0], beyond, reach)
        known = _side_by_side(jnp.concatenate([separators[1:], separators[:-1]], axis=1))
        return self._as_series(self.within.backward(halfway, known, reach), separators)

    def _as_series(self, within: Array, separators: Array) -> Array:
        (_, reach, batch), samples = separators.shape, self.diagonal.shape[1]
        chunks = jnp.concatenate([separators[:-1], _by_chunk(within[reach:, 0], batch)], axis=1)
        return lax.collapse(chunks, 0, 2)[:samples].T


def _rows_in_chunk(filters: Array, length: int, batch: int) -> Array:
    """(positions, filters, columns, 1 or systems). Taps that fall on the separator are moved to the extra columns."""
    taps, reach = np.arange(filters.shape[1]), filters.shape[1] - 1
    positions, columns = np.arange(length)[:, None], np.arange(reach)
    source = np.hstack([np.where(positions + taps >= reach, taps, -1), np.maximum(columns - positions, -1)])
    with_zero = _with_taps(filters, reach + 2)
    if filters.ndim == 2:
        return jnp.moveaxis(with_zero[:, source], 0, 1)[..., None]
    chunks = _in_chunks(with_zero[None], length, fill=0)
    return jnp.repeat(jnp.moveaxis(chunks[positions, :, source], 2, 1), batch, axis=-1)


def _diagonal_triangle(pivots: Array) -> Triangle:
    return Triangle(list(pivots), [jnp.zeros_like(pivots[index + 1 :]) for index in range(len(pivots))])


def _widened(triangle: Triangle, reach: int, entering: Array) -> Triangle:
    """With new samples, which no row has touched yet, between the first `reach` and the extra columns."""
    (pivots, uppers), zeros = triangle, jnp.zeros_like(entering)
    extra = len(pivots) - reach
    before = [jnp.concatenate([row[: len(row) - extra], zeros, row[len(row) - extra :]]) for row in uppers[:reach]]
    new = [jnp.zeros_like(zeros, shape=(later + extra, zeros.shape[1])) for later in reversed(range(len(entering)))]
    return Triangle([*pivots[:reach], *entering, *pivots[reach:]], [*before, *new, *uppers[reach:]])


def _as_rows(uppers: list[Array], diagonal: float) -> Array:
    """The first rows of U in full, with this number on the diagonal."""
    full = [jnp.pad(row, ((1, 0), (0, 0)), constant_values=diagonal) for row in uppers]
    return jnp.stack([jnp.pad(row, ((index, 0), (0, 0))) for index, row in enumerate(full)])


def _in_chunks(series: Array, length: int, fill: float) -> Array:
    """From (batch, ..., samples) to (length, ..., chunks · batch)."""
    filled = jnp.pad(series, [(0, 0)] * (series.ndim - 1) + [(0, -series.shape[-1] % length)], constant_values=fill)
    chunks = filled.reshape(*series.shape[:-1], -1, length)
    return lax.collapse(jnp.swapaxes(chunks, 0, -1), series.ndim - 1)


def _by_chunk(values: Array, batch: int) -> Array:
    """From (..., chunks · batch) to (chunks, ..., batch)."""
    return jnp.moveaxis(values.reshape(*values.shape[:-1], -1, batch), -2, 0)


def _side_by_side(values: Array) -> Array:
    """The inverse of `_by_chunk`."""
    return lax.collapse(jnp.moveaxis(values, 0, -2), values.ndim - 2)


def _one_more(steps: Array, fill: float = 0) -> Array:
    return jnp.concatenate([steps, jnp.full_like(steps[:1], fill)])
