"""Check the arguments of a solve, and bring them to the form in which the solver takes them."""

import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.datafits import Datafit
from jax_blorc.numerics.arrays import (
    Shape,
    as_array,
    as_complex,
    broadcast,
    cast_floats,
    opaque,
    working_dtype,
)
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.kinds import as_operators
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.regularizers.linear_map import MatrixFree
from jax_blorc.operators.regularizers.trend import Trend
from jax_blorc.solver.carry import Carry
from jax_blorc.solver.inputs import spellings, terms
from jax_blorc.solver.inputs import weights as row_weights
from jax_blorc.solver.objective import Data, Operators
from jax_blorc.solver.options import Options, Solution, WarmStart
from jax_blorc.solver.parts import Part, Parts
from jax_blorc.solver.precision import stops_early

LEAST_LEVELS = 20  # Of float32, within the range of a column of large numbers.


class Signals(NamedTuple):
    """Everything that has the batch axes. The weights and a start's dual are tuples, with those of each part."""

    y: Array
    own_arrays: dict[str, Array]  # Of A.
    weights: tuple[Array, ...]
    bounds: Any
    datafit: Any
    warm_start: Any

    @property
    def data(self) -> Data:
        return Data(*self[:-1])


class Posed(NamedTuple):
    """A problem as the user gave it, checked."""

    W: Regularizer
    y: Array
    A: ForwardModel
    weights: Any
    bounds: terms.Bounds
    datafit: Datafit | None


class Fitted(NamedTuple):
    """The same in one dtype, and in the full shape of the batch."""

    parts: Parts
    operators: Operators  # Its A has the arrays of each signal as they were given.
    signals: Signals
    batch: Shape
    is_complex: bool  # Whether x is.


def posed(W: Any, y: Any, A: Any, weights: Any, bounds: Any, datafit: Any, options: Any) -> Posed:
    if not isinstance(options, Options):
        raise TypeError(f"options must be an Options, but is {options!r}.")
    table, (W, A) = A, as_operators(W, A, direct=not (stops_early(options) or options.is_admm_alone))
    y, datafit = as_array("y", y, complex_allowed=True), terms.as_datafit(datafit)
    _check_columns_survive(table, y)
    terms.check_datafit(datafit, y, A)
    weights = None if weights is None else row_weights.checked(W, weights)
    simpler = spellings.without_lone_groups(W)
    if simpler is not W and not has_complex_signal(A, y, fit_together(W, A, y)[1].shape):
        W = simpler
    return Posed(W, y, A, weights, terms.as_bounds(bounds), datafit)


def as_warm_start(start: Any) -> WarmStart | Carry | None:
    if not (start is None or isinstance(start, Solution | WarmStart | Carry)):
        raise TypeError(
            f"warm_start must be the Solution of an earlier solve, or a Carry, but is {type(start).__name__}."
        )
    return WarmStart(start.x, start.dual) if isinstance(start, Solution) else start


def fitted(problem: Posed, warm: WarmStart | Carry | None, options: Options) -> Fitted:
    dtype = working_dtype(problem.y)
    y, weights = opaque((problem.y, jnp.ones((), dtype) if problem.weights is None else problem.weights))
    W, A, warm = cast_floats(opaque((problem.W, problem.A, warm)), dtype)
    batch, parts = fit_together(W, A, y)
    is_complex = has_complex_signal(A, y, parts.shape)
    if not is_complex and any(map(jnp.iscomplexobj, jax.tree.leaves((weights, warm)))):
        raise TypeError("x is real here, so weights and warm_start must be real too.")
    y = as_complex(y, dtype) if is_complex or A.complex_data else y.astype(dtype)
    weights = jax.tree.map(lambda own: as_complex(own, dtype) if jnp.iscomplexobj(own) else own.astype(dtype), weights)
    shape, rows, (parts, weights) = (
        batch + parts.shape,
        batch + parts.valid_shape,
        row_weights.for_parts(W, parts, weights, batch),
    )
    if isinstance(warm, Carry) and warm.forward.shape[:-1] != batch:
        raise ValueError(f"The Carry is for a batch of shape {warm.forward.shape[:-1]}, but y is one of shape {batch}.")
    if isinstance(warm, WarmStart) and (warm.x.shape, warm.dual.shape) != (shape, rows):
        raise ValueError(
            f"warm_start has x of shape {warm.x.shape} and dual of shape {warm.dual.shape}, "
            f"but this problem needs {shape} and {rows}."
        )
    sample_weights = spellings.shared_sample_weights(problem.datafit, parts, A, y, batch)
    bounds, datafit = terms.fitted(
        problem.bounds, problem.datafit if sample_weights is None else None, y, shape, is_complex
    )
    start = warm._replace(dual=parts.split(warm.dual)) if isinstance(warm, WarmStart) else warm  # type: ignore[arg-type]
    signals = Signals(y, own_arrays_for(A, y), weights, bounds, datafit, start)
    operators = Operators(parts.each, A, jnp.asarray(options.smoothing, dtype), sample_weights)
    return Fitted(parts, operators, signals, batch, is_complex)


def batch_shape_of(W: Regularizer) -> Shape:
    """The leading axes of its arrays, if each signal has a W of its own."""
    return W.batch_shape if isinstance(W, Trend) else ()


def fit_together(W: Regularizer, A: ForwardModel, y: Array) -> tuple[Shape, Parts]:
    """The batch shape of y, and the parts of W for the shape of one signal x."""
    measured, shape = A.shapes(y.shape, W.signal_rank, working_dtype(y))
    if len(shape) < W.signal_rank and shape == y.shape:
        raise ValueError(f"y has shape {y.shape}, but needs at least {W.signal_rank} axes for {W.described()}.")
    batch = y.shape[: max(y.ndim - len(measured), 0)]
    if batch + measured != y.shape:
        raise ValueError(f"y has shape {y.shape}, but A maps signals of shape {shape} to shape {measured}.")
    fitted = Parts.of(W, shape) if len(shape) == W.signal_rank else None
    if fitted is None:
        source = f"y has shape {y.shape}" + f" and A takes shape {shape}" * (shape != measured)
        raise ValueError(f"{source}, which does not fit {W.described()}. Signals lie along the last axes.")
    if any(map(jax.export.is_symbolic_dim, shape)):
        raise ValueError(f"Signals have the symbolic shape {shape}. Fix their size; only batch axes may be symbolic.")
    times = batch_shape_of(W)
    if times != batch[len(batch) - len(times) :] and any(size > 1 for size in times):
        raise ValueError(f"y has shape {y.shape}, but there are times for a batch of shape {times}.")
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


def check_contracts(operators: Operators, own_arrays: dict[str, Array], y: Array) -> None:
    """Raise an error unless `apply` and `adjoint` map a batch between the shapes that their operator states."""

    def shaped(operator: Any, method: str, batch: Array, shape: Shape) -> Array:
        result = getattr(operator, method)(batch)
        advice = f"{type(operator).__name__}.{method} got a batch of shape {batch.shape}; it must keep leading axes."
        chex.assert_shape(result, (y.shape[0], *shape), custom_message=advice, exception_type=ValueError)
        return result

    def round_trip(y: Array) -> None:
        A = operators.A.with_own(own_arrays)
        x = shaped(A, "adjoint", y, operators.shape)
        shaped(A, "apply", x, y.shape[1:])
        for K in (part.K.W if isinstance(part.K, MatrixFree) else part.K for part in operators.parts):
            shaped(K, "adjoint", shaped(K, "apply", x, K.output_shape), K.shape)

    jax.eval_shape(round_trip, y)


def with_one_batch_axis(tree: Any, batch: Shape) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :]), tree)


def flattened(signals: Signals, parts: tuple[Part, ...], batch: Shape) -> Signals:
    """With one batch axis, and with all the rows of each part's K."""
    signals = with_one_batch_axis(signals, batch)
    if isinstance(warm := signals.warm_start, WarmStart):
        warm = warm._replace(dual=tuple(map(Part.with_all_rows, parts, warm.dual)))  # type: ignore[arg-type]
    return signals._replace(weights=tuple(map(Part.with_all_rows, parts, signals.weights)), warm_start=warm)


def unflattened(solution: Solution, operators: Operators, batch: Shape) -> Solution:
    dual, sign = (
        tuple(part.masked(part.valid_rows(rows)) for part, rows in zip(operators.parts, own, strict=True))
        for own in (solution.dual, solution.sign)
    )
    solution = solution._replace(x=solution.x[:, *map(slice, operators.shape)], dual=dual, sign=sign)  # type: ignore[arg-type]
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), solution)


def _check_columns_survive(A: Any, y: Array) -> None:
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
