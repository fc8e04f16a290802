"""Check users' arrays, and tell the numbers that can be learned from those that cannot."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Shape = tuple[int, ...]


def in_native_order(value: Any) -> Any:
    """JAX refuses arrays in the other byte order, which FITS files hold."""
    if isinstance(value, np.ndarray) and not value.dtype.isnative:
        return value.astype(value.dtype.newbyteorder("="))
    return value


def as_array(name: str, value: Any, *, complex_allowed: bool = False) -> Array:
    if hasattr(value, "__array__") and not isinstance(value, Array | np.ndarray | np.generic):  # Such as a data frame.
        value = np.asarray(value)
    value = in_native_order(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu" and value.dtype.itemsize == 8:
        value = value.astype(np.float64)  # Without x64, JAX would wrap these round to 32 bits.
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers, but is {type(value).__name__}: {error}") from None
    if jnp.iscomplexobj(array) and not complex_allowed:
        raise TypeError(f"{name} must be real, but has dtype {array.dtype}. Pass its real part or its magnitude.")
    return array


def as_floats(name: str, value: Any, *, complex_allowed: bool = False) -> Array:
    array = as_array(name, value, complex_allowed=complex_allowed)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def broadcast(name: str, array: Array, shape: Shape, target: str) -> Array:
    try:
        return jnp.broadcast_to(array, shape)
    except (TypeError, ValueError):
        raise ValueError(f"{name} has shape {array.shape}, which does not broadcast to {target} {shape}.") from None


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_known(tree: Any) -> bool:
    """Whether this process can read all its numbers now."""
    return is_concrete(tree) and all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(tree))


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def result_dtype(y: Array) -> Any:
    """y's float dtype; for integer y, the default float."""
    return jnp.finfo(y.dtype).dtype if jnp.issubdtype(y.dtype, jnp.inexact) else jnp.result_type(float)


def working_dtype(y: Array) -> Any:
    """Half precision is too coarse to solve in."""
    return jnp.float64 if result_dtype(y) == jnp.float64 else jnp.float32


def cast_floats(tree: Any, dtype: Any) -> Any:
    """With floats in `dtype`, and complex numbers in the same precision."""

    def cast(leaf: Any) -> Any:
        if jnp.issubdtype(jnp.result_type(leaf), jnp.complexfloating):
            return as_complex(leaf, dtype)
        return jnp.asarray(leaf).astype(dtype) if is_float(leaf) else leaf

    return jax.tree.map(cast, tree)


def as_complex(values: Any, dtype: Any) -> Array:
    return jnp.asarray(values).astype(jnp.complex128 if dtype == jnp.float64 else jnp.complex64)


def opaque(tree: Any) -> Any:
    """Hide the values from XLA, which would spend up to minutes on folding what follows from a large constant."""
    return jax.tree.map(lax.optimization_barrier, tree)


def parameters_of(tree: Any) -> Any:
    """The tree with None in place of indices and flags."""
    return jax.tree.map(lambda leaf: leaf if is_float(leaf) else None, tree)


def fixed_part_of(tree: Any) -> Any:
    """The tree with None in place of its parameters."""
    return jax.tree.map(lambda leaf: None if is_float(leaf) else leaf, tree)


def joined(fixed: Any, parameters: Any) -> Any:
    """The tree that was split into these two parts."""
    return jax.tree.map(lambda own, other: other if own is None else own, fixed, parameters, is_leaf=is_none)


def map_parameters(function: Callable[[Array], Array], tree: Any) -> Any:
    """The tree with `function` applied to its parameters, and its indices and flags as they are."""
    return jax.tree.map(lambda leaf: function(leaf) if is_float(leaf) else leaf, tree)


def is_none(node: Any) -> bool:
    return node is None
