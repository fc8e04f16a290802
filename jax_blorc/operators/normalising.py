"""Scale A so that its data look like a noisy copy of x, which is what a model was made for."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.operators.arrays import Shape, as_complex
from jax_blorc.operators.batch import each, ratio, safe_norm
from jax_blorc.operators.derived import Scaled
from jax_blorc.operators.forward import ForwardModel

PROBED_SAMPLES = 4096  # A smaller signal gets several probes.
BLIND = 1e-3  # A normalised A with a lower gain on constants, such as a difference, shows only its rounding errors.


class Normalised(NamedTuple):
    A: ForwardModel  # The given one times `factor`, by which its data must be multiplied too.
    factor: Array
    noise_gain: Array  # For each signal: from the noise level of y to the one at which to denoise.


def normalised(A: ForwardModel, shape: Shape, count: int, dtype: Any) -> Normalised:
    """For `count` signals x of this shape.

    Let g be the gain of A on fine detail, which is what a penalty acts on. Noise of level σ in y then hides as
    much of it as noise of σ/g in x would, and A/g is about the identity there.
    """
    gain = _gain_on_detail(A, shape, count if A.per_signal else 1, dtype)
    gain = jnp.broadcast_to(jnp.where(gain > 0, gain, 1), (count,))
    if A.per_signal:  # The batch shares one factor, which must not depend on its members.
        return Normalised(A, jnp.ones((), dtype), gain)
    factor = 1 / jnp.max(gain, initial=jnp.finfo(dtype).tiny)
    return Normalised(Scaled(A, factor), factor, 1 / gain)


def _gain_on_detail(A: ForwardModel, shape: Shape, count: int, dtype: Any) -> Array:
    """‖Ap‖/‖p‖, where p is the divergence of a fixed field of white noise."""
    probes = max(PROBED_SAMPLES // math.prod(shape), 1)
    field = jax.random.normal(jax.random.key(np.uint32(0)), (len(shape), probes, *shape), jnp.float32).astype(dtype)
    detail = sum(part - jnp.roll(part, 1, axis + 1) for axis, part in enumerate(field))
    detail = ratio(detail, jnp.linalg.vector_norm(detail))
    images = jax.vmap(lambda probe: A.apply(jnp.broadcast_to(probe, (count, *shape))), out_axes=1)(detail)
    return _sizes(images)


def _image_of_ones(A: ForwardModel, y: Array, shape: Shape) -> Array:
    flat = A.apply(jnp.ones_like(y.real, shape=(len(y), *shape)))
    return as_complex(flat, y.real.dtype) if jnp.iscomplexobj(y) else flat


def without_offset(A: ForwardModel, y: Array, shape: Shape, wanted: Array) -> tuple[Array, Array]:
    """y less the image of the constant x that fits it best, and that constant: 0 unless it is `wanted`."""
    flat = _image_of_ones(A, y, shape)
    size, axes = _sizes(flat), range(1, y.ndim)
    sees_constants = wanted & (size > BLIND * math.sqrt(math.prod(shape)))
    size = jnp.where(sees_constants, size, jnp.inf)
    offset = jnp.sum(jnp.conj(flat / each(size, flat).astype(flat.dtype)) * y, axis=axes) / size.astype(y.dtype)
    # The result does not depend on this number, so neither does its derivative.
    offset = jax.lax.stop_gradient(offset if A.takes_complex(shape, size.dtype) else offset.real)
    return y - each(offset, y).astype(y.dtype) * flat, offset


def contrast(A: ForwardModel, y: Array, shape: Shape) -> Array:
    """Roughly the standard deviation of each x: what the best constant leaves of y, in units of x."""
    flat = _image_of_ones(A, y, shape)
    size = jnp.maximum(_sizes(flat), math.sqrt(math.prod(shape)))  # A normalised A may miss constants, but not all.
    unit = flat / each(size, flat).astype(flat.dtype)
    level = jnp.sum(jnp.conj(unit) * y, axis=range(1, y.ndim), keepdims=True)
    return _sizes(y - level * unit) / size


def _sizes(batch: Array) -> Array:
    """Norms whose derivative is finite at zero."""
    largest = jax.lax.stop_gradient(safe_norm(jnp.abs(batch)))
    scaled = batch / each(jnp.where(largest > 0, largest, 1), batch).astype(batch.dtype)
    squares = jnp.sum((scaled * jnp.conj(scaled)).real, axis=range(1, batch.ndim))
    return largest * jnp.sqrt(jnp.where(largest > 0, squares, 1))
