"""One training run of `fit_model`, from a source of batches to a `Model`, whatever the kind of data."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jax_blorc.learning.defaults import OptionsSchedule, default_optimizer, in_dct_basis, keeping_mean, without_mean
from jax_blorc.learning.devices import Devices
from jax_blorc.learning.loop import FitResult, Source, options_at, run_epochs
from jax_blorc.model_training.simulating import Judge
from jax_blorc.models.model import Model
from jax_blorc.numerics.arrays import Shape, cast_floats
from jax_blorc.reweighting.filters import with_free_means
from jax_blorc.reweighting.scheme import as_scheme
from jax_blorc.solver.options import Options
from jax_blorc.transforms import dct_filters

# By the number of signal axes.
TAPS = {1: (8,), 2: (5, 5), 3: (3, 3, 3)}  # Fitted on training runs.
ITERATIONS = {1: 40, 2: 12, 3: 12}  # Fitted on training runs.
SMOOTHING = 0.1  # A model states one ε for all data. Fitted on training runs.


class Run(NamedTuple):
    """The arguments of `fit_model` that do not depend on the kind of data."""

    W: Any
    key: Array
    zero_mean: bool
    optimizer: optax.GradientTransformation | None
    options: OptionsSchedule
    devices: Devices
    callback: Callable[[FitResult], Any] | None
    resume: FitResult | None
    step_factor: float | None = None  # On the steps of the default optimizer.

    @property
    def smoothing(self) -> float:
        return float(options_at(self.options, jnp.float32(1)).smoothing)

    def start(self, axes: int, level: float) -> Any:
        W = dct_filters(TAPS[axes], level) if self.W is None else self.W
        start = cast_floats(as_scheme(W).unwrapped(), jnp.float32)
        return start if self.zero_mean else with_free_means(start)

    def model(self, start: Any, level: float, source: Source, epochs: int) -> Model:
        optimizer = self.optimizer or self._default_optimizer(start, level, epochs * len(source.sizes))
        if self.zero_mean:
            start, optimizer = without_mean(start), keeping_mean(optimizer)
        result = run_epochs(
            start, source, self.devices, key=self.key, optimizer=optimizer, epochs=epochs,
            options=self.options, validate=None, callback=self.callback, resume=self.resume,
        )  # fmt: skip
        iterations = ITERATIONS[len(as_scheme(start).penalty.filter_shape)]
        return Model(result.W, level, iterations=iterations, history=result.history, smoothing=self.smoothing)

    def model_through_A(
        self, start: Any, level: float, source: Source, epochs: int, shape: Shape, has_crops: bool
    ) -> Model:
        """With the strength tuned before and after. A given W is kept if training has made it worse."""
        judge = Judge(source, shape, self.key, self.smoothing, has_crops)
        if self.resume is None or self.W is not None:
            start = judge.at_best_strength(without_mean(start) if self.zero_mean else start)
        model = self.model(start, level, source, epochs)
        learned = judge.at_best_strength(model.W)
        return dataclasses.replace(model, W=learned if self.W is None else judge.better_of(learned, start))

    def _default_optimizer(self, start: Any, level: float, steps: int) -> optax.GradientTransformation:
        usual = in_dct_basis(default_optimizer(start, level, steps))
        return usual if self.step_factor is None else optax.chain(usual, optax.scale(self.step_factor))


def with_stated_smoothing(options: OptionsSchedule) -> OptionsSchedule:
    """`Options.training` would choose one for each crop."""
    if not isinstance(options, Options):
        return lambda progress: with_stated_smoothing(options(progress))  # type: ignore[return-value]
    if options.accuracy is None:
        return options
    own = options.smoothing
    return dataclasses.replace(options, smoothing=own + (own == 0) * SMOOTHING / options.accuracy**2)
