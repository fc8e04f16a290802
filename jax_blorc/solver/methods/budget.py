"""Plain ADMM as `Options.training` runs it. No signal's result depends on the others in its batch."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import anywhere, choose, each, for_signals, totals
from jax_blorc.numerics.loops import iterate
from jax_blorc.solver.methods.admm import RELAXATION, Iterate, PlainADMM
from jax_blorc.solver.problem import Candidate, Problem, Warm
from jax_blorc.solver.systems.shifted import FIRST_RHO

LEAST_FACTOR = 1 / 30  # On the ρ that suits the spectrum of A.
# On `tol`. A cold solve of the derivative's system ends with so much more. Fitted on training runs.
DERIVATIVE_SLACK = 5.0


class Resumed(NamedTuple):
    iterate: Iterate
    waiting: Array
    iterations: Array


class BudgetADMM(PlainADMM):
    """Each signal may have its own ρ. From a warm start, it stops once its residual f is within `tol` of its dual."""

    def run(self, start: Warm | None = None) -> Candidate:
        problem = self.problem
        if problem.own_rho is not None:
            return _each_with_its_rho(problem, start)
        if start is None:
            return super().run()

        def unfinished(state: Resumed) -> Array:
            return self.unfinished(state.iterate) & anywhere(state.waiting)

        first = Resumed(self.init(start), problem.for_each_signal(True, bool), problem.for_each_signal(1, jnp.int32))
        end = iterate(unfinished, lambda state: self._tested_step(state, start.usable), first, problem.linear)
        return self.result(end.iterate)._replace(iterations=end.iterations)

    def _tested_step(self, state: Resumed, may_stop: Array) -> Resumed:
        problem, splitting, (old, waiting, iterations) = self.problem, self.splitting, state
        dual, rho = splitting.dual_at(old.state), problem.K.layout.spread(problem.factors.rho)
        correction, _ = splitting.correction_at(old.state, dual, guess=old.correction)
        residual = splitting.residual_at(old.state, dual, correction)
        moved, size = totals(residual * residual / rho, dual * dual / rho)
        tol = problem.tol * (DERIVATIVE_SLACK if problem.is_linear else 1)
        length = each(RELAXATION * waiting.astype(dual.dtype), dual)
        new = Iterate(old.state + length * residual, choose(waiting, correction, old.correction), old.steps + 1)
        return Resumed(new, waiting & ~(may_stop & (moved <= tol**2 * size)), iterations + waiting)


def _each_with_its_rho(problem: Problem, start: Warm | None) -> Candidate:
    """A batch shares its factors, so each signal is a batch of its own, under `vmap`."""
    shared, first = problem.factors.rho, int(not problem.K.is_least_squares)

    def alone(index: Array) -> Candidate:
        own = problem.for_signals(index[None])
        wanted = jnp.minimum(jnp.asarray(own.own_rho)[0], FIRST_RHO / problem.K.redundancy)
        factor = jnp.where(wanted > 0, jnp.maximum(wanted / shared[first], LEAST_FACTOR), 1)
        factors = own.system.factorise(jnp.where(jnp.arange(len(shared)) < first, shared, factor * shared))
        own = dataclasses.replace(own, first_factors=factors, own_rho=None)
        return jax.tree.map(lambda batch: batch[0], BudgetADMM(own).run(for_signals(start, index[None])))

    return jax.vmap(alone)(jnp.arange(len(problem.linear), dtype=jnp.int32))
