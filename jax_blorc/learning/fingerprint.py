"""Summaries of a run's data and settings, by which a checkpoint is matched to its run."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jax_blorc.learning.defaults import OptionsSchedule
from jax_blorc.numerics.arrays import Shape
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.solver.options import Options

DETAILS = "details"  # Settings that are compared only where both runs have them, since a checkpoint may predate one.


def _checksum(array: np.ndarray, first: int) -> int:
    """A position-dependent sum of the bytes, modulo 2⁶⁴, that can be added up over the parts of an array."""
    data, summed, chunk = np.ascontiguousarray(array).reshape(-1).view(np.uint8), 0, 1 << 22
    for start in range(0, len(data), chunk):
        part = data[start : start + chunk]
        mixed = (np.arange(len(part), dtype=np.uint64) + np.uint64(first + start + 1)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
        summed += int(np.sum(mixed * np.uint64(0xBF58476D1CE4E5B9) * part))
    return summed % 2**64


def _array_checksum(leaf: Any) -> int:
    if getattr(leaf, "is_fully_addressable", True):
        return _checksum(np.asarray(leaf), 0)
    from jax.experimental import multihost_utils

    row_bytes = leaf.dtype.itemsize * math.prod(leaf.shape[1:])
    shards = [shard for shard in leaf.addressable_shards if shard.replica_id == 0]
    own = sum(_checksum(np.asarray(shard.data), (shard.index[0].start or 0) * row_bytes) for shard in shards)
    everyone = multihost_utils.process_allgather(np.array([own % 2**64], np.uint64).view(np.uint32))
    return int(np.sum(np.ascontiguousarray(everyone).view(np.uint64)))


def of_arrays(tree: Any) -> str:
    """Shapes and contents, independent of how the arrays lie across devices and processes."""
    return " ".join(f"{np.shape(leaf)}:{_array_checksum(leaf):016x}" for leaf in jax.tree.leaves(tree))


def of_fields(name: str, tree: Any) -> dict[str, Any]:
    """The flags, counts and words anywhere in an operator, by paths such as "A.centred"."""
    if all(isinstance(leaf, bool | int | float | str) for leaf in jax.tree.leaves(tree)) and not _has_fields(tree):
        return {name: str(tree)}
    parts = vars(tree).items() if _has_fields(tree) else enumerate(tree) if isinstance(tree, tuple | list) else ()
    return {path: text for key, part in parts for path, text in of_fields(f"{name}.{key}", part).items()}


def _has_fields(tree: Any) -> bool:
    return hasattr(tree, "__dict__") and not jax.tree_util.all_leaves([tree])


def of_forward_model(A: ForwardModel, shape: Shape, dtype: Any) -> dict[str, Any]:
    """Its fields, and what it makes of a fixed signal of this shape, since a field may be a function."""
    # The data, and the arrays that go with each signal, may lie in other processes. They have checksums.
    shared = A.with_own({name: jnp.ones((), own.dtype) for name, own in A.own_arrays().items()})
    probe = jnp.cos(jnp.arange(math.prod(shape), dtype=jnp.float32) ** 0.7).reshape(1, *shape).astype(dtype)
    response = shared.apply(probe).ravel()
    response = response / jnp.maximum(jnp.max(jnp.abs(response)), jnp.finfo(response.dtype).tiny).astype(response.dtype)
    pattern = jnp.cos(jnp.arange(response.size) ** 0.5).astype(response.dtype)
    distance = jnp.linalg.norm(response - pattern)
    return of_fields("A", A) | {"response of A": [float(distance)]}


def _samples(options: OptionsSchedule) -> list[Options]:
    return [options] if isinstance(options, Options) else [options(jnp.float32(at)) for at in (0, 0.5, 1)]


def of_method(options: OptionsSchedule) -> dict[str, Any]:
    return {"Options.method": " ".join(dict.fromkeys(sample.method for sample in _samples(options)))}


def of_options(options: OptionsSchedule) -> list[float]:
    samples = _samples(options)
    values = [value for sample in samples for value in (sample.tol or 0, sample.max_iter, sample.smoothing)]
    return [float(value) for value in values + [sample.settle for sample in samples if sample.settle is not None]]


def of_optimizer(optimizer: optax.GradientTransformation, W: Any, steps: int) -> list[float]:
    """How far the optimizer moves at a few of the run's steps, under fixed gradients.

    An optimizer is a closure, so only its behaviour can be compared.
    """
    optimizer = optax.with_extra_args_support(optimizer)
    gradient = jax.tree.map(lambda leaf: jnp.cos(jnp.arange(leaf.size, dtype=leaf.dtype) ** 0.5).reshape(leaf.shape), W)

    def loss(W: Any) -> Array:
        return optax.tree.vdot(gradient, W)

    def step(state: Any, count: Array) -> tuple[Any, Array]:
        varied = jax.tree.map(lambda leaf: leaf * (1 + count % 3).astype(leaf.dtype), gradient)
        updates, new = optimizer.update(varied, state, W, value=loss(W), grad=varied, value_fn=loss)
        new = jax.tree.map(lambda a, b: jnp.asarray(a, jnp.asarray(b).dtype), new, state)
        return new, optax.tree.norm(updates)

    moves = np.asarray(jax.jit(lambda: lax.scan(step, optimizer.init(W), jnp.arange(steps))[1])())
    return np.nan_to_num([*moves[:3], moves.mean()]).tolist()


def check_same(saved: dict[str, Any], present: dict[str, Any]) -> None:
    for name, value in present.items():
        old = saved.get(name)
        if name == DETAILS:
            check_same(old or {}, {key: detail for key, detail in value.items() if key in (old or {})})
            continue
        if isinstance(value, list) and isinstance(old, list) and len(old) == len(value):
            same = np.allclose(old, value, rtol=1e-4, atol=0)  # Another machine may round differently.
        else:
            same = old == value
        if not same:
            values = f" ({old} then, {value} now)" if isinstance(value, int | float) or "." in name else ""
            raise ValueError(
                f"Cannot resume: this run differs from the checkpoint in its {name}{values}. "
                "Give the same data and settings, or start afresh."
            )
