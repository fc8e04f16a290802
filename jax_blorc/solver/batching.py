"""Keep the batched solve efficient under `jax.vmap` and across devices."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

from jax_blorc.numerics.batch import anywhere, repeat_while
from jax_blorc.operators.cpu import at, put

VECTOR = 8  # Groups are a multiple of this in size, to fill the vector registers.


def fold_vmap(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Wrap `function(shared, batch)`, whose `batch` and results have a leading signal axis.

    Plain `vmap` would give every element its own ρ and factorisation. When only `batch` is mapped, the
    mapped axis joins the signal axis instead.
    """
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


def in_groups(function: Callable[..., Any], most: int, *batch: Any) -> Any:
    """`function(*batch)` for at most `most` signals at a time, so that its arrays stay in the cache.

    A group also ends with its own slowest signal, rather than with that of the batch.
    """
    signals = len(jax.tree.leaves(batch)[0])
    if signals <= most:
        return function(*batch)
    groups = math.ceil(signals / most)
    size = min(VECTOR * math.ceil(signals / groups / VECTOR), most)

    def grouped(leaf: Array) -> Array:
        filled = jnp.pad(leaf, [(0, groups * size - signals)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")
        return filled.reshape(groups, size, *leaf.shape[1:])

    results = lax.map(lambda group: function(*group), jax.tree.map(grouped, batch))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:signals], results)


def one_at_a_time(function: Callable[[Array, Any], Any], batch: Any, waiting: Array) -> Any:
    """`batch`, with `function(index, entry)` in place of the entry of each `waiting` signal."""

    def serve(queue: tuple[Any, Array]) -> tuple[Any, Array]:
        batch, waiting = queue
        signal = lax.argmax(waiting, 0, jnp.int32)
        new = function(signal, jax.tree.map(lambda leaf: at(leaf, signal), batch))
        return jax.tree.map(lambda leaf, one: put(leaf, signal, one), batch, new), put(waiting, signal, jnp.bool(False))

    return repeat_while(lambda queue: anywhere(queue[1]), serve, (batch, waiting), waiting)[0]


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
