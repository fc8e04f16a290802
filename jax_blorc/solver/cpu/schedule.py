"""In what precision a CPU runs a method, and how many signals it takes at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jax_blorc.numerics.arrays import cast_floats
from jax_blorc.operators.regularizers.periodic import FEW_TAPS
from jax_blorc.solver.composite.problem import Operators
from jax_blorc.solver.composite.systems import NewtonSystem, WrittenOutSystem
from jax_blorc.solver.methods.admm import PlainADMM
from jax_blorc.solver.methods.barrier.interior import InteriorPoint
from jax_blorc.solver.methods.base import Method
from jax_blorc.solver.options import Options
from jax_blorc.solver.precision import wants_more_digits
from jax_blorc.solver.problem import Setup

VECTOR = 8  # Signals that fill the vector registers.
# The series that are solved together have about this many rows in all, and stay in the cache.
ROWS_TOGETHER = 8192  # Fitted on series problems.
LONE_BYTES = 56 * 1024  # Of Wx. A larger image is solved on its own. Fitted on filter problems.
# With a fixed budget, a batch of up to this many rows gains nothing from being split.
CACHED_ROWS = 2**19  # Fitted on filter problems.
NUMBERS_TOGETHER = 2**16  # In the largest array of the composite problems that are solved together.


def can_have_float64(setup: Setup) -> bool:
    return setup.row_norms.dtype == jnp.float64 or (setup.given.any_precision and setup.system.A.any_precision)


class Schedule(NamedTuple):
    widened: bool  # Whether float32 data is solved in float64.
    signals_at_once: int

    @classmethod
    def of(cls, method: type[Method], setup: Setup, options: Options, signals: int) -> "Schedule":
        # float64 compiles faster here than the compensated residuals of other platforms.
        wants_float64 = method.needs_float64 or (can_have_float64(setup) and wants_more_digits(method, setup, options))
        widened = wants_float64 and setup.row_norms.dtype != jnp.float64
        return cls(widened, min(_signals_at_once(method, setup, signals), signals))

    def run(self, solve: Callable[..., Any], setup: Setup, options: Options, *batch: Any) -> Any:
        """`solve(setup, options, *batch)`."""

        def in_parts(setup: Setup, options: Options, batch: Any) -> Any:
            own = setup.system.A.own_arrays()
            if self.widened:
                setup = Setup.of(setup.given, setup.system.A, setup.penalty)
            return _in_parts(
                lambda own, batch: solve(setup.with_own(own), options, *batch), self.signals_at_once, own, batch
            )

        def in_precision(*arguments: Any) -> Any:
            return in_float64(in_parts, setup.row_norms.dtype, *arguments) if self.widened else in_parts(*arguments)

        # Mapped over W, every problem would wait for the slowest at each step.
        return sequential_vmap(in_precision)(setup, options, batch)


def _signals_at_once(method: type[Method], setup: Setup, signals: int) -> int:
    rows, filters = math.prod(setup.system.W.output_shape), setup.system.filters
    if issubclass(method, InteriorPoint):
        return VECTOR * max(ROWS_TOGETHER // (VECTOR * max(rows, 1)), 1)
    if setup.system.descends and filters is not None and method is not PlainADMM:
        return max(ROWS_TOGETHER // rows, 1)
    if filters is None or filters.ndim == 2 or filters.size <= FEW_TAPS or rows * filters.dtype.itemsize < LONE_BYTES:
        return signals
    return signals if method is PlainADMM and signals * rows <= CACHED_ROWS else 1


def run_composite(
    solve: Callable[..., Any], system: type[NewtonSystem], operators: Operators, options: Options, *batch: Any
) -> Any:
    """`solve(operators, options, *batch)`, in float64 if the operators allow it."""
    unknowns, dtype = math.prod(operators.shape), operators.smoothing.dtype
    numbers = unknowns**2 if issubclass(system, WrittenOutSystem) else 8 * unknowns

    def in_parts(operators: Operators, options: Options, batch: Any) -> Any:
        return _in_parts(
            functools.partial(solve, operators, options),
            max(NUMBERS_TOGETHER // numbers, 1),
            *batch,
        )

    widens = operators.any_precision and dtype != jnp.float64
    return sequential_vmap(functools.partial(in_float64, in_parts, dtype) if widens else in_parts)(
        operators, options, batch
    )


def in_float64(function: Callable[..., Any], dtype: Any, *arguments: Any) -> Any:
    """`function` of the widened `arguments`, with its result rounded to `dtype`, whatever JAX's setting."""
    with jax.enable_x64(True):
        return cast_floats(function(*cast_floats(arguments, jnp.float64)), dtype)


def _in_parts(function: Callable[..., Any], most: int, *batch: Any) -> Any:
    """`function(*batch)` for at most `most` signals at a time, so that its arrays stay in the cache.

    A part also ends with its own slowest signal, rather than with that of the batch.
    """
    signals = len(jax.tree.leaves(batch)[0])
    if signals <= most:
        return function(*batch)
    parts = math.ceil(signals / most)
    size = min(VECTOR * math.ceil(signals / parts / VECTOR), most)

    def split(leaf: Array) -> Array:
        filled = jnp.pad(leaf, [(0, parts * size - signals)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")
        return filled.reshape(parts, size, *leaf.shape[1:])

    results = lax.map(lambda part: function(*part), jax.tree.map(split, batch))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:signals], results)
