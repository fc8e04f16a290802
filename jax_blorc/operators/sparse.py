"""A sparse matrix, as W or as A. Users pass a `scipy.sparse` or a `jax.experimental.sparse` matrix."""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_floats
from jax_blorc.numerics.batch import ratio
from jax_blorc.operators.dense import Dense
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.regularizers.linear_map import LinearMap


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse(LinearMap, ForwardModel):
    """Entries at one place add up. Those out of range, with which BCOO pads, count as zero."""

    values: Array
    rows: Array
    columns: Array
    size: tuple[int, int] = dataclasses.field(metadata={"static": True})

    structure, any_precision = "sparse", True

    @classmethod
    def of(cls, name: str, value: Any, complex_allowed: bool = False) -> "Sparse | None":
        if not (hasattr(value, "tocoo") or _is_jax_sparse(value)):
            return None
        if len(value.shape) != 2:
            raise ValueError(f"A sparse {name} must be a matrix, but has shape {value.shape}.")
        size = int(value.shape[0]), int(value.shape[1])
        if hasattr(value, "tocoo"):
            entries = value.tocoo(copy=True)
            entries.sum_duplicates()
            values = as_floats(name, entries.data, complex_allowed=complex_allowed)
            return cls(values, jnp.asarray(entries.row), jnp.asarray(entries.col), size)
        value = value.to_bcoo() if hasattr(value, "to_bcoo") else value
        if value.n_batch or value.n_dense:
            value = value.update_layout(n_batch=0, n_dense=0)
        indices = jnp.asarray(value.indices)
        return cls(as_floats(name, value.data, complex_allowed=complex_allowed), indices[:, 0], indices[:, 1], size)

    def as_bcoo(self) -> Any:
        return bcoo(self.values, jnp.stack([self.rows, self.columns], axis=1), self.size)

    @property
    def shape(self) -> Shape:
        return self.size[1:]

    @property
    def output_shape(self) -> Shape:
        return self.size[:1]

    def described(self) -> str:
        return f"a sparse W of shape {self.size}"

    def checked(self) -> "Sparse":
        return self

    def fitted(self, shape: Shape) -> LinearMap | None:
        if not self.size[0]:
            return Dense(jnp.zeros(self.size, self.values.dtype)).fitted(shape)
        return self if shape == self.shape else None

    def apply(self, x: Array) -> Array:
        return self._product(x, self.columns, self.rows, self.size[0])

    def adjoint(self, u: Array) -> Array:
        return self._product(u.conj(), self.rows, self.columns, self.size[1]).conj()

    def _product(self, vectors: Array, sources: Array, targets: Array, length: int) -> Array:
        # With the batch last, each entry of the matrix moves one contiguous run of numbers.
        by_sample = jnp.moveaxis(vectors, -1, 0)
        terms = by_sample.at[sources].get(mode="fill", fill_value=0)
        terms *= jnp.expand_dims(self.values, range(1, terms.ndim))
        summed = jnp.zeros_like(terms, shape=(length, *terms.shape[1:])).at[targets].add(terms, mode="drop")
        return jnp.moveaxis(summed, 0, -1)

    def squared_row_norms(self) -> Array:
        return jnp.zeros_like(self.values, shape=self.size[0]).at[self.rows].add(self.values**2, mode="drop")[None]

    def row_norms(self) -> Array:
        # Each row is first divided by its largest entry, so that no square overflows or underflows.
        peaks = jnp.zeros_like(self.values, shape=self.size[0]).at[self.rows].max(jnp.abs(self.values), mode="drop")
        divided = dataclasses.replace(self, values=ratio(self.values, peaks[self.rows]))
        return peaks[None] * jnp.sqrt(divided.squared_row_norms())

    def with_rows_scaled(self, factors: Array) -> "Sparse":
        return dataclasses.replace(self, values=self.values * jnp.broadcast_to(factors[0], self.size[0])[self.rows])

    def row_means(self) -> "Sparse":
        """Over the entries that are stored."""
        ones = dataclasses.replace(self, values=jnp.ones_like(self.values))
        sums, counts = (own.apply(jnp.ones_like(self.values, shape=self.shape)) for own in (self, ones))
        return dataclasses.replace(self, values=ratio(sums, counts)[self.rows])

    def column_norms(self) -> Array:
        return Sparse(self.values, self.columns, self.rows, self.size[::-1]).row_norms()[0]

    def with_columns_scaled(self, factors: Array) -> "Sparse":
        return dataclasses.replace(self, values=self.values * factors[self.columns])

    @property
    def summands(self) -> Array:
        counts = (
            jnp.bincount(own, length=size + 1) for own, size in zip((self.rows, self.columns), self.size, strict=True)
        )
        return jnp.max(jnp.concatenate([own[:-1] for own in counts]), initial=1)


# JAX's sparse module brings in much of SciPy, which would slow every start of the command.


def _is_jax_sparse(value: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(value, module.BCOO | module.BCSR)


def bcoo(values: Array, indices: Array, shape: Any) -> Any:
    from jax.experimental.sparse import BCOO

    return BCOO((values, indices), shape=shape)
