"""Arithmetic on batches: arrays whose first axis counts signals."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.arrays import opaque
from jax_blorc.numerics.loops import at, put, varying_like

Combine = Callable[[Array, Array], Array]

COLUMN_PROBES = 8  # They give the norm of a column to within a factor of about two.
LIBRARY_SUM = 4096  # From this many numbers on, XLA hands a sum to a library, and has nothing to compile.


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision. Accelerators round float32 operands unless told not to."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def summed(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def signal_axes(batch: Array) -> tuple[int, ...]:
    return tuple(range(1, batch.ndim))


def totals(*batches: Array) -> tuple[Array, ...]:
    """`total` of several batches of one shape."""
    return sums(*batches, axes=signal_axes(batches[0]))


def sums(*arrays: Array, axes: tuple[int, ...] | None = None) -> tuple[Array, ...]:
    """`jnp.sum` of several arrays of one shape. If they are small, one kernel serves them all."""
    axes = tuple(range(arrays[0].ndim)) if axes is None else axes
    if jax.export.is_symbolic_dim(arrays[0].size) or arrays[0].size >= LIBRARY_SUM:
        return tuple(jnp.sum(array, axis=axes) for array in arrays)
    if len(arrays) == 1:
        return (fused_reduce(arrays[0], lax.add, axes),)
    return reduce_together(arrays, [lax.add] * len(arrays), axes)


def norms(*batches: Array) -> tuple[Array, ...]:
    return tuple(map(jnp.sqrt, totals(*(batch * batch for batch in batches))))


def total(batch: Array) -> Array:
    return totals(batch)[0]


def norm(batch: Array) -> Array:
    return jnp.sqrt(total(batch * batch))


def everywhere(flags: Array) -> Array:
    return ~fused_reduce(~flags, lax.bitwise_or, signal_axes(flags))


def anywhere(flags: Array) -> Array:
    """`jnp.any`, as one kernel."""
    return fused_reduce(flags, lax.bitwise_or, tuple(range(flags.ndim)))


def highest(batch: Array) -> Array:
    """The largest entry, or 0 if that is larger."""
    # On a CPU, XLA hands `jnp.max` and the arithmetic before it to a library that can be ten times slower.
    return fused_reduce(batch, lax.max, signal_axes(batch))


def highest_of_all(values: Array) -> Array:
    """`highest` of an array that is no batch."""
    return highest(values[None])[0]


def fused_reduce(values: Array, combine: Combine, axes: tuple[int, ...]) -> Array:
    """Reduce from zero, in one kernel with whatever computes `values`.

    XLA allows that only with a second operand whose result is used.
    """
    blank = jnp.where(False, values, jnp.zeros_like(values))  # JAX cannot differentiate it with a constant operand.
    return combine(*reduce_together((values, blank), (combine, combine), axes))


def reduce_together(
    operands: Sequence[Array], combiners: Sequence[Combine], axes: tuple[int, ...], starts: Sequence[Any] | None = None
) -> tuple[Array, ...]:
    """Reduce arrays of one shape in one kernel, each in its own way, from zero unless they have `starts`."""
    starts = [np.zeros((), own.dtype) for own in operands] if starts is None else starts

    def combine(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(own(a, b) for own, a, b in zip(combiners, first, second, strict=True))

    operands, starts = varying_like((tuple(operands), tuple(starts)), *operands)
    return lax.reduce(operands, starts, combine, axes)


def peak(batch: Array) -> Array:
    """The largest magnitude. It is no test for NaN, which a vectorised maximum may drop."""
    return highest(jnp.abs(batch))


def each(values: Array, like: Array) -> Array:
    """One value per signal, shaped to broadcast against the batch `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - 1))


def choose(flags: Array, if_true: Any, if_false: Any) -> Any:
    """Select between two pytrees of batches, signal by signal."""
    return jax.tree.map(lambda a, b: jnp.where(each(flags, a), a, b), if_true, if_false)


def for_signals(tree: Any, indices: Array) -> Any:
    """A part of each batch in a pytree. A number, or a batch of one, serves all signals."""

    def taken(leaf: Array) -> Array:
        if len(indices) == 1:  # A slice compiles sooner than a gather.
            return at(leaf, indices[0])[None]
        return leaf.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(lambda leaf: taken(leaf) if jnp.ndim(leaf) and len(leaf) > 1 else leaf, tree)


def with_signals(tree: Any, indices: Array, parts: Any) -> Any:
    """With these signals of each batch replaced."""
    return jax.tree.map(
        lambda leaf, part: put(leaf, indices[0], part[0]) if len(indices) == 1 else leaf.at[indices].set(part),
        tree,
        parts,
    )


def within(values: Array, low: Array | float, high: Array | float) -> Array:
    """`jnp.clip` for limits that are never NaN, which takes a CPU fewer instructions."""
    return jnp.where(values > high, high, jnp.where(values < low, low, values))


def limited(values: Array, limits: Array | float) -> Array:
    """`within` ±`limits`, without an array of negated limits for a loop to read."""
    return jnp.where(jnp.abs(values) > limits, jnp.where(values < 0, -1, 1).astype(values.dtype) * limits, values)


def ratio(top: Array | float, bottom: Array) -> Array:
    """top / bottom, and 0 where bottom is not positive."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def power_of_two_below(values: Array) -> Array:
    """For numbers ≥ 0, by dropping the mantissa. A product with it does not round."""
    integer, bits = (jnp.int64, 52) if values.dtype == jnp.float64 else (jnp.int32, 23)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(values, integer) >> bits << bits, values.dtype)


def safe_norm(batch: Array) -> Array:
    """`norm` for entries whose squares may overflow or underflow, from sums at three scales (Blue, 1978)."""
    factor = 2.0 ** int(0.6 * jnp.finfo(batch.dtype).maxexp)
    down, up = opaque(tuple(np.array([1 / factor, factor], batch.dtype)))  # XLA would square constants first.
    shrunk, plain, grown = totals(jnp.square(batch * down), jnp.square(batch), jnp.square(batch * up))
    too_large, too_small = plain > factor, plain < 1 / factor
    root = jnp.sqrt(jnp.where(too_large, shrunk, jnp.where(too_small, grown, plain)))
    return root * jnp.where(too_large, up, jnp.where(too_small, down, 1))


def white_noise(shape: tuple[int, ...], dtype: Any) -> Array:
    """The same at every call. It is drawn in float32, which works where float64 is enabled only in passing."""
    return jax.random.normal(jax.random.key(np.uint32(0)), shape, jnp.float32).astype(dtype)


def scrambled(shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform numbers of variance 1 from a hash of their index. They compile much sooner than `white_noise`."""
    bits = lax.iota(jnp.uint32, math.prod(shape)) + np.uint32(1)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 0x9E3779B1)):
        bits = (bits ^ (bits >> np.uint32(shift))) * np.uint32(factor)
    return (bits.astype(dtype) * (math.sqrt(12) / 2**32) - math.sqrt(3)).reshape(shape)


def column_norms(adjoint: Callable[[Array], Array], row_factors: Array) -> Array:
    """Estimates for a linear map with a batch of factors on its rows. They scale exactly as the columns do."""
    probes = scrambled((COLUMN_PROBES, 1, *row_factors.shape[1:]), row_factors.dtype) * row_factors[None]
    return jnp.mean(jnp.abs(jax.vmap(adjoint)(probes)), axis=0) * math.sqrt(math.pi / 2)


def largest_factor(dtype: Any) -> float:
    """Numbers up to this can be multiplied and summed without overflow."""
    return float(jnp.finfo(dtype).max) ** 0.45


def zero_padded(array: Array, margins: Sequence[tuple[int, int]]) -> Array:
    """`jnp.pad` of the last axes, as a copy into zeros.

    On a CPU, XLA fuses a pad with the arithmetic on each side of it, which then runs a number at a time.
    """
    margins = [(0, 0)] * (array.ndim - len(margins)) + list(margins)
    if not np.any(margins):
        return array
    shape = tuple(before + size + after for size, (before, after) in zip(array.shape, margins, strict=True))
    zeros = varying_like(jnp.zeros(shape, array.dtype, out_sharding=jax.typeof(array).sharding), array)
    # With a corner that it knows, XLA would turn this back into a pad.
    corner = [lax.optimization_barrier(np.int32(own[0])) if any(own) else np.int32(0) for own in margins]
    return lax.dynamic_update_slice(zeros, array, corner, allow_negative_indices=False)


def basis(shape: tuple[int, ...], like: Array) -> Array:
    """The batch of all unit impulses."""
    size = math.prod(shape)
    return jnp.eye(size, dtype=like.dtype).reshape(size, *shape) + jnp.zeros_like(like, shape=())


def transposed(
    apply: Callable[[Array], Array], output: Array, rank: int, shape: tuple[int, ...], real: bool = False
) -> Array:
    """The conjugate transpose of `apply`, which maps signals of `shape` to outputs of `rank` axes, at `output`.

    The signals have the dtype of the output, unless they are `real`.
    """
    signals = jnp.zeros_like(output.real if real else output, shape=(*output.shape[: output.ndim - rank], *shape))
    return jax.linear_transpose(apply, signals)(output.conj())[0].conj()


def multiply_spectrum(x: Array, spectrum: Array) -> Array:
    """Multiply the trailing axes of x by `spectrum` in the Fourier domain (`rfftn` layout)."""
    if jnp.iscomplexobj(x):
        return lax.complex(multiply_spectrum(x.real, spectrum), multiply_spectrum(x.imag, spectrum))
    axes = range(-spectrum.ndim, 0)
    transformed = jnp.fft.rfftn(x, axes=axes)
    if jnp.iscomplexobj(spectrum):
        product = transformed * jnp.broadcast_to(spectrum.astype(transformed.dtype), transformed.shape)
    else:
        factors = jnp.broadcast_to(spectrum.astype(transformed.real.dtype), transformed.shape)
        product = lax.complex(transformed.real * factors, transformed.imag * factors)
    return jnp.fft.irfftn(product, x.shape[axes.start :], axes)
