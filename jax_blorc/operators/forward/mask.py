"""Diagonal forward models: missing samples, and weighted least squares."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_flags
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.forward.hooks import Curvature


class _Diagonal(ForwardModel):
    samplewise = any_precision = any_size = True

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def curvature(self, shape: Shape, like: Array) -> Curvature:
        # One model serves the masks of all signals: that of a mask which is half full.
        return Curvature(1.0, 0.5, exact=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mask(_Diagonal):
    """Missing samples. `observed` is true where y holds data; y may be anything elsewhere, NaN included.

    It is broadcast against y, so there may be one mask for all signals or one for each.
    """

    observed: Array

    per_signal = ("observed",)

    @property
    def summands(self) -> int | None:
        return 1 if type(self) is Mask else None

    @property
    def is_below_spectrum(self) -> bool:
        return type(self) is Mask

    def apply(self, x: Array) -> Array:
        return jnp.where(jnp.broadcast_to(jnp.asarray(self.observed), jnp.shape(x)), x, 0)

    def checked(self) -> "Mask":
        return Mask(as_flags("Mask", self.observed))

    def measured(self, y: Array) -> Array:
        return self.apply(y)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Weighting(_Diagonal):
    """A factor of about 1 on each sample, and 0 on a missing one."""

    factors: Array

    per_signal = ("factors",)

    def apply(self, x: Array) -> Array:
        return jnp.broadcast_to(self.factors, jnp.shape(x)) * x
