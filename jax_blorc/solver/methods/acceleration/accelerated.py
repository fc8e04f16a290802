"""ADMM to a tolerance: blocks of plain steps, with an extrapolation, a test, and now and then a new ρ between them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.batch import anywhere, choose
from jax_blorc.numerics.hints import together
from jax_blorc.numerics.loops import iterate, varying_like
from jax_blorc.operators.systems.shifted import Factors
from jax_blorc.solver.methods.acceleration import anderson
from jax_blorc.solver.methods.acceleration.balancing import balanced_rho, rho_for_signal
from jax_blorc.solver.methods.acceleration.blocks import Point, blocks_for
from jax_blorc.solver.methods.acceleration.descent import DualDescent
from jax_blorc.solver.methods.admm import dual_at, first_iterate
from jax_blorc.solver.methods.base import Method
from jax_blorc.solver.methods.dual_cg import DualCG, refined_dual_cg
from jax_blorc.solver.methods.projection import Projection
from jax_blorc.solver.methods.refinement import Refinement, Spent
from jax_blorc.solver.methods.stopping import Verdict, has_settled
from jax_blorc.solver.problem import Candidate, Problem, Warm

# Iterations between stopping tests. A test costs as much as several of them, so a long solve has long blocks.
FIRST_BLOCK, LONGEST_BLOCK = 8, 64  # Fitted on filter problems.
# ρ is reviewed after this many iterations, and then at intervals that grow by half.
FIRST_REVIEW = 24  # Fitted on dense problems.
FIRST_ROUND = 1000  # The most iterations in the first round of refinement.


class Progress(NamedTuple):
    point: Point
    factors: Factors
    history: anderson.History
    untested: Array | np.bool  # Whether `point` is yet to be tested.
    done: Array  # Iterations so far,
    iterations: Array  # and those after which each signal converged.
    next_review: Array
    block: Array


class ADMM(Method):
    name = "ADMM"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.blocks = blocks_for(problem)

    def init(self, start: Warm | None) -> Progress:
        problem, done = self.problem, jnp.int32(0)
        if DualDescent.suits(problem):
            start, done = DualDescent(problem, problem.system.row_gram()).run(start)
        state, correction, _ = first_iterate(problem, start)
        zero = problem.for_each_signal(0)
        verdict = Verdict(zero, zero, problem.for_each_signal(False, bool))
        first = Progress(
            point=Point(state, self.blocks.carry(correction), jnp.zeros_like(state), verdict),
            factors=problem.factors,
            history=anderson.empty(state.astype(self.blocks.move_dtype)),
            untested=jnp.bool(True),
            done=done,
            iterations=problem.for_each_signal(0, jnp.int32),
            next_review=done + FIRST_REVIEW,
            block=jnp.int32(FIRST_BLOCK),
        )
        if problem.settle is None or problem.is_denoising:
            return first
        # Such a solve may end before the first review, and under a poor ρ it would creep as if it had settled.
        rho = rho_for_signal(problem, problem.factors.rho, correction)
        return self._with_rho(varying_like(first, rho), rho)._replace(untested=first.untested)

    def step(self, state: Progress) -> Progress:
        return self._after_block(lax.cond(state.done >= state.next_review, self._reviewed, lambda same: same, state))

    def unfinished(self, state: Progress) -> Array:
        is_new = state.untested & (state.done < self.problem.max_iter)
        return is_new | self.goes_on(state.done, ~state.point.verdict.converged)

    def goes_on(self, done: Array, waiting: Array) -> Array:
        return (done < self.problem.max_iter) & anywhere(waiting)

    def result(self, state: Progress) -> Candidate:
        correction = self.blocks.correction(state.factors, state.point)
        dual = dual_at(self.problem, state.factors.rho, state.point.state)
        return Candidate(correction, dual, state.iterations, state.point.verdict.converged)

    def solve_linear(self) -> Candidate:
        shortcut = conjugate_gradients_for(self.problem)
        return shortcut(self.problem) if shortcut else self.run()

    def run(self, start: Warm | None = None) -> Candidate:
        if Refinement.suits(self.problem):
            return Refinement(self.problem, self._round, self.goes_on).run(start)
        return super().run(start)

    def _round(self, change: Problem, start: Warm, spent: Spent) -> tuple[Candidate, Spent]:
        """A round of refinement. It has a limit, so that a slow signal does not keep the others from their next."""
        admm = ADMM(change)
        first = admm.init(start)
        done = jnp.minimum(spent.iterations + first.done, change.max_iter - 1)
        first = first._replace(done=done, next_review=done + jnp.maximum(FIRST_REVIEW, done >> 1))

        def unfinished(state: Progress) -> Array:
            return self.unfinished(state) & (state.done < FIRST_ROUND + 3 * done)

        end = iterate(unfinished, admm.step, first, change.linear)
        return admm.result(end), Spent(end.done, end.factors)

    def _after_block(self, state: Progress) -> Progress:
        problem, blocks, factors, old = self.problem, self.blocks, state.factors, state.point
        length = jnp.where(state.untested, 1, jnp.minimum(state.block, problem.max_iter - state.done))
        move, carried = blocks.move(factors, old, length)
        jump, history = anderson.extrapolate(state.history, move)
        new = blocks.test(
            factors, old.state + jnp.where(state.untested, 0, move + jump).astype(old.state.dtype), carried
        )
        done = state.done + length
        if problem.settle is not None:
            before, after = (blocks.correction(factors, point) for point in (old, new))
            settled = has_settled(problem, before, after, done.astype(after.dtype) / length.astype(after.dtype))
            new = new._replace(
                verdict=new.verdict._replace(converged=new.verdict.converged | settled & ~state.untested)
            )
        # Plain iterations never raise the residual. An extrapolation that does is taken back.
        rejected = (new.verdict.squared_norm > old.verdict.squared_norm) & (state.history.depth > 0)
        return state._replace(
            point=choose(old.verdict.converged | rejected, old, new),
            history=history._replace(depth=jnp.where(rejected, 0, history.depth)),
            untested=np.False_,
            done=done,
            iterations=jnp.where(old.verdict.converged, state.iterations, done),
        )

    def _reviewed(self, state: Progress) -> Progress:
        longer, depth = (state.done >= 8 * state.block) & (state.block < LONGEST_BLOCK), state.history.depth
        next_review, block, rho = together(
            (
                state.done + jnp.maximum(FIRST_REVIEW, state.done >> 1),
                jnp.where(longer, 2 * state.block, state.block),
                balanced_rho(self.problem, state.factors.rho, state.point.verdict),
            )
        )
        history = state.history._replace(depth=jnp.where(longer, jnp.minimum(depth, 0), depth))
        return self._with_rho(state._replace(history=history, next_review=next_review, block=block), rho)

    def _with_rho(self, state: Progress, rho: Array) -> Progress:
        """With a new ρ, each signal keeps its u and z, and the next block only tests it afresh."""
        old = state.factors.rho
        dual, (growth, changed) = dual_at(self.problem, old, state.point.state), together((rho / old, rho != old))
        return state._replace(
            point=state.point._replace(state=dual + growth * (state.point.state - dual)),
            factors=lax.cond(changed, lambda: self.problem.system.factorise(rho), lambda: state.factors),
            history=state.history._replace(depth=jnp.where(changed, -1, state.history.depth)),
            untested=changed,
        )


def conjugate_gradients_for(problem: Problem) -> Callable[[Problem], Candidate] | None:
    """In denoising, the derivative's system is positive definite in the dual, and these solve it faster than ADMM."""
    if problem.is_denoising and Refinement.suits(problem):
        return refined_dual_cg
    iteration = DualCG if DualCG.suits(problem) else Projection if Projection.suits(problem) else None
    return iteration and (lambda problem: iteration(problem).run())
