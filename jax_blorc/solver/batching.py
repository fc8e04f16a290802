"""Keep the batched solve efficient under `jax.vmap` and across devices."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

PART_NUMBERS, LARGEST_PART = 2**16, 64  # In one array of a part of a symbolic batch, and its signals.


def fold_vmap(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Wrap `function(shared, batch)`, whose `batch` and results have a leading signal axis.

    Plain `vmap` would give every element its own ρ and factorisation. When only `batch` is mapped, the
    mapped axis joins the signal axis instead.
    """
    function = functools.partial(_at_known_size, function)
    folded = custom_vmap(function)

    @folded.def_vmap
    def rule(size: int, mapped: list[Any], shared: Any, batch: Any) -> tuple[Any, Any]:
        def stacked(leaf: Array, is_mapped: bool) -> Array:
            return leaf if is_mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))

        batch = jax.tree.map(stacked, batch, mapped[1])
        if any(jax.tree.leaves(mapped[0])):
            axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, mapped[0])
            result = jax.vmap(function, in_axes=(axes, 0))(shared, batch)
        else:
            signals = jax.tree.leaves(batch)[0].shape[1]
            flat = folded(shared, jax.tree.map(lambda leaf: leaf.reshape(size * signals, *leaf.shape[2:]), batch))
            result = jax.tree.map(lambda leaf: leaf.reshape(size, signals, *leaf.shape[1:]), flat)
        return result, jax.tree.map(lambda _: True, result)

    return folded


def _at_known_size(function: Callable[[Any, Any], Any], shared: Any, batch: Any) -> Any:
    """`jax.export` may leave the number of signals open. They are then solved in parts of a fixed size."""
    leaves = jax.tree.leaves(batch)
    if not jax.export.is_symbolic_dim(signals := leaves[0].shape[0]):
        return function(shared, batch)
    size = int(np.clip(PART_NUMBERS // max(math.prod(leaf.shape[1:]) for leaf in leaves), 1, LARGEST_PART))
    indices = jnp.minimum(jnp.arange((signals + size - 1) // size * size), signals - 1).reshape(-1, size)
    results = lax.map(lambda own: function(shared, jax.tree.map(lambda leaf: leaf[own], batch)), indices)
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[jnp.arange(signals)], results)


def in_parts(function: Callable[[Array | None], Any], signals: int, size: float) -> Any:
    """`function` of the indices of `size` signals at a time, or of None for them all."""
    if signals <= size:
        return function(None)
    indices = np.minimum(np.arange(math.ceil(signals / size) * size), signals - 1).reshape(-1, int(size))
    results = lax.map(function, indices.astype(np.int32))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:signals], results)


def per_device(function: Callable[[Any, Any], Any], batch_axes: int) -> Callable[[Any, Any], Any]:
    """Wrap `function(shared, batch)` so that each device solves its share of an explicitly sharded batch."""

    def wrapped(shared: Any, batch: Any) -> Any:
        sharding = jax.typeof(jax.tree.leaves(batch)[0]).sharding
        if not any(sharding.spec):
            return function(shared, batch)
        if any(sharding.spec[batch_axes:]):
            raise ValueError(f"y is sharded as {sharding.spec}, along a signal axis. Shard its batch axes only.")
        spec = PartitionSpec(*sharding.spec[:batch_axes])
        shared = jax.sharding.reshard(shared, sharding.update(spec=PartitionSpec()))
        batch = jax.sharding.reshard(batch, sharding.update(spec=spec))
        mapped = jax.shard_map(function, mesh=sharding.mesh, in_specs=(PartitionSpec(), spec), out_specs=spec)
        return mapped(shared, batch)

    return wrapped
