"""Choose ADMM's ρ: one for each term, which the whole batch shares."""

import math

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import ratio, sums, total
from jax_blorc.solver.methods.stopping import StoppingTest, deviation
from jax_blorc.solver.problem import Problem

IMBALANCE = 2.0  # Between the two residuals, beyond which ρ changes. Fitted on dense problems.
THRESHOLD = 0.35  # Of a signal's standard deviation. Fitted on inverse problems.
MOST_CHANGE = 30.0  # By `rho_for_signal`. The first ρ knows A's spectrum, and is not wrong by more.


def balanced_rho(problem: Problem, rho: Array, stopping_test: StoppingTest) -> Array:
    """The ρ at which a step moves u as far as ρz, unless the present one is near enough. Each signal counts alike."""
    whole = jnp.linalg.norm(stopping_test.in_dual + stopping_test.in_primal, axis=1, keepdims=True)
    shares = (
        jnp.where(stopping_test.converged[:, None], 0, ratio(own, whole))
        for own in (stopping_test.in_dual, stopping_test.in_primal)
    )
    in_dual, in_primal = sums(*shares, axes=(0,))
    floor = 1e-2 * (in_dual + in_primal) + jnp.finfo(rho.dtype).tiny
    change, limit = (in_dual + floor) / (in_primal + floor), problem.machine_epsilon**problem.system.RHO_LIMIT
    return jnp.where(jnp.abs(jnp.log(change)) > math.log(IMBALANCE), jnp.clip(rho * change, 1 / limit, limit), rho)


def rho_for_signal(problem: Problem, rho: Array, correction: Array) -> Array:
    """For ℓ1: the ρ at which the mean threshold, weight / ρ, is a set share of the signal's standard deviation."""
    mean_weight = total(problem.interval.upper) / max(sum(problem.K.layout.sizes), 1)
    changes = jnp.log(mean_weight / (THRESHOLD * deviation(problem, correction) * rho[0]))
    counted = jnp.isfinite(changes)  # None is for the derivative, or for a flat signal.
    summed, count = sums(jnp.where(counted, changes, 0), counted.astype(changes.dtype))
    return rho * jnp.clip(jnp.exp(summed / jnp.maximum(count, 1)), 1 / MOST_CHANGE, MOST_CHANGE)
