"""Loops without overhead, through an attribute that XLA does not document. Only speed depends on it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

# `one_kernel` relies on a detail of XLA. Raise this once tests/solver/test_cpu.py passes on a newer JAX.
HAS_KERNELS = jax.__version_info__[:2] <= (0, 12)


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have XLA compile `function`, loops included, into one native routine.

    Otherwise it does so only for the smallest loops, and dispatches each operation of the others separately,
    which is up to 30 times slower. The attributes are those that XLA's own pass sets; they change no result.
    `function` must hold nothing that XLA hands to a library: no FFT, sort, scatter, callback, LAPACK call,
    product of two matrices, or sum over thousands of floats.
    """

    # XLA aborts on a kernel with an unused argument. So each is read for a further result, and barriers keep
    # constants from being moved in and that result from being dropped.
    @jax.jit
    def kernel(*arguments: Any) -> Any:
        return function(*arguments), [leaf.ravel()[:1] + 1 for leaf in jax.tree.leaves(arguments)]

    @sequential_vmap  # Mapped updates would become scatters.
    def marked(*arguments: Any) -> Any:
        if not (HAS_KERNELS and all(leaf.size for leaf in jax.tree.leaves(arguments))):
            return function(*arguments)
        results = kernel(*lax.optimization_barrier(_unsharded(arguments)))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return _unsharded(lax.optimization_barrier(results)[0])

    return marked


def _unsharded(tree: Any) -> Any:
    """A copy that no automatic sharding passes through, since a kernel cannot talk to other devices."""
    mesh = jax.sharding.get_abstract_mesh()
    if jax.device_count() == 1 or (not mesh.empty and mesh.are_all_axes_manual):
        return tree
    unknown_zero = lax.optimization_barrier(jnp.int32(0))

    def copied(leaf: Array) -> Array:
        return lax.dynamic_slice(jnp.pad(leaf.ravel(), (0, 1)), [unknown_zero], [leaf.size]).reshape(leaf.shape)

    return jax.tree.map(copied, tree)
