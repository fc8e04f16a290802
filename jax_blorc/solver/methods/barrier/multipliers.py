"""The derivative's system: the method of multipliers with a growing ρ.

The system is Qd + W₀ᵀu = g and a + W₀d = εu. A step solves it with ε + 1/ρ in place of ε for the change in u. That
shrinks the error along a singular value σ of W₀ by 1 + ρσ², and dependent rows are no obstacle.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import anywhere, choose, each, norm
from jax_blorc.numerics.hints import together
from jax_blorc.solver.compensated import Tally
from jax_blorc.solver.methods.barrier.system import WeightedSystem
from jax_blorc.solver.methods.base import Iteration
from jax_blorc.solver.problem import Candidate, Problem

STEP_LIMIT = 60  # Enough for ρ to cross its whole range several times.


class Estimate(NamedTuple):
    candidate: Candidate
    tally: Tally | None  # The same point, if the problem is compensated.
    violation: Array  # a + W₀d − εu, updated by increments: recomputing it would add rounding that ρ amplifies.
    rho: Array
    moved: Array  # The length of the last step.
    verified: Array  # Whether the steps have been short since one at a telling ρ.
    steps: Array


class Multipliers(Iteration):
    def __init__(self, problem: Problem, system: WeightedSystem) -> None:
        super().__init__(problem)
        self.system, self.free, self.diagonal = system, problem.box.half_widths > 0, system.diagonal
        if not problem.is_denoising:
            # Across a gap x need not be unique, and then the system has no solution until each freedom is pinned.
            self.diagonal += system.pins(self.free)

    def init(self, start: None) -> Estimate:
        problem = self.problem
        first = Candidate.unsolved(problem, jnp.zeros_like(problem.linear))
        rho, moved = problem.for_each_signal(self.system.limits.first_rho), problem.for_each_signal(jnp.inf)
        tally = None if problem.compensated is None else problem.compensated.first
        return Estimate(
            first, tally, jnp.where(self.free, problem.offset, 0), rho, moved, first.converged, jnp.int32(0)
        )

    def step(self, state: Estimate) -> Estimate:
        problem, W, old, limits = self.problem, self.problem.W, state.candidate, self.system.limits
        stiffness = jnp.where(self.free, 1 / (problem.box.smoothing + each(1 / state.rho, self.free)), 0)
        stiffness, pull = together((stiffness, stiffness * state.violation))
        if state.tally is None:
            imbalance = problem.linear - self.system.apply_Q(old.correction, self.diagonal) - W.adjoint(old.dual)
        else:
            imbalance = state.tally.imbalance - (self.diagonal - self.system.diagonal) * old.correction
        factors, _ = self.system.factorise(self.diagonal, stiffness)
        change = factors.solve(imbalance - W.adjoint(pull))
        dual_change = stiffness * (state.violation + W.apply(change))

        correction_norm, dual_norm = self.system.seen_norm(old.correction), norm(old.dual)
        size, moved = problem.linear_norm + correction_norm, self.system.seen_norm(change)
        violation_norm = norm(state.violation)
        allowed = self.system.allowed_step(correction_norm, dual_norm) + limits.least_tol * size
        settled = (moved <= allowed) & (violation_norm <= allowed)
        if self.system.is_redundant and state.tally is None:  # No ρ resolves all its singular values.
            is_past_telling = state.verified | (state.rho > limits.most_telling)
            settled |= (violation_norm <= size / limits.most_telling**0.5) & is_past_telling
        balanced = norm(imbalance) <= allowed + jnp.maximum(problem.tol, limits.least_tol) * dual_norm
        telling = jnp.clip(jnp.square(problem.most_amplification), limits.least_telling, limits.most_telling)
        verified = settled & (state.verified | (state.rho >= telling))

        # A needless step would only add ρ times the rounding error to the dual of dependent rows.
        correction, dual, tally, violation = choose(
            old.converged | (settled & balanced),
            (old.correction, old.dual, state.tally, state.violation),
            self._moved(state, change, dual_change),
        )
        candidate = Candidate(correction, dual, old.iterations + ~old.converged, old.converged | (verified & balanced))
        # An imbalance alone is the rounding of the last step, which takes a lower ρ to remove.
        rho = jnp.where(settled & ~balanced, state.rho / limits.rho_growth, state.rho * limits.rho_growth)
        # While the steps shrink fast, a ρ beyond the telling one would only wake singular values that should be zero.
        is_slow = moved > state.moved / 30
        if state.tally is not None:  # If the rows already hold as well as a step can, it is slow because of rounding.
            is_slow &= norm(violation) > 30 * problem.machine_epsilon * norm(change)
        ceiling = jnp.where(is_slow, 100 * state.rho, state.rho)
        rho = jnp.clip(jnp.minimum(rho, jnp.maximum(telling, ceiling)), limits.first_rho, limits.stiffest)
        return Estimate(candidate, tally, violation, rho, moved, verified, state.steps + 1)

    def unfinished(self, state: Estimate) -> Array:
        return (state.steps < min(self.problem.max_iter, STEP_LIMIT)) & anywhere(~state.candidate.converged)

    def result(self, state: Estimate) -> Candidate:
        if state.tally is None:
            return state.candidate
        converged = state.candidate.converged & self.problem.precise.is_sound(state.tally)
        return state.candidate._replace(converged=converged, response=self.problem.precise.response(state.tally))

    def _moved(self, state: Estimate, change: Array, dual_change: Array) -> tuple[Array, Array, Tally | None, Array]:
        if state.tally is None:
            old = state.candidate
            return old.correction + change, old.dual + dual_change, None, dual_change / each(state.rho, dual_change)
        compensated = self.problem.precise
        tally = compensated.moved(state.tally, change, dual_change)
        violation = jnp.where(self.free, compensated.response(tally), 0)
        return compensated.correction(tally), compensated.dual(tally), tally, violation
