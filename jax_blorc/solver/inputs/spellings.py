"""One problem can be written in several ways. These become one, so that each gets the fastest plan.

`Parts.of` also makes a stack of matrices one matrix.
"""

import math
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.datafits import Datafit, Quadratic
from jax_blorc.numerics.arrays import Shape, broadcast, is_concrete
from jax_blorc.operators.combined import Grouped, Stacked
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.solver.parts import Parts


def without_lone_groups(W: Any) -> Any:
    """For a real x, a group of one row is ℓ1. Without such groups, it is W itself."""
    if isinstance(W, Stacked):
        parts = W.parts
        simpler = list(map(without_lone_groups, parts))
        return W if all(map(operator.is_, simpler, parts)) else Stacked(*simpler)
    if not (isinstance(W, Grouped) and is_concrete(W.groups)):
        return W
    count = 1 if W.groups is None else np.max(np.asarray(W.groups), initial=-1) + 1
    return W.operator if count == W.channel_count else W


def shared_sample_weights(
    datafit: Datafit | None, parts: Parts, A: ForwardModel, y: Array, batch: Shape
) -> Array | None:
    """Weights of least squares that the batch shares are a scaling of A's rows, which a dense factorisation can hold.

    An FFT or a band cannot. There the weighted square is faster as a term of its own.
    """
    is_dense = all(part.K.structure in ("dense", "diagonal") for part in parts.each)
    if type(datafit) is not Quadratic or not is_dense or A.per_signal or A.has_mask or jnp.iscomplexobj(y):
        return None
    weights, shape = jnp.asarray(datafit.weights), y.shape[len(batch) :]
    if weights.ndim > y.ndim or math.prod(weights.shape[: -len(shape)]) != 1:
        return None
    return broadcast("Quadratic.weights", weights.reshape(weights.shape[-len(shape) :]), shape, "y's shape").astype(
        y.dtype
    )
