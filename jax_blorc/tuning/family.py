"""One problem at every strength."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.datafits import Datafit, Quadratic
from jax_blorc.numerics.arrays import Shape, cast_floats, working_dtype
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.kinds import with_samples_kept
from jax_blorc.operators.parts import by_parts
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.solver.api import solve
from jax_blorc.solver.inputs import arguments, terms
from jax_blorc.solver.options import Options, Solution, WarmStart, out_of_reach

PROBED_COLUMNS = 9
FEW_SAMPLES = 8  # A Gaussian blur with a standard deviation of 3 spreads an unknown over about so many.


class Family(NamedTuple):
    """Its arrays have the full shapes of y and of Wx. A strength has the shape of the batch."""

    W: Regularizer
    y: Array
    A: ForwardModel
    weights: Array
    bounds: terms.Bounds
    datafit: Datafit | None
    even_weight: Array | None  # If all rows have the same. Groups are solved faster where that shows in the shape.

    @classmethod
    def of(cls, W: Any, y: Any, A: Any, weights: Any, bounds: Any, datafit: Any, options: Options) -> "Family":
        W, y, A, weights, bounds, datafit = problem = arguments.posed(W, y, A, weights, bounds, datafit, options)
        parts, (_, A, *_), signals, *_ = arguments.fitted(problem, None, options)
        y = A.with_own(signals.own_arrays).measured(signals.y)
        if not jnp.isfinite(y).all():
            raise ValueError("y holds NaN or inf. For missing samples, pass A=Mask(np.isfinite(y)).")
        is_even = weights is None or (not isinstance(weights, tuple) and weights.ndim == 0)
        even_weight = jnp.asarray(1.0 if weights is None else weights, signals.weights[0].dtype) if is_even else None
        return cls(cast_floats(W, working_dtype(y)), y, A, parts.join(signals.weights), bounds, datafit, even_weight)

    @property
    def batch(self) -> Shape:
        return arguments.fit_together(self.W, self.A, self.y)[0]

    @property
    def is_composite(self) -> bool:
        return terms.is_composite(self.W, self.bounds, self.datafit)

    @property
    def has_groups(self) -> bool:
        """Whether it may have, or a term that acts like them."""
        return terms.is_composite(self.W, terms.NO_BOUNDS, None)

    @property
    def data_term(self) -> Datafit:
        return terms.for_samples(self.datafit or Quadratic(), self.y.shape, self.y.real.dtype)

    @property
    def sample_weights(self) -> np.ndarray:
        """Zero where y holds no data."""
        seen = self.A.measured(jnp.ones_like(self.y)) != 0
        return np.where(seen, np.asarray(self.data_term.weights, float), 0)

    def cold_start(self) -> WarmStart:
        shape = self.batch + tuple(arguments.fit_together(self.W, self.A, self.y)[1].shape)
        is_complex = arguments.has_complex_signal(self.A, self.y, shape[len(self.batch) :])
        dtype = jnp.promote_types(self.y.real.dtype, jnp.complex64) if is_complex else self.y.real.dtype
        return WarmStart(jnp.full(shape, out_of_reach(dtype), dtype), jnp.zeros(self.weights.shape, dtype))

    def solved(self, strength: Any, start: WarmStart | None, options: Options) -> Solution:
        strength = jnp.asarray(strength, self.y.real.dtype)
        weights = jnp.expand_dims(strength, range(strength.ndim, self.weights.ndim))
        weights = weights * (self.weights if self.even_weight is None else self.even_weight)
        extras: dict[str, Any] = {"bounds": self.bounds, "datafit": self.datafit}
        return solve(self.W, self.y, A=self.A, weights=weights, warm_start=start, options=options, **extras)

    def without(self, held_out: np.ndarray) -> "Family":
        """`held_out` is shaped like one signal's y."""
        if not self.is_composite:
            return self._replace(A=with_samples_kept(self.A, jnp.asarray(~held_out)))
        datafit, kept = self.data_term, np.broadcast_to(~held_out, self.y.shape)
        return self._replace(datafit=dataclasses.replace(datafit, weights=datafit.weights * kept))

    def is_regression(self) -> bool:
        """Whether a typical unknown shows in many samples, as in a table. A matrix may also hold a narrow blur."""
        x = self.cold_start().x
        if self.A.picks_samples or self.A.nearest_spectrum(shape := x.shape[len(self.batch) :]) is not None:
            return False
        counts, size = [], math.prod(shape)
        for index in np.random.default_rng(0).permutation(size)[:PROBED_COLUMNS]:
            unit = jnp.asarray(np.broadcast_to((np.arange(size) == index).reshape(shape), x.shape), x.dtype)
            squares = for_each_signal(np.abs(np.asarray(self.A.apply(unit))), self.batch).astype(float) ** 2
            if squares.any():
                counts.append(np.sum(squares.sum(axis=-1) ** 2) / np.sum(squares**2))
        # A Gaussian column counts a third of its samples, which in a short table is few.
        return not counts or bool(np.median(counts) > min(FEW_SAMPLES, squares.shape[-1] / 6))

    def row_sizes(self) -> np.ndarray:
        """About the norm of each weighted row. It is infinite for one that is held at zero."""
        noise = np.random.default_rng(0).normal(size=self.cold_start().x.shape)
        sizes = np.abs(np.asarray(self.W.apply(jnp.asarray(noise, self.y.real.dtype)), float))
        return sizes * np.where(sizes > 0, np.abs(np.asarray(self.weights)), 0)

    def likely_strength(self) -> np.ndarray:
        """At which the rows pull about as hard as the data would on a constant prediction."""
        shape = math.prod(self.batch), math.prod(self.y.shape[len(self.batch) :])
        datafit, y = jax.tree.map(lambda leaf: leaf.reshape(shape), (self.data_term, self.y))

        def largest_force(slopes: Array) -> np.ndarray:
            force = self.A.adjoint(slopes.reshape(self.y.shape))
            return for_each_signal(np.abs(np.asarray(force)), self.batch).max(axis=-1).astype(float)

        force = largest_force(by_parts(datafit.slopes_at_mean, y))
        force = np.where(force > 0, force, largest_force(y))  # A constant y still has units.
        sizes = for_each_signal(self.row_sizes(), self.batch)
        responds = (sizes > 0) & (sizes < math.inf)
        if not responds.any(axis=-1).all():
            raise ValueError("W has no row with a weight above 0 and below inf, so there is no strength to choose.")
        return np.where(force > 0, force, 1) / np.nanmedian(np.where(responds, sizes, np.nan), axis=-1)


def for_each_signal(values: Any, batch: Shape) -> np.ndarray:
    """With one axis after those of the batch."""
    return np.asarray(values).reshape(*batch, math.prod(values.shape[len(batch) :]))


def along(values: np.ndarray, like: Any) -> np.ndarray:
    """One value for each signal, shaped to broadcast against `like`."""
    return np.reshape(values, np.shape(values) + (1,) * (np.ndim(like) - np.ndim(values)))
