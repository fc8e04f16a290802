"""How exactly a problem is solved by default.

A gradient depends on which rows are active, and one wrong row among thousands can change it by several percent.
Residuals of 1e-5 leave such rows, although x is then right. So a solve that is differentiated goes on to float64's
tolerance.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import is_inexact
from jax_blorc.solver.methods.admm import PLAIN_BUDGET
from jax_blorc.solver.options import Options
from jax_blorc.solver.problem import Problem

FINE = 1e-8  # float64, and the active rows in float32.
COARSE = 1e-5  # x in float32.
FLOAT32_REACH = 1e-6  # The derivative's system, and the limit of a term whose residuals cannot be compensated.
SMALL = 2**16  # Entries of K. Up to this many, the fine tolerance costs too little to matter.
FEW_UNKNOWNS = 4096  # Among so few, one row on the wrong side of a kink can change a gradient by a percent.
LOOSEST_DERIVATIVE = 1e-4


def stops_early(options: Options) -> bool:
    """Whether a solve ends by a budget of plain iterations or by `settle`, and not by its residual."""
    return options.max_iter <= PLAIN_BUDGET or options.settle is not None


def with_tolerance(problem: Problem, options: Options, dtype: Any, differentiated: Array | bool) -> Problem:
    """`dtype` is that of the user's data."""
    if problem.plan.is_large_composite and not stops_early(options):
        return problem.with_tol(_for_large_composite(problem, options, dtype, differentiated))
    if options.tol is not None:
        return problem.with_tol(options.tol)
    if dtype == jnp.float64:
        return problem.with_tol(FINE)
    if stops_early(options):
        return problem.with_tol(COARSE)
    if problem.response_epsilon > FINE:
        return problem.with_tol(COARSE if problem.is_linear else jnp.where(differentiated, FLOAT32_REACH, COARSE))
    if problem.compensated is not None and not problem.has_interval:
        return problem.with_tol(FLOAT32_REACH)
    if problem.plan.is_direct or sum(problem.K.layout.sizes) * problem.K.unknowns <= SMALL:
        return problem.with_tol(FINE)
    if problem.is_linear:
        return problem.with_tol(FLOAT32_REACH)
    coarse = problem.with_tol(COARSE)
    # The interior-point method tests the length of a step, and not a residual.
    coarse = coarse if problem.shared_system is None else coarse.stricter_if_strong()
    return problem.with_tol(jnp.where(differentiated, FINE, coarse.tol))


def _for_large_composite(problem: Problem, options: Options, dtype: Any, differentiated: Array | bool) -> Any:
    tol, fine = options.tol, FINE if problem.K.unknowns <= FEW_UNKNOWNS else FLOAT32_REACH
    if problem.is_linear:  # The active rows are known no better than this.
        return (
            min(1000 * fine, LOOSEST_DERIVATIVE)
            if tol is None
            else jnp.maximum(tol, jnp.minimum(100 * tol, LOOSEST_DERIVATIVE))
        )
    return jnp.where(differentiated | (dtype == jnp.float64), fine, COARSE) if tol is None else tol


def is_differentiated(tree: Any) -> Array:
    """True if JAX takes a derivative in any leaf."""
    return lax.stop_gradient(_one_if_differentiated(list(filter(is_inexact, jax.tree.leaves(tree))))) > 0


@jax.custom_jvp
def _one_if_differentiated(leaves: list[Array]) -> Array:
    return jnp.float32(0)


_one_if_differentiated.defjvp(lambda primals, tangents: (jnp.float32(1), jnp.float32(0)))
