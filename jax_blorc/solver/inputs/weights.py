"""From the `weights` that a user passes to one for each row of each part of the penalty."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape, as_array, broadcast, is_concrete, is_known
from jax_blorc.operators.combined import Grouped, Stacked
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.solver.parts import Part, Parts


def checked(W: Regularizer, weights: Any) -> Any:
    """As an array, or for a stack as a tuple of them. Raises an error for what is known to be wrong."""
    if isinstance(W, Stacked) and isinstance(weights, tuple):
        if len(weights) != len(W.penalties):
            raise ValueError(f"weights is a tuple of {len(weights)}, but the stack has {len(W.penalties)} parts.")
        return tuple(checked(part, 1.0 if own is None else own) for part, own in zip(W.parts, weights, strict=True))
    array = as_array("weights", weights, complex_allowed=True)
    if is_known(weights):
        known = np.asarray(weights)
        halves = np.stack([known.real, known.imag]) if np.iscomplexobj(known) else known
        if np.any(halves < 0):
            raise ValueError(f"weights must be ≥ 0, but the smallest is {np.nanmin(halves)}.")
    if isinstance(W, Grouped) and (axis := _axis_of_groups(W, array)) is not None and is_concrete(W.groups):
        count = np.max(np.asarray(W.groups)) + 1
        if count != array.shape[axis]:
            raise ValueError(
                f"There are {array.shape[axis]} weights, but {count} groups of {W.channel_count} rows. "
                "Give one for each group, or one for each row."
            )
    return array


def for_parts(W: Regularizer, parts: Parts, weights: Any, batch: Shape) -> tuple[Parts, tuple[Array, ...]]:
    """The parts, which now know whether their weights are even, and those weights in the full shape."""
    if (
        len(parts.each) == 1 and parts.is_stack and isinstance(weights, tuple)
    ):  # The matrices of a stack have become one.
        weights = jnp.concatenate(_for_summands(W, parts.shape, weights, batch)[1], axis=-1)
    if isinstance(weights, tuple) or not parts.is_stack:
        each, pieces = _for_summands(W, parts.shape, weights, batch)
        return Parts(each, parts.is_stack), pieces
    is_even = weights.shape[-1:] in ((), (1,)) and not jnp.iscomplexobj(weights)
    pieces = parts.split(broadcast("weights", weights, batch + parts.valid_shape, "the shape of Wx,"))
    each = tuple(dataclasses.replace(part, has_even_weights=is_even) for part in parts.each)
    return Parts(each, True), tuple(map(Part.masked, each, pieces))


def _for_summands(
    W: Regularizer, shape: Shape, weights: Any, batch: Shape
) -> tuple[tuple[Part, ...], tuple[Array, ...]]:
    if isinstance(W, Stacked) and isinstance(weights, tuple):
        found = [_for_summands(part, shape, own, batch) for part, own in zip(W.parts, weights, strict=True)]
        return sum((parts for parts, _ in found), ()), sum((pieces for _, pieces in found), ())
    fitted = Parts.of(W, shape)
    assert fitted is not None
    if fitted.is_stack:
        fitted, pieces = for_parts(W, fitted, weights, batch)
        return fitted.each, pieces
    (part,), rank = fitted.each, len(fitted.valid_shape)
    if isinstance(W, Grouped) and (axis := _axis_of_groups(W, weights)) is not None:
        fits = W.groups.max() + 1 == weights.shape[axis]  # Traced labels can only be marked.
        weights, is_even = jnp.where(fits, jnp.take(weights, W.groups, axis), jnp.nan), True
    else:
        weights = (
            weights if part.K.row_mask() is None else _for_all_directions(weights, batch, shape, fitted.valid_shape)
        )
        sizes = ((1,) * rank + weights.shape)[-rank:]
        is_even = max(sizes if part.kind == "prox" else sizes[:1]) == 1
    target = "the shape of Wx," if part.K.row_mask() is None else "the shape of x or of Wx,"
    part = dataclasses.replace(part, has_even_weights=is_even and not jnp.iscomplexobj(weights))
    return (part,), (part.masked(broadcast("weights", weights, batch + fitted.valid_shape, target)),)


def _axis_of_groups(W: Grouped, weights: Array) -> int | None:
    """If there is one weight for each group."""
    axis = weights.ndim - (len(W.filter_shape) + 1 if W.filter_shape else len(W.output_shape))
    return axis if W.groups is not None and axis >= 0 and 1 < weights.shape[axis] < W.channel_count else None


def _for_all_directions(weights: Array, batch: Shape, shape: Shape, rows: Shape) -> Array:
    """For total variation, weights that are shaped like x serve every direction."""
    axes, given = len(shape), weights.shape
    if not (0 < weights.ndim - axes <= len(batch) and max(given[:-axes]) > 1 and _fits(given, batch + shape)):
        return weights
    if axes > 1 and _fits(given, batch + rows):
        raise ValueError(
            f"weights of shape {given} fit both x, of shape {batch + shape}, and Wx, of shape "
            f"{batch + rows}. Give them all {len(batch) + axes + 1} axes of Wx: "
            f"jnp.expand_dims(weights, {-axes - 1}) stands for one weight for all directions."
        )
    return jnp.expand_dims(weights, -axes - 1)


def _fits(shape: Shape, target: Shape) -> bool:
    return all(size in (1, wanted) for size, wanted in zip(shape[::-1], target[::-1], strict=False))
