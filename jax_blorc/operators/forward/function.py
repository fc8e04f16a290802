"""A forward model given as a function."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_complex
from jax_blorc.operators.forward.base import ForwardModel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinearFunction(ForwardModel):
    """Your own forward model: `function(x, *params)`, linear in one signal x of the given `shape`.

    The adjoint comes from `jax.linear_transpose`. Put arrays that you trace or differentiate in `params`.
    If the function returns complex numbers, x is complex too, unless `real_signal` is true.
    """

    function: Callable[..., Array] = dataclasses.field(metadata={"static": True})
    shape: Shape = dataclasses.field(metadata={"static": True})
    params: tuple[Any, ...] = ()
    real_signal: bool = dataclasses.field(default=False, metadata={"static": True})

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(int(size) for size in np.atleast_1d(self.shape)))

    @property
    def complex_data(self) -> bool:  # type: ignore[override]
        return self.real_signal and jnp.issubdtype(self.measurement(jnp.result_type(float)).dtype, jnp.complexfloating)

    def apply(self, x: Array) -> Array:
        batch = x.shape[: x.ndim - len(self.shape)]
        y = jax.vmap(lambda one: self.function(one, *self.params))(x.reshape(math.prod(batch), *self.shape))
        y = y.reshape(batch + y.shape[1:])
        return as_complex(y, x.real.dtype) if jnp.iscomplexobj(y) else y.astype(x.dtype)

    def measurement(self, dtype: Any) -> jax.ShapeDtypeStruct:
        return jax.eval_shape(self.function, jax.ShapeDtypeStruct(self.shape, dtype), *self.params)
