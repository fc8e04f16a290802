"""ADMM's stopping test."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import norms
from jax_blorc.solver.problem import Problem


class Verdict(NamedTuple):
    """For each signal."""

    on_free: Array  # The norm of the residual over the rows with |u| < c,
    on_bound: Array  # and over the others.
    converged: Array

    @property
    def squared_norm(self) -> Array:
        return self.on_free**2 + self.on_bound**2


def judge(problem: Problem, rho: Array, state: Array, dual: Array, residual: Array, defect: Array | float) -> Verdict:
    """`defect` is the residual that an iterative shifted solve has left."""
    free = jnp.abs(dual) < problem.bound
    on_free, on_bound, dual_norm, state_norm = norms(
        jnp.where(free, residual, 0), jnp.where(free, 0, residual), dual, state
    )
    on_bound += defect
    allowed = problem.allowance(dual_norm) * jnp.minimum(rho, 1) + 8 * problem.eps * state_norm
    converged = (on_free <= allowed + rho * problem.noise) & (on_bound <= allowed + problem.noise)
    return Verdict(on_free, on_bound, converged)


def has_settled(problem: Problem, before: Array, after: Array, stretch: Array) -> Array:
    """Whether `stretch` times the change between two corrections is within `Options.settle`."""
    return stretch * problem.rms_in_view(after - before) <= jnp.asarray(problem.settle) * problem.deviation(after)
