"""Filter banks as users see them. The solver gets `periodic.py`."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_floats
from jax_blorc.numerics.batch import signal_axes, transposed
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.regularizers.periodic import Periodic, correlate


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Convolution(Regularizer):
    """A bank of filters, used wherever a matrix W is.

    `filters` has shape (count, *taps) with 1, 2 or 3 tap axes. The operator is a cross-correlation with
    one row per filter and per position at which the filter lies wholly inside the signal.

    With `zero_mean`, each filter's mean is removed wherever it is used, so no optimizer can give it one.
    """

    filters: Array
    zero_mean: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def as_used(self) -> Array:
        filters = self.checked().filters
        return filters - jnp.mean(filters, axis=signal_axes(filters), keepdims=True) if self.zero_mean else filters

    @property
    def filter_shape(self) -> Shape:
        return np.shape(self.filters)[1:]

    @property
    def channel_count(self) -> int:
        return len(self.filters)

    def described(self) -> str:
        return f"filters of shape {self.filters.shape}"

    def checked(self) -> "Convolution":
        filters = as_floats("filters", self.filters)
        if not 2 <= filters.ndim <= 4 or 0 in filters.shape[1:]:
            raise ValueError(
                f"Convolution needs filters of shape (count, *taps) with 1, 2 or 3 non-empty tap axes, "
                f"but got {filters.shape}. For one filter, pass filter[None]."
            )
        if not isinstance(self.zero_mean, bool | np.bool):
            raise TypeError(f"zero_mean must be True or False, but is {self.zero_mean!r}.")
        if self.zero_mean and math.prod(filters.shape[1:]) == 1:
            raise ValueError("A filter of one tap is zero without its mean. Leave out zero_mean.")
        return Convolution(filters, self.zero_mean)

    def fitted(self, shape: Shape) -> "Periodic":
        return Periodic(self.as_used, shape, self.zero_mean)

    def apply(self, x: Array) -> Array:
        """Wx: from (..., *shape) to (..., count, *(shape − taps + 1))."""
        filters, x = self.as_used, jnp.asarray(x)
        axes = filters.ndim - 1
        if x.ndim < axes:
            raise ValueError(f"Filters of shape {filters.shape} need {axes} signal axes, but x is {x.shape}.")
        batch, shape = x.shape[:-axes], x.shape[-axes:]
        rows = Periodic(filters, shape).valid_shape
        if 0 in rows:
            return jnp.zeros(batch + rows, jnp.result_type(x, filters))
        return correlate(filters, x.reshape(math.prod(batch), *shape)).reshape(batch + rows)

    def adjoint(self, u: Array) -> Array:
        """Wᵀu: from (..., count, *positions) to (..., *(positions + taps − 1))."""
        taps = self.filter_shape
        shape = tuple(size + tap - 1 for size, tap in zip(u.shape[-len(taps) :], taps, strict=True))
        return transposed(self.apply, u, len(taps) + 1, shape)

    def kernels(self) -> np.ndarray:
        """The filters as they are used, in NumPy."""
        with jax.ensure_compile_time_eval():
            return np.asarray(self.as_used if self.zero_mean else self.filters)
