"""Choose the method for the standard problem, from the structure of W and the platform.

ADMM serves every problem on every platform. On a CPU, two kinds have a serial method that is faster and more exact.
Those run in float64 whatever the dtype of the data, since they work with the square of W's condition.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from jax_blorc.operators.cpu import HAS_KERNELS, in_float64
from jax_blorc.operators.systems.shifted import Factors
from jax_blorc.solver import active_set, interior, multipliers, pivoting, stages
from jax_blorc.solver.batching import VECTOR, in_groups
from jax_blorc.solver.options import Options
from jax_blorc.solver.problem import Candidate, Problem, Warm
from jax_blorc.solver.setup import Setup

GROUP_ROWS = 8192  # The series that are solved together have about this many rows in all, and stay in the cache.
CACHED_ROWS = 2**19  # With a fixed budget, a batch of up to this many rows gains nothing from being split.
# With nearly dependent rows, float32 fixes x only to the root of its precision. Up to this many entries in W,
# float64 costs little more.
LARGEST_WIDENED = 2**16


class Method(NamedTuple):
    minimise: Callable[[Problem, Factors, Warm | None, int], Candidate]
    solve_linear: Callable[[Problem, Factors, int], Candidate]  # For bounds of 0 and ∞, as the derivative has them.


class Plan(NamedTuple):
    method: Method
    widened: bool = False  # Whether it runs in float64.
    group: int | None = None  # The most signals that are solved together.


ADMM = Method(stages.solve_standard, stages.solve_linear)
PIVOTING = Method(
    lambda problem, factors, warm, limit: active_set.finish(problem, pivoting.minimise(problem, warm, limit), limit),
    lambda problem, factors, limit: active_set.finish_linear(problem, pivoting.solve_linear(problem, limit)),
)
BANDED = Method(
    lambda problem, factors, warm, limit: interior.minimise(problem, limit),
    lambda problem, factors, limit: multipliers.solve_linear(problem, limit),
)


def plan_for_cpu(setup: Setup, options: Options, signals: int) -> Plan:
    system, narrow = setup.system, setup.row_norms.dtype != jnp.float64
    rows, columns = math.prod(system.W.output_shape), math.prod(system.W.shape)
    if options.max_iter <= stages.PLAIN_BUDGET:
        return Plan(ADMM, group=system.group if signals * rows > CACHED_ROWS else None)
    direct = options.method == "auto"
    if direct and system.banded:
        return Plan(BANDED, narrow, group=VECTOR * max(GROUP_ROWS // (VECTOR * max(rows, 1)), 1))
    if direct and HAS_KERNELS and system.dense and system.A.isometric and pivoting.suits(rows, columns):
        return Plan(PIVOTING, narrow)
    can_widen = setup.given.any_precision and system.A.any_precision
    return Plan(ADMM, narrow and can_widen and options.tol is None and rows * columns <= LARGEST_WIDENED, system.group)


def by_best_method(function: Callable[..., Any], setup: Setup, options: Options, *batch: Any) -> Any:
    """`function(method, setup, options, *batch)`, with the method chosen when the platform is known."""
    signals = len(batch[0])
    plan = plan_for_cpu(setup, options, signals)
    if not signals or (plan.method is ADMM and not plan.widened and signals <= (plan.group or signals)):
        return function(ADMM, setup, options, *batch)
    return lax.platform_dependent(
        cpu=lambda: by_plan(plan, function, setup, options, batch),
        default=lambda: function(ADMM, setup, options, *batch),
    )


def by_plan(plan: Plan, function: Callable[..., Any], setup: Setup, options: Options, batch: Any) -> Any:
    def grouped(setup: Setup, options: Options, batch: Any) -> Any:
        own = setup.system.A.own_arrays()
        if plan.widened:
            setup = Setup.of(setup.given, setup.system.A.shared_part(), jnp.zeros_like(setup.factors.rho))

        def solve(own: Any, batch: Any) -> Any:
            return function(plan.method, setup.with_own(own), options, *batch)

        return in_groups(solve, plan.group or len(batch[0]), own, batch)

    def in_precision(*arguments: Any) -> Any:
        return in_float64(grouped, setup.row_norms.dtype, *arguments) if plan.widened else grouped(*arguments)

    # Mapped over W, every problem would wait for the slowest at each step.
    return sequential_vmap(in_precision)(setup, options, batch)
