"""Loops that stay valid under `shard_map`, and what their bodies need."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jax_blorc.numerics.hints import together

# Numbers in an array. A loop copies what a kernel with several results returns. Fitted on filter problems.
LARGEST_CARRIED = 2**11


def varying_like(tree: Any, *data: Array) -> Any:
    """Give every leaf the device-varying type of `data`, as loop carries need under `shard_map`."""
    axes = frozenset().union(*(jax.typeof(own).manual_axis_type.varying for own in data))
    if not axes:
        return tree

    def cast(leaf: Array) -> Array:
        missing = tuple(axes - jax.typeof(leaf).manual_axis_type.varying)
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def repeat_while(condition: Callable[[Any], Array], body: Callable[[Any], Any], start: Any, data: Array) -> Any:
    """`lax.while_loop` whose carry varies across devices as `data` does."""
    return lax.while_loop(condition, lambda state: varying_like(body(state), data), varying_like(start, data))


def iterate(unfinished: Callable[[Any], Array], step: Callable[[Any], Any], start: Any, data: Array) -> Any:
    """`repeat_while` for a state that each step computes afresh, with fewer kernels to compile."""
    return repeat_while(unfinished, lambda state: together(step(state), state, LARGEST_CARRIED), start, data)


# Indexing without the handling of negative indices.


def at(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
