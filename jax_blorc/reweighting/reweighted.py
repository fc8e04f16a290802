"""Several ℓ1 solves in a row, each with weights computed from the result before it."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jax_blorc.numerics.arrays import Shape, as_array, cast_floats, opaque, parameters_of
from jax_blorc.numerics.batch import signal_axes
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.kinds import as_forward_model, as_regularizer
from jax_blorc.operators.parts import by_parts
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.regularizers.convolution import Convolution
from jax_blorc.reweighting.deep_map import DeepMap, checked_dilations
from jax_blorc.reweighting.filters import kernels, rows_as, unwrapped, with_unit_rows
from jax_blorc.reweighting.links import checked_links
from jax_blorc.reweighting.positions import frame, from_frame
from jax_blorc.reweighting.rounds import solve_in_rounds
from jax_blorc.reweighting.scheme import Scheme
from jax_blorc.reweighting.weight_map import WeightMap
from jax_blorc.solver.api import DEFAULTS, solve
from jax_blorc.solver.options import Options, Solution, WarmStart

Map = WeightMap | DeepMap

# For `reconstruct`.
ROUNDS = 3  # Fitted on simulated measurements.
# The first weights are those of a flat signal, which are too strong for any other. They get this share.
FIRST_SHARE = {WeightMap: 0.5, DeepMap: 0.2}  # Fitted on simulated measurements.
# A hides part of the noise that the map expects. This much variance stands in for it.
MISSING_NOISE = {WeightMap: 0.4, DeepMap: 0.2}  # Fitted on simulated measurements.
# Of x's standard deviation. At a lower noise level, the map would take everything for an edge.
LEAST_SENSED = 0.1  # Fitted on simulated measurements.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Reweighted(Scheme):
    """A regularizer of several passes, trained by `fit` and applied by `restore` as a plain W is.

    Pass j solves argmin ½‖Ax − y‖² + Σ weightsᵢ|(Wx)ᵢ|. Its weights come from `maps[j]`, which reads the
    responses of `sensors` to the noisy data and to the previous result, in units of `sigma`. Each pass is
    convex; the whole is not.

    Given an A, a `Model` repeats the last map instead; see `reconstruct`.
    """

    W: Any
    sensors: Any
    maps: tuple[Map, ...]
    sigma: float = dataclasses.field(metadata={"static": True})

    resumes = False

    @classmethod
    def create(
        cls,
        W: Any,
        sigma: float,
        *,
        key: Array,
        passes: int = 2,
        hidden: int = 32,
        sensors: Any = None,
        dilations: Sequence[int] | None = None,
    ) -> "Reweighted":
        """A starting point whose weights are all 1, so that it denoises as W does at noise level `sigma`.

        `sensors` defaults to W; its rows are scaled to unit norm. Its filters may be longer than W's, by
        an even number of taps. `dilations`, such as (1, 2, 4), gives deep weight maps with one residual layer
        for each entry, whose filters have that spacing. They see further, and can read all channels together.
        """
        W = as_regularizer(W)
        sensors = _own_sensors(W) if sensors is None else as_regularizer(sensors)
        dtype = jnp.result_type(float, *jax.tree.leaves(parameters_of(W)))
        if passes < 1 or hidden < 1 or not 0 < sigma < math.inf:
            raise ValueError(f"passes, hidden and sigma must be positive, but are {passes}, {hidden} and {sigma}.")
        _check_sensors(W, sensors)

        sizes, keys = (2 * sensors.channel_count, hidden, W.channel_count), jax.random.split(key, (passes, 2))
        maps: tuple[Map, ...]
        if dilations is None:
            maps = tuple(WeightMap.create(pair, *sizes, dtype) for pair in keys)
        else:
            spacing = checked_dilations(dilations)
            maps = tuple(DeepMap.create(pair[0], *sizes, _spatial_axes(W), spacing, dtype) for pair in keys)
        return cls(unwrapped(W), unwrapped(cast_floats(with_unit_rows(sensors), dtype)), maps, float(sigma))

    def unwrapped(self) -> "Reweighted":
        return self

    def labels(self) -> Any:
        maps = tuple(weight_map.labels() for weight_map in self.maps)
        return dataclasses.replace(self, W="W", sensors="sensors", maps=maps)  # type: ignore[arg-type]

    def operators(self) -> dict[str, Regularizer]:
        return super().operators() | {"sensors": as_regularizer(self.sensors)}

    def check(self) -> None:
        """Raise an error unless the parts fit together."""
        W, sensors = self.operators().values()
        _check_sensors(W, sensors)
        rows, seen = W.channel_count, sensors.channel_count
        for weight_map in self.maps:
            if not weight_map.fits(2 * seen, rows, _spatial_axes(W)):
                shapes = [layer.shape for layer in jax.tree.leaves(weight_map)]
                raise ValueError(f"A weight map of shapes {shapes} does not fit {seen} sensors and {rows} rows.")
        if not 0 < self.sigma < math.inf:
            raise ValueError(f"sigma must be positive and finite, but is {self.sigma}.")

    def passes(
        self,
        y: ArrayLike,
        *,
        A: Any = None,
        bounds: Any = None,
        datafit: Any = None,
        scale: Array | None = None,
        links: Array | None = None,
        warm_start: Solution | WarmStart | None = None,
        options: Options = DEFAULTS,
    ) -> list[tuple[Array, Solution]]:
        """The weights and the `Solution` of each pass. The result is the last solution's `x`.

        Where the noise varies, `scale` is its level at each row of W over `sigma`, broadcast against Wx. For a
        stack of filter banks, it is shaped like x, with an axis of one before those of a signal.
        If y's first axis holds channels, `links` is a square matrix whose row c says how much a deep map reads each
        other channel for the weights of channel c. A row sums to 1 or 0. `warm_start` is for the first solve,
        and `bounds` and `datafit` for all.
        """
        A = as_forward_model(A)
        y = opaque(as_array("y", y, complex_allowed=True))
        solve_with = functools.partial(solve, self.W, y, A=A, bounds=bounds, datafit=datafit, options=options)
        solution = None
        if links is not None:
            links = checked_links(links, y)
        if A.isometric:
            data = A.adjoint(y)
        else:  # The sensors need a signal: take the unweighted solution, with the misfit put back.
            solution = solve_with(weights=from_frame(self.penalty, scale), warm_start=warm_start)
            data = solution.x + A.adjoint(y - A.apply(solution.x))
        results = []
        for weight_map in self.maps:
            weigh = functools.partial(self._weights, weight_map, scale, links)
            weights = by_parts(weigh, data) if solution is None else by_parts(weigh, data, solution.x)
            weights = from_frame(self.penalty, weights)
            solution = solve_with(weights=weights, warm_start=solution or warm_start)
            results.append((weights, solution))
        return results

    def reconstruct(
        self, y: Array, A: ForwardModel, scale: Array | None, links: Array | None, options: Options
    ) -> Solution:
        given = jnp.ones((), y.real.dtype) if scale is None else scale
        kind = type(self.maps[-1])

        def from_parts(level: Array, data: Array, x: Array) -> Array:
            noisy, previous = self._features(data, level, MISSING_NOISE[kind]), self._features(x, level)
            return self.maps[-1].weights(noisy, previous, _spatial_axes(self.penalty), links)

        def weigh(x: Array, first: Array) -> Array:
            # A minimiser x is also the denoised version of x + Aᵀ(y − Ax), which so stands for the noisy signal.
            data = jnp.where(first, 0, x + A.adjoint(y - A.apply(x)))
            variance = jnp.var(x, axis=signal_axes(x)).reshape(-1, *(1,) * (_spatial_axes(self.penalty) + 1))
            level = jnp.sqrt(jnp.maximum(given**2, variance * (LEAST_SENSED / self.sigma) ** 2))
            weights = by_parts(functools.partial(from_parts, level), data, x)
            return from_frame(self.penalty, jnp.where(first, FIRST_SHARE[kind], 1) * given * weights)

        return solve_in_rounds(self.W, y, A, weigh, ROUNDS, options)

    def strengthened(self, factor: Array) -> "Reweighted":
        return dataclasses.replace(self, maps=(*self.maps[:-1], self.maps[-1].times(factor)))

    def sliding(self, patch: Shape, weight: float) -> "Reweighted":
        W, sensors = (rows_as(operator, patch) for operator in self.operators().values())
        repeated = self.maps[-1].pointwise(len(patch))
        return Reweighted(Convolution(weight * W), Convolution(sensors), (repeated,), self.sigma)

    def _weights(
        self, weight_map: Map, scale: Array | None, links: Array | None, data: Array, last: Array | None = None
    ) -> Array:
        noisy = self._features(data, scale)
        previous = noisy if last is None else self._features(last, scale)
        weights = weight_map.weights(noisy, previous, _spatial_axes(self.penalty), links)
        return weights if scale is None else scale * weights

    def _features(self, x: Array, scale: Array | None, added_variance: float = 0.0) -> Array:
        """Compressed magnitudes of the sensor responses, aligned with the rows of W."""
        W, sensors = self.operators().values()
        margins = [(extra // 2, extra // 2) for extra in _extra_taps(W, sensors)]
        response = sensors.apply(jnp.pad(x, [(0, 0)] * (x.ndim - len(margins)) + margins, mode="symmetric"))
        response /= self.sigma if scale is None else self.sigma * scale
        return 0.5 * jnp.log1p(4 * response**2 + 4 * added_variance) - 0.5


def _own_sensors(W: Regularizer) -> Regularizer:
    """W itself, or where its weights are computed at every sample, its filters with a middle tap."""
    if frame(W) is W:
        return W
    return Convolution(jnp.pad(kernels(W), [(0, 0), *((1 - taps % 2, 0) for taps in W.filter_shape)]))


def _spatial_axes(W: Regularizer) -> int:
    """How many axes of Wx follow its channel axis."""
    return len(W.filter_shape) or len(W.output_shape) - 1


def _extra_taps(W: Regularizer, sensors: Regularizer) -> list[int]:
    return [long - short for long, short in zip(sensors.filter_shape, frame(W).filter_shape, strict=True)]


def _check_sensors(W: Regularizer, sensors: Regularizer) -> None:
    fits = len(W.filter_shape) == len(sensors.filter_shape)
    if fits and W.filter_shape:
        fits = all(extra >= 0 and extra % 2 == 0 for extra in _extra_taps(W, sensors))
    elif fits:
        fits = (W.shape, W.output_shape[1:]) == (sensors.shape, sensors.output_shape[1:])
    if not fits:
        raise ValueError(
            f"Sensors that are {sensors.described()} do not fit {W.described()}. Use the same kind of operator, "
            "with the same columns or with an even number of extra taps."
        )
