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
from jax_blorc.operators.shifted import Factors
from jax_blorc.solver import interior, multipliers, newton, pivoting, stages
from jax_blorc.solver.batching import in_groups
from jax_blorc.solver.options import Options
from jax_blorc.solver.problem import Candidate, Problem, Warm
from jax_blorc.solver.setup import Setup

GROUP_ROWS = 8192  # The series that are solved together have about this many rows in all, and stay in the cache.
LANES = 8  # They are a multiple of this in number, to fill the vector registers.


class Method(NamedTuple):
    minimise: Callable[[Problem, Factors, Warm | None, int], Candidate]
    solve_linear: Callable[[Problem, Factors, int], Candidate]  # For bounds of 0 and ∞, as the derivative has them.


def _pivot_and_finish(problem: Problem, factors: Factors, warm: Warm | None, max_iter: int) -> Candidate:
    return newton.finish(problem, pivoting.pivoting(problem, warm, max_iter), max_iter)


ADMM = Method(stages.solve_standard, stages.solve_linear)
PIVOTING = Method(_pivot_and_finish, lambda problem, factors, limit: _pivot_and_finish(problem, factors, None, limit))
BANDED = Method(
    lambda problem, factors, warm, limit: interior.minimise(problem, limit),
    lambda problem, factors, limit: multipliers.solve_linear(problem, limit),
)


def serial_method(setup: Setup, options: Options) -> Method | None:
    system = setup.system
    if options.max_iter <= stages.PLAIN_BUDGET:
        return None
    if system.banded:
        return BANDED
    size = math.prod(system.W.output_shape), math.prod(system.W.shape)
    return PIVOTING if HAS_KERNELS and system.dense and system.A.isometric and pivoting.suits(size) else None


def serially(function: Callable[..., Any], method: Method, setup: Setup, options: Options, *batch: Any) -> Any:
    """`function(method, setup, options, *batch)` in float64."""
    dtype = setup.row_norms.dtype

    def widened(setup: Setup, options: Options, batch: Any) -> Any:
        own = setup.system.A.own_arrays()
        if dtype != jnp.float64:
            setup = Setup.of(setup.given, setup.system.A.shared_part(), jnp.zeros_like(setup.factors.rho))
        if method is not BANDED:
            return function(method, setup, options, *batch)
        most = LANES * max(GROUP_ROWS // (LANES * math.prod(setup.system.W.output_shape)), 1)
        return in_groups(lambda own, batch: function(method, setup.with_own(own), options, *batch), most, own, batch)

    # Mapped over W, every problem would wait for the slowest at each step.
    return sequential_vmap(lambda *arguments: in_float64(widened, dtype, *arguments))(setup, options, batch)


def by_best_method(function: Callable[..., Any], setup: Setup, options: Options, *batch: Any) -> Any:
    """`function(method, setup, options, *batch)`, with the method chosen when the platform is known."""
    method = serial_method(setup, options)
    if method is None or not len(batch[0]):
        return function(ADMM, setup, options, *batch)
    return lax.platform_dependent(
        cpu=lambda: serially(function, method, setup, options, *batch),
        default=lambda: function(ADMM, setup, options, *batch),
    )
