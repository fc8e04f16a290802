"""A matrix W whose rows each touch a few neighbouring samples. It is recognised if its pattern is known."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import as_floats, is_known
from jax_blorc.operators.sparse import Sparse

FEW_SAMPLES = 128  # Up to this many, the methods for a dense W are as fast.
MOST_TAPS, MOST_ROWS = 8, 4  # The span of a row, and the rows that start at one sample.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BandedMatrix(Sparse):
    channels: Array  # For each row, how many earlier ones start at the same sample,
    starts: Array  # and that sample. An empty row starts beyond the end.
    band_shape: tuple[int, int] = dataclasses.field(metadata={"static": True})  # The channels and the taps.

    @classmethod
    def recognised(cls, value: Any) -> "BandedMatrix | None":
        if (
            len(getattr(value, "shape", ())) != 2
            or not isinstance(value.shape[1], int)
            or value.shape[1] <= FEW_SAMPLES
        ):
            return None
        with jax.ensure_compile_time_eval():
            W = Sparse.of("W", value) or _from_dense(value)
        if W is None or not is_known((W.rows, W.columns)):
            return None
        (count, samples), rows, columns = W.size, np.asarray(W.rows), np.asarray(W.columns)
        inside, starts = (rows < count) & (columns < samples), np.full(count, samples)
        np.minimum.at(starts, rows[inside], columns[inside])
        taps = int(np.max(columns[inside] - starts[rows[inside]], initial=0)) + 1
        order, channels = np.argsort(starts, kind="stable"), np.empty(count, int)
        channels[order] = np.arange(count) - np.searchsorted(starts[order], starts[order])
        depth = int(np.max(channels[starts < samples], initial=0)) + 1
        if not 1 < taps <= MOST_TAPS or depth > MOST_ROWS:
            return None
        return cls(W.values, W.rows, W.columns, W.size, jnp.int32(channels), jnp.int32(starts), (depth, taps))

    @property
    def band_count(self) -> int:  # type: ignore[override]
        return self.band_shape[0]

    def band(self) -> Array:
        channels, starts = (own.at[self.rows].get(mode="fill", fill_value=self.size[1]) for own in self._places)
        band = jnp.zeros_like(self.values, shape=(*self.band_shape, self.size[1]))
        values = jnp.where(self.columns < self.size[1], self.values, 0)
        return band.at[channels, self.columns - starts, starts].add(values, mode="drop")

    def along_band(self, rows: Array) -> Array:
        zeros = jnp.zeros_like(rows, shape=(len(rows), self.band_count, self.size[1]))
        return zeros.at[:, *self._places].set(rows, mode="drop")

    @property
    def _places(self) -> tuple[Array, Array]:
        return self.channels, self.starts


def _from_dense(value: Any) -> Sparse | None:
    if not (isinstance(value, np.ndarray | Array) and is_known(value)):
        return None
    matrix = np.asarray(value)
    if matrix.dtype.kind not in "fiub" or np.count_nonzero(matrix) > MOST_TAPS * len(matrix):
        return None
    rows, columns = np.nonzero(matrix)
    return Sparse(as_floats("W", matrix[rows, columns]), jnp.int32(rows), jnp.int32(columns), matrix.shape)
