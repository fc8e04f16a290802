"""Divided differences at uneven times, which `transforms.trend` returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_floats, broadcast, is_known
from jax_blorc.numerics.batch import ratio
from jax_blorc.numerics.compensated import Pair
from jax_blorc.numerics.times import as_sample_times
from jax_blorc.operators.regularizers.linear_map import LinearMap


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trend(LinearMap):
    """Takes the differences of neighbours and multiplies them by `factors[0]`, and so on for each of the `factors`.

    Multiplied out, its rows would be rounded one by one, and no longer cancel a polynomial. In this form they do.
    """

    factors: tuple[Array, ...]  # With leading axes, if each signal has its own times.
    ties: Array | None = None  # For each sample, the rank of its time among the distinct ones.

    any_precision = takes_pairs = True
    summands, band_count = 2, 1

    @classmethod
    def of(cls, times: Any, degree: Any, weight: Any) -> "Trend":
        if isinstance(degree, bool) or not isinstance(degree, int | np.integer) or degree < 0:
            raise ValueError(f"degree must be an integer ≥ 0, such as 1 for straight pieces, but is {degree!r}.")
        times, ties = _distinct(as_sample_times(times))
        if not times.ndim or times.shape[-1] < degree + 2:
            raise ValueError(
                f"A trend of degree {degree} needs {degree + 2} distinct times, but they have shape {times.shape}."
            )
        # Known times are subtracted in float64, since a clock's readings may not fit float32.
        factors = [jnp.asarray(k / (times[..., k:] - times[..., :-k])) for k in range(1, degree + 1)]
        rows = (*times.shape[:-1], times.shape[-1] - degree - 1)
        last = broadcast("weight", as_floats("weight", weight), rows, "the shape of Wx,")
        if not is_known(times):
            last = jnp.where(jnp.all(jnp.diff(times) > 0, axis=-1, keepdims=True), last, jnp.nan)
        return cls((*factors, last.astype(last.dtype)), ties)

    @property
    def shape(self) -> Shape:
        return (self._distinct_times,) if self.ties is None else self.ties.shape

    @property
    def _distinct_times(self) -> int:
        return self.factors[0].shape[-1] + 1

    @property
    def output_shape(self) -> Shape:
        return self.factors[-1].shape[-1:]

    @property
    def batch_shape(self) -> Shape:
        """The leading axes of its arrays, if each signal has its own times."""
        return self.factors[0].shape[:-1]

    def described(self) -> str:
        return f"a trend at {self.shape[0]} times"

    def apply(self, x: Any) -> Any:
        """Samples at one time count as their mean."""
        x = x if isinstance(x, Pair) else jnp.asarray(x)
        if self.ties is not None:
            sums = jnp.zeros_like(x, shape=(*x.shape[:-1], self._distinct_times)).at[..., self.ties].add(x)
            x = _times(sums, 1 / jnp.bincount(self.ties, length=sums.shape[-1]).astype(sums.dtype))
        for factors in self.factors:
            x = _times(_differences(x), factors)
        return x

    def adjoint(self, u: Any) -> Any:
        if self.ties is not None:
            return super().adjoint(u)
        for factors in reversed(self.factors):
            u = _differences(jax.tree.map(_with_zero_ends, _times(u, -factors)))
        return u

    def band(self) -> Array:
        return jnp.pad(self._entries(), ((0, 0), (0, len(self.factors))))[None]

    def along_band(self, rows: Array) -> Array:
        return jnp.pad(rows, ((0, 0), (0, len(self.factors))))[:, None]

    def squared_row_norms(self) -> Array:
        return jnp.sum(self._entries() ** 2, axis=0)[None]

    def row_norms(self) -> Array:
        entries = self._entries()
        largest = jnp.max(jnp.abs(entries), axis=0, keepdims=True)
        return largest * jnp.sqrt(jnp.sum(ratio(entries, largest) ** 2, axis=0, keepdims=True))

    def with_rows_scaled(self, factors: Array) -> "Trend":
        return Trend((*self.factors[:-1], self.factors[-1] * factors[0]), self.ties)

    def _entries(self) -> Array:
        """(taps, rows)."""
        entries = jnp.ones_like(self.factors[0], shape=(1, self._distinct_times))
        for factors in self.factors:
            later, earlier = jnp.pad(entries[:, 1:], ((1, 0), (0, 0))), jnp.pad(entries[:, :-1], ((0, 1), (0, 0)))
            entries = factors[None] * (later - earlier)
        return entries


def _distinct(times: Any) -> tuple[Any, Array | None]:
    """In order, and the `ties` unless they were so already."""
    if not is_known(times) or not times.ndim or np.all(np.diff(times) > 0):
        return times, None
    if times.ndim > 1:
        raise ValueError(
            "Where each signal has its own times, they must be strictly increasing. "
            "Sort them, and solve signals with repeated times one by one."
        )
    distinct, ties = np.unique(times, return_inverse=True)
    return distinct, jnp.asarray(ties, jnp.int32)


def _differences(x: Any) -> Any:
    later, earlier = (jax.tree.map(lambda own, part=part: own[..., part], x) for part in np.s_[1:, :-1])
    return later.minus(earlier) if isinstance(x, Pair) else later - earlier


def _times(x: Any, factors: Array) -> Any:
    if isinstance(x, Pair):
        return x.times(jnp.broadcast_to(factors, x.high.shape))
    return jnp.multiply(*jnp.broadcast_arrays(x, factors))


def _with_zero_ends(x: Array) -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(1, 1)])
