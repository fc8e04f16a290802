"""Check `bounds` and `datafit`, and give their arrays the shapes of x and of y."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.datafits import Datafit, Quadratic
from jax_blorc.numerics.arrays import Shape, as_floats, broadcast, is_known, opaque
from jax_blorc.operators.combined import Penalised, Stacked
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.regularizers.base import Regularizer

Bounds = tuple[Array | None, Array | None]
NO_BOUNDS: Bounds = (None, None)


def is_composite(W: Regularizer, bounds: Bounds, datafit: Datafit | None) -> bool:
    """Whether the problem is more than least squares with ‖Wx‖₁."""
    return isinstance(W, Penalised | Stacked) or datafit is not None or any(side is not None for side in bounds)


def as_bounds(bounds: Any) -> Bounds:
    if bounds is None:
        return NO_BOUNDS
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), such as (0, None) for x ≥ 0, but is {bounds!r}.")
    with jax.ensure_compile_time_eval():
        lower, upper = (None if side is None else as_floats("bounds", side) for side in bounds)
    if is_known(bounds):
        low, high = (
            np.asarray(none if side is None else side, float)
            for side, none in zip(bounds, (-np.inf, np.inf), strict=True)
        )
        try:
            is_empty = ~(low <= high) | (low == np.inf) | (high == -np.inf)
        except ValueError:
            raise ValueError(
                f"The bounds have shapes {low.shape} and {high.shape}, but both must broadcast to x."
            ) from None
        if is_empty.any():
            low, high = (np.broadcast_to(side, is_empty.shape)[is_empty][0] for side in (low, high))
            raise ValueError(
                f"No number lies between the lower bound {low} and the upper bound {high}. "
                "Give bounds as (lower, upper), with None or an infinity where there is no limit."
            )
    return lower, upper


def as_datafit(datafit: Any) -> Datafit | None:
    """With arrays as its leaves. None stands for plain least squares."""
    if datafit is None or (type(datafit) is Quadratic and datafit.weights is None):
        return None
    if not isinstance(datafit, Datafit):
        raise TypeError(
            f"datafit must be an object such as datafits.Huber(1.0) or datafits.Poisson(), but is {datafit!r}."
        )
    name = type(datafit).__name__
    if jax.tree_util.all_leaves([datafit]):
        raise TypeError(f"{name} must be a pytree. Use jax.tree_util.register_dataclass on it.")
    with jax.ensure_compile_time_eval():
        return jax.tree.map(
            lambda leaf: as_floats(f"A parameter of {name}", leaf), datafit, is_leaf=lambda node: type(node) is list
        )


def check_datafit(datafit: Datafit | None, y: Array, A: ForwardModel) -> None:
    """Raise an error for what `validity` can only mark, if the numbers are known."""
    if datafit is None or any(map(jax.export.is_symbolic_dim, y.shape)):
        return
    with jax.ensure_compile_time_eval():
        y = A.measured(y).real.astype(float)
        for rule, kept in requirements(for_samples(datafit, y.shape, float), y).items():
            if is_known((kept, y)):
                kept = kept | ~jnp.isfinite(y)  # A NaN spoils only its own signal.
            if is_known(kept) and not np.all(kept):
                raise ValueError(f"{type(datafit).__name__}: {rule}.")


def fitted(bounds: Bounds, datafit: Datafit | None, y: Array, shape: Shape, is_complex: bool) -> tuple[Bounds, Any]:
    """`shape` is that of all x, and y has its working dtype."""
    dtype = y.real.dtype
    if is_complex and any(side is not None for side in bounds):
        raise TypeError("x is complex here, and has no order. Leave out bounds, or use Fourier, whose x is real.")
    if datafit is not None and jnp.iscomplexobj(y) and not datafit.takes_complex:
        raise TypeError(
            f"{type(datafit).__name__} needs real data and a real A. For complex ones, use Quadratic or Huber."
        )
    bounds, datafit = opaque((bounds, datafit))
    bounds = jax.tree.map(lambda side: broadcast("A bound", side.astype(dtype), shape, "the shape of x,"), bounds)
    return bounds, datafit and for_samples(datafit, y.shape, dtype)


def requirements(datafit: Datafit, y: Array) -> dict[str, Array]:
    return {"weights must be ≥ 0": datafit.weights >= 0} | datafit.requirements(y)


def for_samples(datafit: Datafit, shape: Shape, dtype: Any) -> Datafit:
    if datafit.weights is None:
        datafit = dataclasses.replace(datafit, weights=opaque(jnp.ones((), dtype)))

    def fitted_leaf(path: Any, leaf: Array) -> Array:
        return broadcast(type(datafit).__name__ + jax.tree_util.keystr(path), leaf.astype(dtype), shape, "y's shape")

    return jax.tree.map_with_path(fitted_leaf, datafit)
