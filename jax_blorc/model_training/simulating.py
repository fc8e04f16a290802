"""Training data for `fit_model` with a forward model: measurements simulated from clean crops."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.learning.loop import Source
from jax_blorc.learning.step import Batch, summed_loss
from jax_blorc.model_training.calibration import LOG_FACTORS, summit
from jax_blorc.numerics.arrays import Shape, as_complex, cast_floats, opaque
from jax_blorc.numerics.batch import each
from jax_blorc.numerics.compiling import jit_by_class
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.forward.margins import WithMargins
from jax_blorc.operators.forward.normalising import normalised
from jax_blorc.operators.kinds import as_forward_model
from jax_blorc.reweighting.scheme import as_scheme
from jax_blorc.signals import add_noise
from jax_blorc.solver.inputs.arguments import own_arrays_for
from jax_blorc.solver.options import Options

TUNING_SAMPLES, TUNING_BATCHES = 8192, (4, 16)  # Short signals differ widely, so they need more batches.
TUNING_SAMPLES_IN_CROPS = 2**16  # Crops differ widely, from flat background to edges.
JUDGING_BATCHES = 16
MOST_SEARCHES = 5  # Each goes on from the end of the range of the one before.
TUNING = Options(settle=0.05, max_iter=100, warn=False)  # Only the order of the losses counts, so a rough solve serves.


class Instrument(NamedTuple):
    """What measures a crop."""

    draw: Callable[[Array], Any]  # From a key to an A.
    sigma: float  # The level of its noise.

    def A(self, key: Array) -> ForwardModel:
        return cast_floats(opaque(as_forward_model(self.draw(key))), jnp.float32)

    @property
    def example(self) -> ForwardModel:
        return self.A(jax.random.key(0))

    def crop_shape(self, signals: list[np.ndarray], side: int, is_default: bool) -> tuple[Shape, int]:
        """The shape of x where y has this side, unless A has a shape of its own, and the border that y leaves out."""
        A, axes = self.example, signals[0].ndim
        smallest = np.min([signal.shape for signal in signals], axis=0)
        wanted = np.broadcast_shapes((1,) * axes, *map(np.shape, A.own_arrays().values()))
        measured, shape = A.shapes(tuple(side if size == 1 else size for size in wanted), axes, jnp.float32)
        if len(wanted) > axes or len(shape) != axes:
            raise ValueError(f"A must take one signal of {axes} axes. For a different one at each step, give random_A.")
        margins = np.zeros(axes, int) if hasattr(A, "shape") else np.subtract(shape, measured)
        if is_default and margins.any():
            shape = tuple(map(int, np.maximum(np.minimum(shape, smallest), margins + 1)))
        if any(np.greater(shape, smallest)):
            raise ValueError(
                f"A takes signals of shape {shape}, but the smallest sides in clean are {tuple(smallest.tolist())}. "
                "Leave out small signals, or train through a smaller A of the same kind."
            )
        return shape, math.ceil(margins.max() / 2)

    def level(self, shape: Shape) -> float:
        """The noise level at which its problem is one of denoising."""
        return self.sigma * float(normalised(self.example, shape, 1, jnp.float32).noise_gain[0])

    def measure(self, level: float, margin: int, key: Array, members: Array, batch: Batch) -> Batch:
        """Each problem is scaled to the model's `level`, as `model(y, sigma, A=A)` does with its weights."""
        # The members use the small numbers.
        A, clean = self.A(jax.random.fold_in(key, 2**30)), batch.clean
        if A.per_signal:
            A = A.with_own(own_arrays_for(A, A.apply(clean)))
        A, factor, noise_gain = normalised(A, clean.shape[1:], len(clean), jnp.float32)
        clean = clean * each(level / (self.sigma * noise_gain), clean)
        if A.takes_complex(clean.shape[1:], jnp.float32):
            clean = as_complex(clean, jnp.float32)

        def with_noise(member: Array, exact: Array, gain: Array) -> Array:
            return add_noise(jax.random.fold_in(key, 2**30 + 1 + member), exact, factor * level / gain)

        y = jax.vmap(with_noise)(members, A.apply(clean), noise_gain)
        if margin:
            A, clean = WithMargins(A, margin), jnp.pad(clean, ((0, 0), (margin, margin)))
        return batch._replace(clean=clean, noisy=y, A=A, border=batch.border + margin, level=level)


class Judge(NamedTuple):
    """Scores a W on batches of the source, solved as a model solves them."""

    source: Source
    shape: Shape
    key: Array
    smoothing: float
    has_crops: bool  # Of larger signals.

    def at_best_strength(self, W: Any) -> Any:
        """W with the factor on its penalty that does best on a few batches."""
        samples = TUNING_SAMPLES_IN_CROPS if self.has_crops else TUNING_SAMPLES
        batches = np.clip(samples // (self.source.sizes[0] * math.prod(self.shape)), *TUNING_BATCHES)
        keys = jax.random.split(self.key, int(batches))
        for _ in range(MOST_SEARCHES):
            trials = [as_scheme(W).strengthened(jnp.float32(factor)).unwrapped() for factor in np.exp(LOG_FACTORS)]
            best = summit(-np.log(np.array([self._total_loss(trial, keys) for trial in trials]) + np.finfo(float).tiny))
            W = as_scheme(W).strengthened(jnp.exp(jnp.float32(best))).unwrapped()
            if LOG_FACTORS[0] < best < LOG_FACTORS[-1]:
                break
        return W

    def better_of(self, first: Any, second: Any) -> Any:
        """On other batches than those that tuned the strengths."""
        keys = jax.random.split(jax.random.fold_in(self.key, 2**30), JUDGING_BATCHES)
        return min(first, second, key=lambda W: self._total_loss(W, keys))

    def _total_loss(self, W: Any, keys: Array) -> float:
        source, members = self.source, jnp.arange(self.source.sizes[0])
        losses = (_loss(source.draw, W, key, source.shared, members, self.smoothing) for key in keys)
        return float(np.nan_to_num(sum(map(float, losses)), nan=np.inf))


@jit_by_class("draw")
def _loss(draw: Any, W: Any, key: Array, pool: Any, members: Array, smoothing: float) -> Array:
    return summed_loss(W, draw(key, pool, members), dataclasses.replace(TUNING, smoothing=smoothing))[0]
