"""A filter bank as the solver uses it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape
from jax_blorc.numerics.batch import each, safe_norm, signal_axes, summed
from jax_blorc.numerics.hints import stored
from jax_blorc.operators.regularizers.linear_map import LinearMap
from jax_blorc.operators.regularizers.shifts import rolled_sum, tap_slices, times_bank, windows, wrapped

# In a whole bank. Up to this many, a sum of shifted copies beats a matrix product.
FEW_TAPS = 16  # Fitted on filter problems.


def correlate(filters: Array, x: Array) -> Array:
    """Valid cross-correlation of a batch, as shifted copies and one matrix product.

    On a CPU this and its transpose are several times faster than `lax.conv`, whose transposed
    many-to-one-channel case has no fast kernel.
    """
    if filters.size > FEW_TAPS:
        return times_bank(lax.collapse(filters, 1), windows(x, filters.shape[1:]))
    parts = tap_slices(filters.shape[1:], x.shape[1:])
    return summed(each(filters[:, *tap], x)[None] * x[:, None, *part] for tap, part in parts)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Periodic(LinearMap):
    """A filter bank that wraps round the edges, so that the FFT diagonalises WᵀW.

    The solver gives the wrapped rows a weight of zero, which leaves the "valid" problem.
    """

    filters: Array
    shape: Shape = dataclasses.field(metadata={"static": True})
    has_fixed_means: bool = dataclasses.field(default=False, metadata={"static": True})  # Which no gradient can change.

    structure, any_precision = "periodic", True

    @property
    def output_shape(self) -> Shape:
        return (len(self.filters), *self.shape)

    @property
    def valid_shape(self) -> Shape:
        count, *taps = self.filters.shape
        return (count, *(max(size - tap + 1, 0) for size, tap in zip(self.shape, taps, strict=True)))

    def apply(self, x: Array) -> Array:
        return _apply(self.filters, x)

    def adjoint(self, u: Array) -> Array:
        return _differentiable_adjoint(self.filters, u)

    @property
    def band_count(self) -> int | None:
        return len(self.filters) if len(self.shape) == 1 else None

    def band(self) -> Array:
        return self.filters

    def along_band(self, rows: Array) -> Array:
        return rows

    def squared_row_norms(self) -> Array:
        return jnp.sum(self.filters**2, axis=signal_axes(self.filters), keepdims=True)[None]

    def row_norms(self) -> Array:
        return each(safe_norm(self.filters), self.filters)[None]

    def with_rows_scaled(self, factors: Array) -> "Periodic":
        return type(self)(factors[0] * self.filters, self.shape)

    def row_means(self) -> "Periodic | None":
        if self.has_fixed_means:
            return None
        means = jnp.mean(self.filters, axis=signal_axes(self.filters), keepdims=True)
        return Periodic(jnp.broadcast_to(means, self.filters.shape), self.shape)

    @property
    def summands(self) -> int:
        return self.filters.size


# A solve has many of these products, and under `jit` each is traced once.


@jax.jit
def _apply(filters: Array, x: Array) -> Array:
    return correlate(filters, wrapped(x, [(0, tap - 1) for tap in filters.shape[1:]]))


@jax.jit
def _adjoint(filters: Array, u: Array) -> Array:
    count, *taps = filters.shape
    if not 0 < filters.size <= FEW_TAPS:
        return stored(rolled_sum(times_bank(stored(lax.collapse(filters, 1).T), u), taps))
    u, flipped = wrapped(u, [(tap - 1, 0) for tap in taps]), jnp.flip(filters, signal_axes(filters))
    parts = list(tap_slices(taps, u.shape[2:]))
    return summed(flipped[k, *tap] * u[:, k, *part] for k in range(count) for tap, part in parts)


def _in_filters(change: Array, x: Array, filters: Array, u: Array) -> Array:
    """Written so that its transpose, which the gradient runs, is `_apply`'s windows. Those of shifts compile slowly."""
    return jax.linear_transpose(lambda x: _apply(change, x), x)(u)[0]


_differentiable_adjoint = jax.custom_jvp(_adjoint)
_differentiable_adjoint.defjvps(_in_filters, lambda change, x, filters, u: _adjoint(filters, change))
