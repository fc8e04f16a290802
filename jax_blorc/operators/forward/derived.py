"""Forward models that are made from another."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import Shape
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.forward.hooks import Curvature
from jax_blorc.operators.forward.mask import times_mask


class Derived(ForwardModel):
    """Has the data, and the arrays for each signal, of its `A`."""

    A: ForwardModel

    @property
    def per_signal(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.A.per_signal

    @property
    def any_precision(self) -> bool:  # type: ignore[override]
        return self.A.any_precision

    @property
    def samplewise(self) -> bool:  # type: ignore[override]
        return self.A.samplewise

    @property
    def mixes_units(self) -> bool:  # type: ignore[override]
        return self.A.mixes_units

    @property
    def complex_data(self) -> bool:  # type: ignore[override]
        return self.A.complex_data

    def checked(self) -> Self:
        return self

    def measured(self, y: Array) -> Array:
        return self.A.measured(y)

    def own_arrays(self) -> dict[str, Array]:
        return self.A.own_arrays()

    def with_own(self, arrays: dict[str, Any]) -> Self:
        return dataclasses.replace(self, A=self.A.with_own(arrays))  # type: ignore[type-var]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scaled(Derived):
    """`A` times a positive number."""

    A: ForwardModel
    factor: Array

    def apply(self, x: Array) -> Array:
        return self.factor * self.A.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.factor * self.A.adjoint(y)

    def normal(self, x: Array) -> Array:
        return self.factor**2 * self.A.normal(x)

    def shapes(self, data: Shape, rank: int, dtype: Any) -> tuple[Shape, Shape]:
        return self.A.shapes(data, rank, dtype)

    def field_of_view(self, shape: Shape) -> Array | bool:
        return self.A.field_of_view(shape)

    def spectrum(self, shape: Shape) -> Array | None:
        return self._squared(self.A.spectrum(shape))

    def nearest_spectrum(self, shape: Shape) -> Array | None:
        return self._squared(self.A.nearest_spectrum(shape))

    def edge_factors(self, shape: Shape, inverse: Array) -> tuple[Array, ...]:
        return self.A.edge_factors(shape, self.factor**2 * inverse)

    def precondition(self, x: Array, inverse: Array, edges: tuple[Array, ...]) -> Array:
        return self.A.precondition(x, self.factor**2 * inverse, edges) / self.factor**2

    def curvature(self, shape: Shape, like: Array) -> Curvature:
        own = self.A.curvature(shape, like)
        return own._replace(gain=self.factor**2 * own.gain)

    def _squared(self, spectrum: Array | None) -> Array | None:
        return None if spectrum is None else self.factor**2 * spectrum


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tied(Derived):
    """`A` of a series whose sample i is the unknown `ties[i]`, of which there are `count`."""

    A: ForwardModel
    ties: Array
    count: int = dataclasses.field(metadata={"static": True})

    @property
    def samplewise(self) -> bool:  # type: ignore[override]
        return self.picks_samples

    @property
    def picks_samples(self) -> bool:
        return self.A.picks_samples

    def apply(self, x: Array) -> Array:
        return self.A.apply(x[..., self.ties])

    def adjoint(self, y: Array) -> Array:
        each_sample = self.A.adjoint(y)
        sums = jnp.zeros_like(each_sample, shape=(*each_sample.shape[:-1], self.count))
        return sums.at[..., self.ties].add(each_sample)

    def shapes(self, data: Shape, rank: int, dtype: Any) -> tuple[Shape, Shape]:
        measured, shape = self.A.shapes(data, rank, dtype)
        if shape != self.ties.shape:
            raise ValueError(f"There are {len(self.ties)} times, but the signals have shape {shape}.")
        return measured, (self.count,)

    def curvature(self, shape: Shape, like: Array) -> Curvature:
        own = self.A.curvature(self.ties.shape, like)
        return Curvature(own.gain * len(self.ties) / self.count, own.typical, exact=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Weighted(Derived):
    """`A` with a factor on each measurement. Flags keep it or drop it."""

    A: ForwardModel
    factors: Array

    def apply(self, x: Array) -> Array:
        return self._weighted(self.A.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.A.adjoint(self._weighted(y))

    def shapes(self, data: Shape, rank: int, dtype: Any) -> tuple[Shape, Shape]:
        return self.A.shapes(data, rank, dtype)

    def nearest_spectrum(self, shape: Shape) -> Array | None:
        return self.A.nearest_spectrum(shape)

    def _weighted(self, y: Array) -> Array:
        return times_mask(self.factors, y)
