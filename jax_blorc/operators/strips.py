"""`Regularizer.sweep` for a periodic filter bank on a CPU, a strip of the image at a time.

Wx is as large as the image times the number of filters, so whole-array operations on it wait for memory and for
each other's threads. A strip goes through W, the update and Wᵀ while it is in the cache.

An image is a stack of lines, which are planes in a volume. Shifts along a line are made once, as copies of the image.
In a flat copy, a shift across lines is only an offset.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape
from jax_blorc.numerics.batch import matmul, varying_like
from jax_blorc.operators.regularizers.base import Update
from jax_blorc.operators.regularizers.shifts import rolled_sum, windows

STRIP_BYTES = 112 * 1024  # Of Wx. XLA would share a larger operation among threads, at a loss.


def strip_height(filters: Array, shape: Shape) -> int:
    """The lines in one strip, or 0 if the image is too small for strips to pay."""
    line_bytes = len(filters) * math.prod(shape[1:]) * filters.dtype.itemsize
    if len(shape) == 1 or np.less(shape, filters.shape[1:]).any() or shape[0] * line_bytes < STRIP_BYTES // 2:
        return 0
    strips = math.ceil(shape[0] / max(STRIP_BYTES // line_bytes, 1))
    return math.ceil(shape[0] / strips)


def sweep_in_strips(filters: Array, x: Array, update: Update, state: Any) -> tuple[Any, Array]:
    (count, tall, *_), (batch, lines, *line_shape) = filters.shape, x.shape
    height, width = strip_height(filters, x.shape[1:]), math.prod(line_shape)
    per_image, length = math.ceil(lines / height), height * width
    bank, copies = filters.reshape(count, -1), _shifted_copies(x, filters.shape[1:])
    transposed_bank, fixed = bank.T, [_flat(rows, x) for rows in update.fixed]

    def visit(number: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, sums = carry
        image, due = lax.div(number, jnp.int32(per_image)), lax.rem(number, jnp.int32(per_image)) * length
        start = jnp.minimum(due, lines * width - length)  # The last strip may overlap the one before it.
        fresh = (start + jnp.arange(length, dtype=start.dtype) >= due)[None, None] if lines % height else True

        def read(array: Array, line: int = 0) -> Array:
            sizes = (1, array.shape[1], min(length, array.shape[2]))  # An axis of size 1 clamps its index.
            return lax.dynamic_slice(
                array, (image, 0 * image, start + line * width), sizes, allow_negative_indices=False
            )

        def write(array: Array, part: Array, line: int = 0) -> Array:
            corner = (image, 0 * image, start + line * width)
            return lax.dynamic_update_slice(array, part, corner, allow_negative_indices=False)

        response = matmul(bank, jnp.concatenate([read(copies, line)[0] for line in range(tall)]))[None]
        new = update.advance(response, None if state is None else read(state), *map(read, fixed))
        if state is not None:  # Written and read again, or XLA would copy the whole state to keep the old strip.
            state = write(state, jnp.where(fresh, new, read(state)))
            new = read(state)
        back = jnp.where(fresh, update.send_back(new, *map(read, fixed)), 0)
        for line, part in enumerate(matmul(transposed_bank, back[0]).reshape(tall, 1, -1, length)):
            sums = write(sums, read(sums, line) + part, line)
        return state, sums

    first = varying_like((None if state is None else _flat(state, x), jnp.zeros_like(copies)), x)
    end, sums = lax.fori_loop(jnp.int32(0), jnp.int32(batch * per_image), visit, first)
    return None if state is None else end.reshape(state.shape), _shifted_back(sums, filters.shape[1:], x.shape)


def _flat(rows: Array, x: Array) -> Array:
    positions = rows.shape[2:] if math.prod(rows.shape[2:]) == 1 else x.shape[1:]
    return lax.collapse(jnp.broadcast_to(rows, rows.shape[:2] + positions), 2)


def _shifted_copies(x: Array, taps: Shape) -> Array:
    """(batch, shifts along a line, samples), with the first lines again at the end."""
    wrapped = jnp.pad(x, [(0, 0)] + [(0, tap - 1) for tap in taps])
    # XLA would fuse mode="wrap" into the copies, with a branch for each sample.
    for axis, tap in enumerate(taps, start=1):
        start = lax.slice_in_dim(wrapped, 0, tap - 1, axis=axis)
        wrapped = lax.dynamic_update_slice_in_dim(wrapped, start, x.shape[axis], axis)
    corners = list(np.ndindex(1, *taps[1:]))
    return lax.collapse(windows(wrapped, corners, (wrapped.shape[1], *x.shape[2:])), 2)


def _shifted_back(copies: Array, taps: Shape, shape: Shape) -> Array:
    """The transpose of `_shifted_copies`."""
    total = rolled_sum(copies.reshape(*copies.shape[:2], -1, *shape[2:]), taps[1:])
    inside, beyond = jnp.split(total, [shape[1]], 1)
    return inside + jnp.pad(beyond, [(0, 0), (0, shape[1] - beyond.shape[1])] + [(0, 0)] * len(shape[2:]))
