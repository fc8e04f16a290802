"""Data parallelism: who holds which training pairs, and how a batch reaches the devices that solve it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jax_blorc.numerics.batch import each

AXIS = "blorc_batch"


@dataclasses.dataclass(frozen=True)
class Devices:
    """One device, or all those of a mesh as one axis.

    Per-pair arrays are split among the devices in order. Batches are drawn from the whole set, so that
    training does not depend on the number of devices.
    """

    mesh: Mesh | None

    @classmethod
    def of(cls, mesh: Mesh | None) -> "Devices":
        if not (mesh is None or isinstance(mesh, Mesh)):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, as jax.make_mesh returns, but is {mesh!r}.")
        return cls(None if mesh is None else Mesh(mesh.devices.ravel(), (AXIS,)))

    @property
    def axis_name(self) -> str | None:
        return None if self.mesh is None else AXIS

    def round_up(self, count: int) -> int:
        return count if self.mesh is None else -(-count // self.mesh.size) * self.mesh.size

    def split(self, tree: Any) -> Any:
        """Place per-pair arrays, padded with zeros to divide evenly."""
        if self.mesh is None:
            return jax.tree.map(jnp.asarray, tree)
        sharding = NamedSharding(self.mesh, PartitionSpec(AXIS))

        def placed(leaf: Any) -> Array:
            missing = self.round_up(len(leaf)) - len(leaf)
            if missing or getattr(leaf, "is_fully_addressable", True):
                padded = np.pad(np.asarray(leaf), [(0, missing)] + [(0, 0)] * (leaf.ndim - 1))
                return jax.make_array_from_callback(padded.shape, sharding, padded.__getitem__)
            return jax.device_put(leaf, sharding)

        return jax.tree.map(placed, tree)

    def compile(self, function: Callable[[Any, Any], tuple[Any, Any]]) -> Callable[[Any, Any], tuple[Any, Any]]:
        """Compile a function from (shared, per-pair) pytrees to another such couple."""
        if self.mesh is None:
            return jax.jit(function)
        specs = (PartitionSpec(), PartitionSpec(AXIS))
        compiled = jax.jit(jax.shard_map(function, mesh=self.mesh, in_specs=specs, out_specs=specs, check_vma=False))

        def run(shared: Any, per_pair: Any) -> tuple[Any, Any]:
            with jax.set_mesh(self.mesh):
                shared, per_pair = compiled(jax.device_get(shared), per_pair)
            # Plain arrays, so that the result mixes with arrays on any mesh or none.
            return jax.tree.map(jnp.asarray, jax.device_get(shared)), per_pair

        return run

    def share(self, batch: Array) -> Array:
        """This device's part of an array with one entry for each member of the batch."""
        if self.mesh is None:
            return batch
        size = len(batch) // self.mesh.size
        return lax.dynamic_slice_in_dim(batch, lax.axis_index(AXIS) * size, size)

    def _local(self, held: Array, indices: Array) -> Array:
        """Indices into the pairs held here; out of range for those held elsewhere."""
        local = indices - lax.axis_index(AXIS) * len(held)
        return jnp.where(local >= 0, local, len(held))

    def fetch(self, tree: Any, indices: Array) -> Any:
        """This device's share of the pairs at `indices`. An index past the end gives zeros."""

        def fetched(held: Array) -> Array:
            local = indices if self.mesh is None else self._local(held, indices)
            rows = held[jnp.minimum(local, len(held) - 1)]
            rows = jnp.where(each(local < len(held), rows), rows, jnp.zeros_like(rows))
            if self.mesh is None:
                return rows
            summable = rows.astype(jnp.uint8) if rows.dtype == bool else rows
            return lax.psum_scatter(summable, AXIS, tiled=True).astype(rows.dtype)

        return jax.tree.map(fetched, tree)

    def store(self, tree: Any, indices: Array, shares: Any) -> Any:
        """The reverse of `fetch`. An index past the end is dropped."""

        def stored(held: Array, share: Array) -> Array:
            if self.mesh is None:
                return held.at[indices].set(share, mode="drop")
            return held.at[self._local(held, indices)].set(lax.all_gather(share, AXIS, tiled=True), mode="drop")

        return jax.tree.map(stored, tree, shares)
