"""The filters or rows of a W, as training and models read and change them. Each default serves a user's own W."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.numerics.arrays import Shape, parameters_of
from jax_blorc.numerics.batch import basis, each, ratio, safe_norm
from jax_blorc.operators.combined import Penalised, Stacked
from jax_blorc.operators.dense import Dense
from jax_blorc.operators.kinds import as_regularizer
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.regularizers.convolution import Convolution
from jax_blorc.operators.regularizers.differences import Differences
from jax_blorc.operators.regularizers.linear_map import as_linear_map
from jax_blorc.operators.sparse import Sparse

OFFSET_RESPONSE = 1e-4  # Relative to a row's size. A smaller response to a constant is the rounding of float32.


def linear_map(W: Any) -> Regularizer:
    """W without its wrappers."""
    return linear_map(as_regularizer(W.W)) if isinstance(W, Penalised) else W


def with_unit_rows(W: Regularizer) -> Regularizer:
    match W := linear_map(W):
        case Stacked():
            return Stacked(*map(with_unit_rows, W.parts))
        case Convolution():
            return Convolution(ratio(W.filters, each(safe_norm(W.as_used), W.filters)), W.zero_mean)
        case Differences():
            return Differences(ratio(W.weight, jnp.sqrt(2) * jnp.abs(W.weight)), W.axes)
    K = as_linear_map(W)
    return K.with_rows_scaled(ratio(1.0, K.row_norms()))


def unwrapped(W: Regularizer) -> Any:
    """What users pass and get back: the same W, with bare matrices."""
    match W:
        case Dense():
            return W.matrix
        case Sparse():
            return W.as_bcoo()
    return _map_parts(lambda part: unwrapped(as_regularizer(part)), W)


def kernels(W: Regularizer) -> np.ndarray:
    """The filters or rows written out, one along each index of the first axis."""
    match W := linear_map(W):
        case Dense():
            return np.asarray(W.matrix)
        case Convolution():
            return W.kernels()
        case Differences():
            return np.asarray(W.as_filters())
        case Stacked() if W.filter_shape:
            return np.concatenate([_centred_in(W.filter_shape, kernels(part)) for part in W.parts])
    return np.asarray(rows_as(W, W.shape))


def rows_as(W: Regularizer, patch: Shape) -> Array:
    """For a W that is made for one size: its rows written out, each in this shape."""
    dtype = jnp.result_type(float, *jax.tree.leaves(parameters_of(W)))
    columns = W.apply(basis(W.shape, jnp.zeros((), dtype)))
    return columns.reshape(len(columns), -1).T.reshape(-1, *patch)


def ignores_offset(W: Regularizer) -> bool:
    """Whether W maps a constant signal to zero."""
    match W := linear_map(W):
        case Stacked():
            return all(map(ignores_offset, W.parts))
        case Sparse():  # Written out, it may not fit in memory.
            values, rows = np.asarray(W.values), np.asarray(W.rows) % (W.size[0] + 1)
            sums, sizes = np.bincount(rows, values), np.bincount(rows, np.abs(values))
        case _:
            values = kernels(W)
            values = values.reshape(-1, math.prod(values.shape[1:]))
            sums, sizes = values.sum(axis=1), np.abs(values).sum(axis=1)
    return bool((np.abs(sums) <= OFFSET_RESPONSE * sizes).all())


def map_filters(function: Callable[[Array], Array], tree: Any) -> Any:
    """With `function` applied to the (count, *taps) filters of each bank in a pytree."""
    return _map_banks(lambda W: Convolution(function(W.filters), W.zero_mean), tree)


def with_free_means(tree: Any) -> Any:
    """The same operators, whose filters no longer have their means removed."""
    return _map_banks(lambda W: Convolution(W.as_used) if W.zero_mean else W, tree)


def _map_banks(function: Callable[[Convolution], Convolution], tree: Any) -> Any:
    """A user's own W is left alone, even if it holds a bank."""

    def changed(node: Any) -> Any:
        return function(node) if isinstance(node, Convolution) else _map_parts(changed, node)

    return jax.tree.map(changed, tree, is_leaf=lambda node: isinstance(node, Regularizer))


def _map_parts(function: Callable[[Any], Any], W: Any) -> Any:
    """With `function` applied to what a stack or a wrapper holds. Anything else comes back as it is."""
    if isinstance(W, Stacked):
        return Stacked(*map(function, W.penalties))
    return dataclasses.replace(W, W=function(W.W)) if isinstance(W, Penalised) else W  # type: ignore[type-var]


def _centred_in(window: Shape, filters: np.ndarray) -> np.ndarray:
    spare = np.subtract(window, filters.shape[1:])
    return np.pad(filters, [(0, 0), *zip(spare // 2, spare - spare // 2, strict=True)])
