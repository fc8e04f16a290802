"""Scale A so that its data look like a noisy copy of x, which is what a model was made for."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_complex, opaque
from jax_blorc.numerics.batch import each, ratio, safe_norm, white_noise
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.forward.derived import Scaled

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
    gain = gain_on_detail(A, shape, count if A.per_signal else 1, dtype)
    gain = jnp.broadcast_to(jnp.where(gain > 0, gain, 1), (count,))
    if A.per_signal:  # The batch shares one factor, which must not depend on its members.
        return Normalised(A, jnp.ones((), dtype), gain)
    factor = 1 / jnp.max(gain, initial=jnp.finfo(dtype).tiny)
    return Normalised(Scaled(A, factor), factor, 1 / gain)


def gain_on_detail(A: ForwardModel, shape: Shape, count: int, dtype: Any) -> Array:
    """‖Ap‖/‖p‖, where p is the divergence of a fixed field of white noise."""
    probes = max(PROBED_SAMPLES // math.prod(shape), 1)
    field = white_noise((len(shape), probes, *shape), dtype)
    detail = sum(part - jnp.roll(part, 1, axis + 1) for axis, part in enumerate(field))
    detail = ratio(detail, jnp.linalg.vector_norm(detail))
    images = jax.vmap(lambda probe: A.apply(jnp.broadcast_to(probe, (count, *shape))), out_axes=1)(detail)
    return _sizes(images)


class Flat(NamedTuple):
    """The constant x that fits each y best."""

    offset: Array
    image: Array  # A applied to ones.
    contrast: Array  # Roughly the standard deviation of each x: what the constant leaves of y, in units of x.


def flat_fit(A: ForwardModel, y: Array, shape: Shape) -> Flat:
    image = A.apply(opaque(jnp.ones_like(y.real, shape=(y.shape[0], *shape))))
    image = as_complex(image, y.real.dtype) if jnp.iscomplexobj(y) else image
    size, unit_size = _sizes(image), math.sqrt(math.prod(shape))
    inverse = jnp.where(size > BLIND * unit_size, 1 / jnp.maximum(size, BLIND * unit_size), 0).astype(y.dtype)
    offset = inverse * jnp.sum(jnp.conj(image * each(inverse, image)) * y, axis=range(1, y.ndim))
    offset = offset.real if A.complex_data else offset
    return Flat(offset, image, _sizes(y - each(offset, y).astype(y.dtype) * image) / jnp.maximum(size, unit_size))


def _sizes(batch: Array) -> Array:
    """Norms whose derivative is finite at zero."""
    largest = jax.lax.stop_gradient(safe_norm(jnp.abs(batch)))
    scaled = batch / each(jnp.where(largest > 0, largest, 1), batch).astype(batch.dtype)
    squares = jnp.sum((scaled * jnp.conj(scaled)).real, axis=range(1, batch.ndim))
    return largest * jnp.sqrt(jnp.where(largest > 0, squares, 1))
