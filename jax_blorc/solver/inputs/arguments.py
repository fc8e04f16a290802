"""Check the arguments of a solve, and bring them to the form in which the solver takes them."""

import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import (
    Shape,
    as_array,
    as_complex,
    broadcast,
    cast_floats,
    is_inexact,
    opaque,
    working_dtype,
)
from jax_blorc.numerics.batch import anywhere, each, everywhere
from jax_blorc.numerics.hints import stored
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.kinds import as_operators
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.solver.options import Options, Solution, WarmStart
from jax_blorc.solver.precision import stops_early

LEAST_LEVELS = 20  # Of float32, within the range of a column of large numbers.


class Signals(NamedTuple):
    """Everything that has the batch axes."""

    y: Array
    own_arrays: dict[str, Array]  # Of A.
    weights: Any
    warm_start: WarmStart | None
    bounds: Any = (None, None)
    datafit: Any = None


def checked(W: Any, y: Any, A: Any, options: Any) -> tuple[Regularizer, Array, ForwardModel]:
    if not isinstance(options, Options):
        raise TypeError(f"options must be an Options, but is {options!r}.")
    W, A = as_operators(W, A, direct=not (stops_early(options) or options.is_admm_alone))
    return W, as_array("y", y, complex_allowed=True), A


def as_warm_start(start: Any) -> WarmStart | None:
    if not (start is None or isinstance(start, Solution | WarmStart)):
        raise TypeError(f"warm_start must be the Solution of an earlier solve, but is {type(start).__name__}.")
    return None if start is None else WarmStart(start.x, start.dual)


def fitted(
    W: Regularizer, y: Array, A: ForwardModel, weights: Array | None, warm: WarmStart | None
) -> tuple[Regularizer, ForwardModel, Signals, Shape, bool]:
    """In one dtype and the full batch shape. The last two are that shape, and whether x is complex."""
    dtype = working_dtype(y)
    y, weights = opaque((y, jnp.ones((), dtype) if weights is None else weights))
    W, A, warm = cast_floats(opaque((W, A, warm)), dtype)
    batch, W = fit_together(W, A, y)
    is_complex = has_complex_signal(A, y, W.shape)
    if not is_complex and any(map(jnp.iscomplexobj, jax.tree.leaves((weights, warm)))):
        raise TypeError("x is real here, so weights and warm_start must be real too.")
    y = as_complex(y, dtype) if is_complex or A.complex_data else y.astype(dtype)
    weights = jax.tree.map(lambda own: as_complex(own, dtype) if jnp.iscomplexobj(own) else own.astype(dtype), weights)
    shape, rows, weights = batch + W.shape, batch + W.valid_shape, W.weights_for_rows(weights, batch)
    if warm is not None and (warm.x.shape, warm.dual.shape) != (shape, rows):
        raise ValueError(
            f"warm_start has x of shape {warm.x.shape} and dual of shape {warm.dual.shape}, "
            f"but this problem needs {shape} and {rows}."
        )
    return W, A, Signals(y, own_arrays_for(A, y), weights, warm), batch, is_complex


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
    if any(map(jax.export.is_symbolic_dim, shape)):
        raise ValueError(f"Signals have the symbolic shape {shape}. Fix their size; only batch axes may be symbolic.")
    if W.batch_shape != batch[len(batch) - len(W.batch_shape) :] and any(size > 1 for size in W.batch_shape):
        raise ValueError(f"y has shape {y.shape}, but there are times for a batch of shape {W.batch_shape}.")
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

    def shaped(operator: Any, method: str, batch: Array, shape: Shape) -> Array:
        result = getattr(operator, method)(batch)
        advice = f"{type(operator).__name__}.{method} got a batch of shape {batch.shape}; it must keep leading axes."
        chex.assert_shape(result, (y.shape[0], *shape), custom_message=advice, exception_type=ValueError)
        return result

    def round_trip(y: Array) -> None:
        x = shaped(A, "adjoint", y, W.shape)
        shaped(A, "apply", x, y.shape[1:])
        shaped(W, "adjoint", shaped(W, "apply", x, W.output_shape), W.shape)

    jax.eval_shape(round_trip, y)


def with_one_batch_axis(tree: Any, batch: Shape) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :]), tree)


def with_all_rows(W: Regularizer, rows: Array) -> Array:
    """With zeros at the rows that only the `fitted` W has."""
    margins = [(0, all_rows - valid) for all_rows, valid in zip(W.output_shape, W.valid_shape, strict=True)]
    return jnp.pad(rows, [(0, 0)] * (rows.ndim - len(margins)) + margins)


def flattened(signals: Signals, W: Regularizer, batch: Shape) -> Signals:
    """With one batch axis, and with all the rows of the `fitted` W."""
    signals = with_one_batch_axis(signals, batch)
    warm = signals.warm_start and signals.warm_start._replace(dual=with_all_rows(W, signals.warm_start.dual))
    return signals._replace(weights=with_all_rows(W, signals.weights), warm_start=warm)


def unflattened(solution: Solution, W: Regularizer, batch: Shape) -> Solution:
    own_rows = (slice(None), *(slice(size) for size in W.valid_shape))
    x = solution.x[(slice(None), *(slice(size) for size in W.shape))]
    solution = solution._replace(x=x, dual=solution.dual[own_rows], sign=solution.sign[own_rows])
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), solution)


def validity(signals: Signals, shared: Any) -> Array:
    """For each signal, whether its weights are at least 0, and all other numbers of its problem finite."""
    # Masks are left out: XLA would take many seconds to work out that a large one is finite.
    valid = everywhere(jnp.isfinite(signals.y))
    if signals.weights is not None:
        valid &= everywhere(signals.weights >= 0)
    for leaf in filter(is_inexact, jax.tree.leaves(signals.own_arrays)):
        valid &= everywhere(jnp.isfinite(leaf))
    for leaf in filter(is_inexact, jax.tree.leaves(shared)):
        valid &= ~anywhere(~jnp.isfinite(leaf))
    return valid


def zero_unless(valid: Array, batches: Any) -> Any:
    return stored(jax.tree.map(lambda leaf: jnp.where(each(valid, leaf), leaf, jnp.zeros((), leaf.dtype)), batches))


def made_finite(tree: Any) -> Any:
    """For what all signals share. If it has a NaN none is valid, but the loops must still end."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0) if is_inexact(leaf) else leaf, tree)


def check_columns_survive(A: Any, y: Array) -> None:
    """Refuse a table with a column, such as a Unix time, that rounding to y's float32 would merge into a few values."""
    if working_dtype(y) == jnp.float64 or isinstance(A, Array) or not hasattr(A, "__array__"):
        return
    table = np.asarray(A)
    if table.dtype.kind not in "iuf" or table.dtype.itemsize < 8 or not table.size:
        return
    low, high = table.min(axis=0).astype(float), table.max(axis=0).astype(float)
    spacing = np.finfo(np.float32).eps * np.maximum(high, -low)
    for column in np.flatnonzero((spacing >= 2) & (low < high) & (high - low < LEAST_LEVELS * spacing)):
        raise ValueError(
            f"Column {column} of A varies by {high[column] - low[column]:.3g} about {low[column]:.3g}, which float32 "
            "cannot hold. Subtract its first value, or turn on jax_enable_x64 and pass y as float64."
        )
