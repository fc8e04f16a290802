"""In what precision a CPU runs a plan, and how many signals it takes at a time."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from jax_blorc.numerics.arrays import cast_floats
from jax_blorc.operators.regularizers.periodic import FEW_TAPS
from jax_blorc.solver.cpu.dispatch import lowered_with_x64
from jax_blorc.solver.methods.admm import PlainADMM
from jax_blorc.solver.problem import Plan
from jax_blorc.solver.systems.banded import BandedSystem
from jax_blorc.solver.systems.spectral import SpectralSystem

VECTOR = 8  # Signals that fill the vector registers.
# The series that are solved together have about this many rows in all, and stay in the cache.
ROWS_TOGETHER = 8192  # Fitted on series problems.
LONE_BYTES = 56 * 1024  # Of Wx. A larger image is solved on its own. Fitted on filter problems.
# With a fixed budget, a batch of up to this many rows gains nothing from being split.
CACHED_ROWS = 2**19  # Fitted on filter problems.


def signals_at_once(plan: Plan, maps: Sequence[Any], signals: int) -> float:
    """So that their arrays stay in the cache. A part also ends with its own slowest signal."""
    most = _most_signals(plan, maps, signals)
    if signals <= most:
        return math.inf
    return min(VECTOR * math.ceil(signals / math.ceil(signals / most) / VECTOR), most)


def _most_signals(plan: Plan, maps: Sequence[Any], signals: int) -> int:
    rows, is_plain = max(sum(math.prod(K.output_shape) for K in maps), 1), issubclass(plan.methods[0], PlainADMM)
    if plan.newton_system is not None and issubclass(plan.newton_system, BandedSystem):
        return VECTOR * max(ROWS_TOGETHER // (VECTOR * rows), 1)
    if plan.shifted_system is not SpectralSystem or (filters := maps[0].filters).ndim == 2:
        return signals
    if filters.size <= FEW_TAPS:
        return signals if is_plain else max(ROWS_TOGETHER // rows, 1)
    return signals if rows * filters.dtype.itemsize < LONE_BYTES or (is_plain and signals * rows <= CACHED_ROWS) else 1


def scheduled(solve: Callable[..., Any], is_widened: bool, dtype: Any, has_users_code: bool) -> Callable[..., Any]:
    """Mapped over W, every problem would wait for the slowest at each step. So they are solved in turn."""
    if is_widened:
        solve = functools.partial(in_float64, solve, dtype)
    return sequential_vmap(functools.partial(lowered_with_x64, solve) if is_widened and has_users_code else solve)


def in_float64(function: Callable[..., Any], dtype: Any, *arguments: Any) -> Any:
    """`function` of the widened `arguments`, with its result rounded to `dtype`, whatever JAX's setting."""
    with jax.enable_x64(True):
        return cast_floats(function(*cast_floats(arguments, jnp.float64)), dtype)
