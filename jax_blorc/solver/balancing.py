"""Choose ADMM's ρ, one for the whole batch."""

import math

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import total, totals
from jax_blorc.solver.problem import Problem
from jax_blorc.solver.stopping import Verdict

IMBALANCE = 2.0
THRESHOLD = 0.35  # Of a signal's standard deviation.
MOST_CHANGE = 30.0


def balanced_rho(problem: Problem, rho: Array, verdict: Verdict) -> Array:
    """The ρ that balances the residual between free and bound rows, unless the present one is near enough."""
    floor = 1e-2 * (verdict.on_free + verdict.on_bound) + jnp.finfo(rho.dtype).tiny
    imbalance = jnp.log((verdict.on_free + floor) / (verdict.on_bound + floor))
    waiting = ~verdict.converged[None]
    summed, count = totals(jnp.where(waiting, imbalance[None], 0), waiting.astype(rho.dtype))
    mean = summed[0] / jnp.maximum(count[0], 1)
    limit = problem.eps**problem.system.RHO_LIMIT
    return jnp.where(jnp.abs(mean) > math.log(IMBALANCE), jnp.clip(rho * jnp.exp(mean), 1 / limit, limit), rho)


def rho_for_signal(problem: Problem, rho: Array, correction: Array) -> Array:
    """The ρ at which the mean threshold c/ρ is a set share of the signal's standard deviation."""
    mean_bound = total(problem.bound) / max(math.prod(problem.bound.shape[1:]), 1)
    changes = jnp.log(mean_bound / (THRESHOLD * problem.deviation(correction) * rho))
    usable = jnp.isfinite(changes)  # Not so for the derivative, or for a flat signal.
    mean = jnp.sum(jnp.where(usable, changes, 0)) / jnp.maximum(jnp.sum(usable, dtype=rho.dtype), 1)
    return rho * jnp.clip(jnp.exp(mean), 1 / MOST_CHANGE, MOST_CHANGE)
