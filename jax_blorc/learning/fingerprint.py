"""Summaries of a run's data and settings, by which a checkpoint is matched to its run."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jax_blorc.learning.defaults import OptionsSchedule
from jax_blorc.learning.step import Loss, losses_of
from jax_blorc.numerics.arrays import Shape
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.solver.options import Options

DETAILS = "details"  # Settings that are compared only where both runs have them, since a checkpoint may predate one.
ROUGHLY = "summary of the "
START, ACCURACY = "starting point", "Options.accuracy"
ROUNDING = 1e-6  # Relative to an array's norm: a few units in the last place of every float32 number.
PATTERNS, CHUNK = 3, 2**22


def _scrambled(first: int, count: int) -> np.ndarray:
    """A random-looking 64-bit number for each position."""
    mixed = (np.arange(count, dtype=np.uint64) + np.uint64(first + 1)) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ mixed >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)


def _checksum(array: np.ndarray, first: int) -> np.ndarray:
    """A position-dependent sum of the bytes, modulo 2⁶⁴, that can be added up over the parts of an array."""
    data, summed = np.ascontiguousarray(array).reshape(-1).view(np.uint8), np.zeros(1, np.uint64)
    for start in range(0, len(data), CHUNK):
        part = data[start : start + CHUNK]
        summed += np.sum(_scrambled(first * array.itemsize + start, len(part)) * part)
    return summed


def _projections(array: np.ndarray, first: int) -> np.ndarray:
    """The sum of squares, and sums under a few fixed patterns of signs. They too can be added up over parts."""
    data, sums = np.ravel(array), np.zeros(1 + PATTERNS)
    for start in range(0, len(data), CHUNK):
        part = data[start : start + CHUNK]
        part = np.nan_to_num(
            part.real + 2**0.5 * part.imag if np.iscomplexobj(part) else part.astype(float), posinf=0, neginf=0
        )
        mixed = _scrambled(first + start, len(part))
        signs = [1 - 2 * (mixed >> np.uint64(63 - bit) & np.uint64(1)).astype(np.int8) for bit in range(PATTERNS)]
        sums += [np.sum(part * other, dtype=float) for other in (part, *signs)]
    return sums


def _summed_over_parts(summary: Callable[[np.ndarray, int], np.ndarray], leaf: Any, nothing: np.ndarray) -> np.ndarray:
    """`summary(part, index of its first number)`, summed over all processes' parts."""
    if getattr(leaf, "is_fully_addressable", True):
        return summary(np.asarray(leaf), 0)
    from jax.experimental import multihost_utils

    row = math.prod(leaf.shape[1:])
    shards = [shard for shard in leaf.addressable_shards if shard.replica_id == 0]
    own = sum((summary(np.asarray(shard.data), (shard.index[0].start or 0) * row) for shard in shards), nothing)
    everyone = multihost_utils.process_allgather(own.view(np.uint32))  # JAX may have no 64-bit types.
    return np.ascontiguousarray(everyone).view(own.dtype).reshape(-1, len(own)).sum(axis=0)


def of_arrays(tree: Any) -> str:
    """Shapes and contents, independent of how the arrays lie across devices and processes."""
    sums = (
        (np.shape(leaf), _summed_over_parts(_checksum, leaf, np.zeros(1, np.uint64))) for leaf in jax.tree.leaves(tree)
    )
    return " ".join(f"{shape}:{int(own[0]):016x}" for shape, own in sums)


def roughly(name: str, tree: Any) -> dict[str, Any]:
    """A detail that lets the setting `name` pass if its arrays differ only as another device would round them."""

    def summary(leaf: Any) -> list[Any]:
        sums = _summed_over_parts(_projections, leaf, np.zeros(1 + PATTERNS))
        return [f"{np.shape(leaf)} {getattr(leaf, 'dtype', None)}", *sums.tolist()]

    return {ROUGHLY + name: list(map(summary, jax.tree.leaves(tree)))}


def _differ_by_rounding(old: Any, new: Any) -> bool:
    try:
        return all(
            a[0] == b[0] and np.allclose(a[2:], b[2:], rtol=0, atol=ROUNDING * math.sqrt(b[1]))
            for a, b in zip(old, new, strict=True)
        )
    except (TypeError, ValueError, LookupError):  # A run has no summary, or a damaged one.
        return False


def _same_structure(saved: dict[str, Any], present: dict[str, Any]) -> bool:
    """Whether the starts' arrays have the same shapes, and the same dtypes where a summary records them."""
    shapes = [re.sub(r":\w+", "", str(run.get(START))) for run in (saved, present)]
    old, new = (_summary(run, START) for run in (saved, present))
    try:
        return shapes[0] == shapes[1] and (not (old and new) or [own[0] for own in old] == [own[0] for own in new])
    except (TypeError, LookupError):  # A damaged summary.
        return False


def _summary(run: dict[str, Any], name: str) -> Any:
    return (run.get(DETAILS) or {}).get(ROUGHLY + name)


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


def of_loss(loss: Loss | None, shape: Shape, border: int, dtype: Any) -> dict[str, Any]:
    """Its value for a fixed pair. None has that of no function."""
    if loss is None:
        return {"loss": []}
    shape = tuple(size - 2 * border for size in shape)
    pair = 0.5 + jnp.cos(jnp.arange(2 * math.prod(shape), dtype=jnp.float32) ** 0.7).reshape(2, 1, *shape) / 3
    return {"loss": np.nan_to_num(losses_of(loss, *pair.astype(dtype))).tolist()}


def _samples(options: OptionsSchedule) -> list[Options]:
    return [options] if isinstance(options, Options) else [options(jnp.float32(at)) for at in (0, 0.5, 1)]


def of_method(options: OptionsSchedule) -> dict[str, Any]:
    """Being portable is no difference: it is what another kind of device would run."""
    samples = _samples(options)
    names = ("admm" if sample.is_admm_alone else "auto" for sample in samples)
    return {"Options.method": " ".join(dict.fromkeys(names)), ACCURACY: samples[-1].accuracy or 0}


def of_options(options: OptionsSchedule) -> list[float]:
    samples = _samples(options)
    values = [value for sample in samples for value in (sample.tol or 0, sample.max_iter, sample.smoothing)]
    values += [value for sample in samples for value in (sample.settle, sample.progress) if value is not None]
    return [float(value) for value in values + [-own.accuracy for own in samples if own.accuracy is not None]]


def options_before_training(saved: dict[str, Any] | None) -> OptionsSchedule | None:
    """Those that a checkpoint records, if it predates `Options.training`. Its smoothing may fall geometrically."""
    numbers = (saved or {}).get("solver options")
    if saved is None or ACCURACY in (saved.get(DETAILS) or {}) or not isinstance(numbers, list):
        return None
    if len(numbers) not in (3, 9):
        return None
    tol, max_iter, first, last = *numbers[:3], numbers[-1]
    options = Options(tol=tol or None, max_iter=int(max_iter), smoothing=first, warn=bool(tol))
    if len(numbers) == 3 or not first:
        return options
    return lambda progress: dataclasses.replace(options, smoothing=first * (last / first) ** progress)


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
    """Another machine may round differently, and an optimizer's steps can magnify that."""
    for name, value in present.items():
        old = saved.get(name)
        if name == DETAILS:
            shared = {key: own for key, own in value.items() if key in (old or {}) and not key.startswith(ROUGHLY)}
            shared.pop(ACCURACY, None)  # The solver options hold it too, and give a clearer error.
            check_same(old or {}, shared)
            continue
        if name == START:  # The checkpoint replaces its values, which another release may round differently.
            same = _same_structure(saved, present)
        elif isinstance(value, list) and isinstance(old, list) and len(old) == len(value):
            same = np.allclose(old, value, rtol=1e-3 if name == "optimizer" else 1e-4, atol=0)
        else:
            same = old == value or _differ_by_rounding(_summary(saved, name), _summary(present, name))
        if not same:
            values = f" ({old} then, {value} now)" if isinstance(value, int | float) or "." in name else ""
            raise ValueError(
                f"Cannot resume: this run differs from the checkpoint in its {name}{values}. "
                "Give the same data and settings, or start afresh."
            )
