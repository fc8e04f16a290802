"""Samples that share a time share an unknown."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import broadcast
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.regularizers.trend import Trend
from jax_blorc.solver.inputs.terms import Bounds
from jax_blorc.solver.options import WarmStart


def untied(W: Regularizer) -> tuple[Trend, Array] | None:
    """If samples share unknowns or are out of order: the W for those unknowns, and each sample's index there."""
    return (Trend(W.factors), W.ties) if isinstance(W, Trend) and W.ties is not None else None


def for_distinct_times(ties: Array, count: int, bounds: Bounds, warm: Any) -> tuple[Any, Any]:
    """The tightest bounds at each time, and a start."""

    def highest(values: Array) -> Array:
        values = broadcast("A bound or a start", values, (*values.shape[:-1], len(ties)), "the shape of x,")
        return jnp.full_like(values, -jnp.inf, shape=(*values.shape[:-1], count)).at[..., ties].max(values)

    bounds = jax.tree.map(highest, bounds[0]), jax.tree.map(lambda upper: -highest(-upper), bounds[1])
    return bounds, warm._replace(x=highest(warm.x)) if isinstance(warm, WarmStart) else warm
