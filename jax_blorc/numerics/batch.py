"""Arithmetic on batches: arrays whose first axis counts signals."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

SMALL_SIGNAL = 2048  # Longer signals need the accuracy and speed of a tree reduction.


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision. Accelerators round float32 operands unless told not to."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def signal_axes(batch: Array) -> tuple[int, ...]:
    return tuple(range(1, batch.ndim))


def totals(*batches: Array) -> tuple[Array, ...]:
    """`total` of several batches of one shape."""
    size = math.prod(batches[0].shape[1:])
    if size > SMALL_SIGNAL:
        return tuple(map(total, batches))
    # On a CPU one product with ones beats a reduction for each, to run and to compile.
    stacked = lax.collapse(jnp.concatenate(batches), 1)
    return tuple(matmul(stacked, jnp.ones(size, stacked.dtype)).reshape(len(batches), -1))


def norms(*batches: Array) -> tuple[Array, ...]:
    return tuple(map(jnp.sqrt, totals(*(batch * batch for batch in batches))))


def total(batch: Array) -> Array:
    size = math.prod(batch.shape[1:])
    if 1 < size <= SMALL_SIGNAL and jnp.issubdtype(batch.dtype, jnp.floating):
        return matmul(lax.collapse(batch, 1), jnp.ones(size, batch.dtype))
    return jnp.sum(batch, axis=signal_axes(batch))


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


def fused_reduce(values: Array, combine: Callable[[Array, Array], Array], axes: tuple[int, ...]) -> Array:
    """Reduce from zero, in one kernel with whatever computes `values`.

    XLA allows that only with a second operand whose result is used.
    """
    blank = jnp.where(False, values, jnp.zeros_like(values))  # JAX cannot differentiate it with a constant operand.
    operands, zeros = varying_like(((values, blank), (np.zeros((), values.dtype),) * 2), values)
    return combine(*lax.reduce(operands, zeros, lambda a, b: tuple(map(combine, a, b)), axes))


def peak(batch: Array) -> Array:
    """The largest magnitude. It is no test for NaN, which a vectorised maximum may drop."""
    return highest(jnp.abs(batch))


def each(values: Array, like: Array) -> Array:
    """One value per signal, shaped to broadcast against the batch `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - 1))


def choose(flags: Array, if_true: Any, if_false: Any) -> Any:
    """Select between two pytrees of batches, signal by signal."""
    return jax.tree.map(lambda a, b: jnp.where(each(flags, a), a, b), if_true, if_false)


def within(values: Array, low: Array, high: Array) -> Array:
    """`jnp.clip` for limits that are never NaN, which takes a CPU fewer instructions."""
    return jnp.where(values > high, high, jnp.where(values < low, low, values))


def ratio(top: Array | float, bottom: Array) -> Array:
    """top / bottom, and 0 where bottom is not positive."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def safe_norm(batch: Array) -> Array:
    """`norm` for entries whose squares may overflow or underflow."""
    largest = peak(batch)
    return largest * norm(ratio(batch, each(largest, batch)))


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
    spectrum = jnp.broadcast_to(spectrum.astype(transformed.dtype), transformed.shape)
    return jnp.fft.irfftn(transformed * spectrum, x.shape[axes.start :], axes)


def varying_like(tree: Any, data: Array) -> Any:
    """Give every leaf the device-varying type of `data`, as loop carries need under `shard_map`."""
    axes = jax.typeof(data).manual_axis_type.varying

    def cast(leaf: Array) -> Array:
        missing = tuple(axes - jax.typeof(leaf).manual_axis_type.varying)
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def repeat_while(condition: Callable[[Any], Array], body: Callable[[Any], Any], start: Any, data: Array) -> Any:
    """`lax.while_loop` whose carry varies across devices as `data` does."""
    return lax.while_loop(condition, lambda state: varying_like(body(state), data), varying_like(start, data))
