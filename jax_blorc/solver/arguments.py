"""Check that the arguments of a solve fit together."""

from typing import Any, NamedTuple

import chex
import jax
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_array, broadcast, is_concrete, working_dtype
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.solver.options import Solution, WarmStart


class Signals(NamedTuple):
    """Everything that has the batch axes."""

    y: Array
    own_arrays: dict[str, Array]  # Of A.
    weights: Array
    warm_start: WarmStart | None


def as_weights(weights: Any) -> Array | None:
    if weights is None:
        return None
    array = as_array("weights", weights, complex_allowed=True)
    if is_concrete(weights) and getattr(weights, "is_fully_addressable", True):
        known = np.asarray(weights)
        parts = np.stack([known.real, known.imag]) if np.iscomplexobj(known) else known
        if np.any(parts < 0):
            raise ValueError(f"weights must be ≥ 0, but the smallest is {np.nanmin(parts)}.")
    return array


def as_warm_start(start: Any) -> WarmStart | None:
    if not (start is None or isinstance(start, Solution | WarmStart)):
        raise TypeError(f"warm_start must be the Solution of an earlier solve, but is {type(start).__name__}.")
    return None if start is None else WarmStart(start.x, start.dual)


def fit_together(W: Regularizer, A: ForwardModel, y: Array) -> tuple[Shape, Regularizer]:
    """The batch shape of y, and W fitted to the shape of one signal x."""
    measured, shape = A.shapes(y.shape, W.signal_rank, working_dtype(y))
    if len(shape) < W.signal_rank and shape == y.shape:
        raise ValueError(f"y has shape {y.shape}, but needs at least {W.signal_rank} axes for {W.described()}.")
    batch = y.shape[: max(y.ndim - len(measured), 0)]
    if batch + measured != y.shape:
        raise ValueError(f"y has shape {y.shape}, but A maps signals of shape {shape} to shape {measured}.")
    fitted = W.fitted(shape) if len(shape) == W.signal_rank else None
    if fitted is None:
        source = f"y has shape {y.shape}" + f" and A takes shape {shape}" * (shape != measured)
        raise ValueError(f"{source}, which does not fit {W.described()}. Signals lie along the last axes.")
    if 0 in shape:
        raise ValueError(f"Signals need at least one sample, but have shape {shape}.")
    return batch, fitted


def has_complex_signal(A: ForwardModel, y: Array, shape: Shape) -> bool:
    """Whether x, of this shape, is complex."""
    return not A.complex_data and (np.iscomplexobj(y) or A.returns_complex(shape, working_dtype(y)))


def own_arrays_for(A: ForwardModel, y: Array) -> dict[str, Array]:
    """A's arrays that belong to each signal, in the shape of y."""
    kind = type(A).__name__
    return {name: broadcast(f"{kind}.{name}", own, y.shape, "y's shape") for name, own in A.own_arrays().items()}


def check_contracts(W: Regularizer, A: ForwardModel, y: Array) -> None:
    """Raise an error unless `apply` and `adjoint` map a batch between the shapes that their operator states."""

    def checked(operator: Any, method: str, batch: Array, shape: Shape) -> Array:
        result = getattr(operator, method)(batch)
        advice = f"{type(operator).__name__}.{method} got a batch of shape {batch.shape}; it must keep leading axes."
        chex.assert_shape(result, (len(y), *shape), custom_message=advice, exception_type=ValueError)
        return result

    def round_trip(y: Array) -> None:
        x = checked(A, "adjoint", y, W.shape)
        checked(A, "apply", x, y.shape[1:])
        checked(W, "adjoint", checked(W, "apply", x, W.output_shape), W.shape)

    jax.eval_shape(round_trip, y)
