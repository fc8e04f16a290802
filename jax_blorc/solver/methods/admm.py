"""ADMM for a batch. `acceleration/` runs the same steps to a tolerance.

Split z = a + Kd, with the multiplier u and a ρ for each term. The textbook's updates (Boyd et al., 2011, section 6.4)
are

    d ← (Q + KᵀρK)⁻¹ (g + Kᵀ(ρ(z − a) − u))        the x-update, for x = x₀ + d
    z ← the proximal map of h/ρ at a + Kd + u/ρ     for ℓ1, soft thresholding
    u ← u + ρ(a + Kd − z)

Call s = u + ρKd the value of that sum before the last two. The u-update says that u + ρ(z − a) = s after them, so s
holds both z and u, and is the whole `state`. By Moreau's identity the z-update then gives u directly, and putting
ρ(z − a) = s − u into the first line leaves the Douglas-Rachford iteration

    u = the proximal map of ρh* at s + ρa   `dual_map`; for ℓ1, clipping to ±weights
    d = (Q + KᵀρK)⁻¹ (g + Kᵀ(s − 2u))       `correction_at`
    f = u + ρKd − s                         the residual
    s ← s + αf

With α = 1 this is the textbook's iteration, and a larger α over-relaxes it. f/ρ = a + Kd − z is the primal residual
and −Kᵀf the dual one, so f alone decides when to stop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import anywhere, choose
from jax_blorc.numerics.loops import repeat_while
from jax_blorc.solver.methods.base import Method
from jax_blorc.solver.methods.stopping import StoppingTest, stopping_test_of
from jax_blorc.solver.problem import Candidate, Problem, Warm
from jax_blorc.solver.systems.shifted import Factors

# Up to this many iterations, tests and acceleration cost more than they save. `Options.max_iter` promises it.
PLAIN_BUDGET = 40
RELAXATION = 1.7  # α. Fitted on filter problems.
START_REACH = 10.0  # In weights: how far from z = a a cold start may lie. Fitted on dense problems.
FIRST_SOLVES = 3  # Of the x-update alone, before a cold start with an A. Fitted on inverse problems.


class Iterate(NamedTuple):
    state: Array
    correction: Array  # That of the state before.
    steps: Array


def dual_map(problem: Problem, rho: Array) -> Callable[[Array], Array]:
    """From the state to u."""
    for_rows = problem.K.layout.spread(rho)
    prox = problem.penalty.dual_prox(for_rows)
    return lambda state: prox(state + for_rows * problem.offset)


class Splitting:
    """The iteration at one ρ."""

    def __init__(self, problem: Problem, factors: Factors) -> None:
        self.problem, self.factors, self.dual_at = problem, factors, dual_map(problem, factors.rho)

    def correction_at(self, state: Array, dual: Array, guess: Array) -> tuple[Array, Array]:
        """d, and the norm of the residual that an iterative solve leaves, which starts from the `guess`."""
        problem = self.problem
        return problem.system.solve_from(self.factors, problem.linear + problem.K.adjoint(state - 2 * dual), guess)

    def residual_at(self, state: Array, dual: Array, correction: Array) -> Array:
        return dual - state + self.problem.K.apply(correction, self.factors.rho)

    def step(self, old: Iterate) -> Iterate:
        dual = self.dual_at(old.state)
        correction, _ = self.correction_at(old.state, dual, guess=old.correction)
        return Iterate(
            old.state + RELAXATION * self.residual_at(old.state, dual, correction), correction, old.steps + 1
        )

    def tested(self, state: Array, guess: Array) -> tuple[Array, Array, StoppingTest]:
        """The correction and the residual of a state, and what the stopping test makes of them."""
        dual = self.dual_at(state)
        correction, defect = self.correction_at(state, dual, guess)
        residual = self.residual_at(state, dual, correction)
        return correction, residual, self.stopping_test(state, dual, residual, defect)

    def stopping_test(self, state: Array, dual: Array, residual: Array, defect: Array) -> StoppingTest:
        return stopping_test_of(
            self.problem, self.factors.rho, state, dual, residual, self.dual_at(state + residual) - dual, defect
        )


class PlainADMM(Method):
    """Exactly `max_iter` steps, of which the last is tested."""

    name = "plain ADMM"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.splitting = Splitting(problem, problem.factors)

    def init(self, start: Warm | None) -> Iterate:
        return first_iterate(self.problem, start)

    def step(self, state: Iterate) -> Iterate:
        return self.splitting.step(state)

    def unfinished(self, state: Iterate) -> Array:
        return state.steps < self.problem.max_iter - 1

    def result(self, state: Iterate) -> Candidate:
        problem = self.problem
        correction, _, stopping_test = self.splitting.tested(state.state, guess=state.correction)
        iterations = problem.for_each_signal(problem.max_iter, jnp.int32)
        return problem.candidate(correction, self.splitting.dual_at(state.state), iterations, stopping_test.converged)


def first_iterate(problem: Problem, warm: Warm | None) -> Iterate:
    start = _cold_start(problem, needed=warm is None or anywhere(~warm.usable))
    if warm is not None:
        resumed = problem.penalty.project(warm.dual) + problem.K.apply(warm.correction, problem.factors.rho)
        start = choose(warm.usable, (resumed, warm.correction), start)
    return Iterate(*start, jnp.int32(0))


def _cold_start(problem: Problem, needed: Array | bool) -> tuple[Array, Array]:
    """The state of u = 0 and a z near where h is least, and a guess at its correction."""
    rho, correction = problem.K.layout.spread(problem.factors.rho), jnp.zeros_like(problem.linear)
    if problem.plan.is_l1 and not problem.K.is_denoising:
        state = -rho * problem.offset
    elif problem.plan.is_l1:  # Not so far from z = a that a weak penalty cannot make up the distance.
        state = -problem.interval.rescaled(START_REACH).project(rho * problem.offset)
    else:
        state = -START_REACH * problem.penalty.dual_prox(rho / START_REACH)(rho / START_REACH * problem.offset)
    if problem.K.is_denoising or problem.system.is_exact:
        return state, correction
    splitting = Splitting(problem, problem.factors)

    def improve(old: tuple[Array, Array]) -> tuple[Array, Array]:
        return old[0] + 1, splitting.correction_at(state, splitting.dual_at(state), guess=old[1])[0]

    # The first solve fills in what A does not see. A weak penalty would be slow to mend an error there.
    first = jnp.int32(0), correction
    return state, repeat_while(lambda old: needed & (old[0] < FIRST_SOLVES), improve, first, correction)[1]
