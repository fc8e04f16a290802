"""Training data for `fit_model` from measurements alone: reconstruct from most of them, and predict the others.

The noise in the held-out measurements is independent of the reconstruction, so it adds only a constant to the expected
loss. They test what the penalty fills in where A does not see. They hardly test how well the noise is removed where A
does see, so the other measurements are `recorrupt`ed, and count in the loss too.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.learning import fingerprint
from jax_blorc.learning.crops import source_of
from jax_blorc.learning.devices import Devices
from jax_blorc.learning.loop import Source
from jax_blorc.learning.step import Batch
from jax_blorc.model_training.pairing import RECORRUPTION
from jax_blorc.models.reconstructing import LEAST_NOISE
from jax_blorc.numerics.arrays import Shape, as_complex, cast_floats
from jax_blorc.numerics.batch import each
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.forward.blur import Blur
from jax_blorc.operators.forward.coils import Coils
from jax_blorc.operators.forward.derived import Scaled
from jax_blorc.operators.forward.fourier import Fourier
from jax_blorc.operators.forward.margins import WithMargins
from jax_blorc.operators.forward.normalising import flat_fit, normalised
from jax_blorc.operators.forward.radon import Radon
from jax_blorc.operators.kinds import as_forward_model, with_samples_kept
from jax_blorc.signals import recorrupt
from jax_blorc.solver.inputs.arguments import has_complex_signal, own_arrays_for

HELD_OUT = 0.2  # The share of the measurements.
# A measurement that smooth signals excite this many times more than the median, as in the centre of k-space, is never
# held out. No reconstruction has to do without it, and its error would drown the others.
ESSENTIAL, PROBES = 10.0, 8
SAMPLES_IN_STEP, LARGEST_BATCH = 2**14, 32  # For the default batch.


class Measurements(NamedTuple):
    """Each array has an entry for each signal, or for each forward model."""

    y: Array
    own_arrays: dict[str, Array]  # Of a shared A.
    A: ForwardModel  # The arrays of one or several, stacked.
    is_essential: Array


@dataclasses.dataclass(frozen=True)
class Splitter:
    data: Measurements
    shape: Shape  # Of x.
    sigma: float

    @classmethod
    def of(cls, noisy: Any, A: Any, sigma: Any) -> "Splitter":
        if not (isinstance(sigma, float | int | np.number | Array) and np.ndim(sigma) == 0 and 0 < sigma < math.inf):
            raise ValueError(
                f"To learn from measurements, give sigma, one level for all their noise, but it is {sigma!r}. "
                "Divide signals of unequal levels by theirs. For MRI, take the "
                "standard deviation of the real part of a scan without a signal."
            )
        is_listed = isinstance(A, list | tuple) and all(isinstance(own, ForwardModel) or np.ndim(own) == 2 for own in A)
        models = [cast_floats(as_forward_model(own), jnp.float32) for own in (A if is_listed else [A])]
        y, first = _stacked_measurements(noisy, models[0]), models[0]
        if len(models) not in (1, len(y)) or len({_outline(own) for own in models}) > 1:
            raise ValueError(
                f"A list of forward models needs one for each of the {len(y)} signals, all of one kind and size."
            )
        measured, shape = first.shapes(y.shape[1:], y.ndim - 1, jnp.float32)
        if measured != y.shape[1:] or not 1 <= len(shape) <= 3:
            raise ValueError(
                f"Each signal of noisy has shape {y.shape[1:]}, but A maps signals of shape {shape} to shape "
                f"{measured}. Signals must have 1, 2 or 3 axes."
            )
        y = as_complex(y, jnp.float32) if first.complex_data or has_complex_signal(first, y, shape) else y
        own_arrays = own_arrays_for(first, y) if len(models) == 1 else {}
        if len(models) == 1:
            y = first.with_own(own_arrays).measured(y)
        else:
            y = jnp.stack([own.measured(one) for own, one in zip(models, y, strict=True)])
        if not jnp.isfinite(y).all():
            raise ValueError("noisy holds NaN or inf where A measures. Mark those samples as missing in A's mask.")
        models = [own.shared_part() if own_arrays else own for own in models]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
        is_essential = jnp.stack([_essential(own, shape, measured) for own in models])
        return cls(Measurements(y, own_arrays, stacked, is_essential), shape, float(sigma))

    @property
    def example(self) -> ForwardModel:
        return _signals_at(self.data, jnp.zeros(1, jnp.int32))[1]

    @property
    def level(self) -> float:
        """The noise level at which the first signal's problem is one of denoising."""
        return self.sigma * float(normalised(self.example, self.shape, 1, jnp.float32).noise_gain[0])

    def source(
        self, level: float, margin: int, is_centred: bool, devices: Devices, batch_size: int | None, steps: int
    ) -> tuple[Source, int]:
        """As `random_crops`. Each problem is scaled to the model's `level`, as `model(y, sigma, A=A)` does it."""
        shape, count, has_own_A = self.shape, len(self.data.y), len(self.data.is_essential) > 1
        size = batch_size or int(np.clip(SAMPLES_IN_STEP // math.prod(shape), 1, min(LARGEST_BATCH, count)))
        if has_own_A and batch_size not in (None, 1):
            raise ValueError("With a forward model for each signal, a step takes one signal. Leave out batch_size.")
        size = 1 if has_own_A else size

        def draw(key: Array, data: Measurements, members: Array) -> Batch:
            order_key, split_key, noise_key = jax.random.split(key, 3)
            y, A, is_essential = _signals_at(data, jax.random.permutation(order_key, count)[members % count])
            kept = is_essential | jax.random.bernoulli(split_key, 1 - HELD_OUT, _split_shape(A, y.shape[1:]))
            kept = jnp.broadcast_to(kept, y.shape[1:])
            seen, factor, noise_gain = normalised(_keeping(A, kept), shape, len(y), jnp.float32)
            flat = flat_fit(seen, factor * jnp.where(kept[None], y, 0), shape)
            if is_centred:
                y -= each(flat.offset, y).astype(y.dtype) * A.apply(jnp.ones((len(y), *shape), jnp.float32))
            keys = jax.vmap(jax.random.fold_in, (None, 0))(noise_key, members)
            targets, noisier = jax.vmap(functools.partial(recorrupt, sigma=self.sigma, alpha=RECORRUPTION))(keys, y)
            targets, given = A.measured(jnp.where(kept[None], targets, y)), jnp.where(kept[None], noisier, 0)
            own_level = jnp.maximum(self.sigma * math.hypot(1, RECORRUPTION) * noise_gain, LEAST_NOISE * flat.contrast)
            scale = each(factor * level / own_level, y).astype(y.dtype)
            whole: ForwardModel = Scaled(A, factor)
            if margin:
                seen, whole = WithMargins(seen, margin), WithMargins(whole, margin)
            return Batch(scale * targets, scale * given, members < size, seen, level=level, scored_through=whole)

        settings = {
            "data": fingerprint.of_arrays(self.data),
            fingerprint.DETAILS: fingerprint.roughly("data", self.data),
            "kind of data": "measurements",
            "noise level": [level, self.sigma],
        }
        return source_of(draw, self.data, devices, size, steps, settings)


def _stacked_measurements(noisy: Any, A: ForwardModel) -> Array:
    if not isinstance(noisy, list | tuple):
        rank = len(A.shape) if hasattr(A, "shape") else A.kernel.ndim if isinstance(A, Blur) else None
        if rank is None:  # A mask may serve one signal, or each of a stack.
            raise ValueError("noisy must be a list of signals. Pass [signal] for one, or list(array) for a stack.")
        measured, _ = A.shapes(np.shape(noisy), rank, jnp.float32)
        noisy = [noisy] if np.ndim(noisy) <= len(measured) else list(np.asarray(noisy))
    if len(shapes := {np.shape(own) for own in noisy}) != 1:
        raise ValueError(f"With A, noisy needs one or more signals of one shape, but has the shapes {sorted(shapes)}.")
    y = np.stack([np.asarray(own) for own in noisy])
    return jnp.asarray(y, jnp.complex64 if np.iscomplexobj(y) else jnp.float32)


def _outline(A: ForwardModel) -> Any:
    return jax.tree.structure(A), tuple(map(np.shape, jax.tree.leaves(A)))


def _signals_at(data: Measurements, indices: Array) -> tuple[Array, ForwardModel, Array]:
    """If each signal has its own forward model, the first stands in for the others, which only pad the batch."""
    model = indices[0] if len(data.is_essential) > 1 else 0
    A, is_essential = jax.tree.map(lambda leaf: leaf[model], (data.A, data.is_essential))
    y, own_arrays = jax.tree.map(lambda leaf: leaf[indices], (data.y, data.own_arrays))
    return y, A.with_own(own_arrays), is_essential


def _split_shape(A: ForwardModel, measured: Shape) -> Shape:
    """1 along the axes whose measurements are held out together, since each would give the others away."""
    if isinstance(A, Coils):
        return (1, *measured[1:])
    return (1, measured[1]) if isinstance(A, Radon) else measured


def _keeping(A: ForwardModel, kept: Array) -> ForwardModel:
    if isinstance(A, Coils | Fourier):
        return dataclasses.replace(A, sampled=jnp.broadcast_to(A.sampled, kept.shape) * kept)
    return with_samples_kept(A, kept[None] if A.per_signal else kept)


def _essential(A: ForwardModel, shape: Shape, measured: Shape) -> Array:
    """In the `_split_shape`. It depends on A alone: a choice by the data would bias the loss."""
    if A.samplewise:
        return jnp.zeros(measured, bool)
    radius = np.linalg.norm(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), axis=0)
    noise = np.fft.fftn(np.random.default_rng(0).normal(size=(PROBES, *shape)), axes=range(1, 1 + len(shape)))
    smooth = np.fft.ifftn(noise / (radius + 1 / max(shape)), axes=range(1, 1 + len(shape))).real
    together = [1 + axis for axis, size in enumerate(_split_shape(A, measured)) if size == 1]
    power = np.mean(np.abs(A.apply(jnp.asarray(smooth, jnp.float32))) ** 2, axis=(0, *together), keepdims=True)[0]
    return jnp.asarray(power > ESSENTIAL * np.median(power[power > 0]))
