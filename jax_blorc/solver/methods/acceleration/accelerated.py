"""ADMM to a tolerance: blocks of plain steps, with an extrapolation, a test, and now and then a new ρ between them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.batch import anywhere, choose, sums
from jax_blorc.numerics.hints import together
from jax_blorc.numerics.loops import iterate, varying_like
from jax_blorc.solver.methods.acceleration import anderson
from jax_blorc.solver.methods.acceleration.balancing import balanced_rho, rho_for_signal
from jax_blorc.solver.methods.acceleration.blocks import Tested, blocks_for
from jax_blorc.solver.methods.admm import Splitting, dual_map, first_iterate
from jax_blorc.solver.methods.base import Method
from jax_blorc.solver.methods.refinement import Refinement, Spent
from jax_blorc.solver.methods.stopping import StoppingTest, has_settled
from jax_blorc.solver.problem import Candidate, Problem, Warm
from jax_blorc.solver.systems.shifted import Factors

# Iterations between stopping tests. A test costs as much as several of them, so a long solve has long blocks.
FIRST_BLOCK, LONGEST_BLOCK = 8, 64  # Fitted on filter problems.
# ρ is reviewed after this many iterations, and then at intervals that grow by half.
FIRST_REVIEW = 24  # Fitted on dense problems.
LEAST_ITERATIONS = 72  # Before another method may take over. Most batches are done by then. Fitted on dense problems.
LONE_SIGNAL_COST = 10  # A small batch iterates less efficiently, as if it had this many signals more.
FIRST_ROUND = 1000  # The most iterations in the first round of refinement.


class Progress(NamedTuple):
    tested: Tested
    factors: Factors
    history: anderson.History
    is_stale: Array | np.bool  # Whether the state is yet to be tested, at the start or with a new ρ.
    done: Array  # Iterations so far,
    iterations: Array  # and those after which each signal converged.
    next_review: Array
    block: Array


class ADMM(Method):
    name = "ADMM"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.blocks = blocks_for(problem)

    def run(self, start: Warm | None = None) -> Candidate:
        problem, plan = self.problem, self.problem.plan
        is_followed = len(plan.methods) > 1
        admm = ADMM(problem.stricter_if_strong()) if is_followed and plan.is_direct else self
        if start is None and plan.start is not None and not plan.start.resumes:
            start, _ = plan.start(admm.problem).run(None)
        if Refinement.suits(problem):
            return Refinement(admm.problem, admm.round_of_refinement, admm.goes_on).run(start)
        found = Method.run(admm, start)
        # Its test cannot see below float32's rounding. Newton's method has the compensated residuals.
        return found._replace(
            converged=found.converged & (problem.compensated is None or problem.has_interval or not is_followed)
        )

    def init(self, start: Warm | None) -> Progress:
        problem, done = self.problem, jnp.int32(0)
        if problem.plan.start is not None and problem.plan.start.resumes:
            start, done = problem.plan.start(problem).run(start)
        state, correction, _ = first_iterate(problem, start)
        zeros = jnp.zeros_like(problem.tol, shape=(len(state), len(problem.factors.rho)))
        stopping_test = StoppingTest(zeros, zeros, problem.for_each_signal(0), problem.for_each_signal(False, bool))
        first = Progress(
            tested=Tested(state, self.blocks.carry(correction), jnp.zeros_like(state), stopping_test),
            factors=problem.factors,
            history=anderson.empty(state.astype(self.blocks.move_dtype)),
            is_stale=jnp.bool(True),
            done=done,
            iterations=problem.for_each_signal(0, jnp.int32),
            next_review=done + FIRST_REVIEW,
            block=jnp.int32(FIRST_BLOCK),
        )
        if problem.settle is None or problem.K.is_denoising or not problem.plan.is_l1:
            return first
        # Such a solve may end before the first review, and under a poor ρ it would creep as if it had settled.
        rho = rho_for_signal(problem, problem.factors.rho, correction)
        return self._with_rho(varying_like(first, rho), rho)._replace(is_stale=first.is_stale)

    def step(self, state: Progress) -> Progress:
        return self._after_block(lax.cond(state.done >= state.next_review, self._reviewed, lambda same: same, state))

    def unfinished(self, state: Progress) -> Array:
        is_new = state.is_stale & (state.done < self.problem.max_iter)
        return is_new | self.goes_on(state.done, ~state.tested.stopping_test.converged)

    def goes_on(self, done: Array, waiting: Array) -> Array:
        """Before another method, ADMM goes on until it has cost as much as that would for the waiting signals."""
        problem = self.problem
        if len(problem.plan.methods) == 1:
            return (done < problem.max_iter) & anywhere(waiting)
        (count,) = sums(waiting.astype(problem.tol.dtype))
        spent = done.astype(count.dtype) * (len(problem.linear) + LONE_SIGNAL_COST)
        is_worthwhile = (done < LEAST_ITERATIONS) | (spent < count * problem.plan.admm_share)
        return (done < problem.max_iter) & (count > 0) & is_worthwhile

    def result(self, state: Progress) -> Candidate:
        splitting = Splitting(self.problem, state.factors)
        correction, dual = self.blocks.correction(splitting, state.tested), splitting.dual_at(state.tested.state)
        return self.problem.candidate(correction, dual, state.iterations, state.tested.stopping_test.converged)

    def round_of_refinement(self, change: Problem, start: Warm, spent: Spent) -> tuple[Candidate, Spent]:
        """It has a limit, so that a slow signal does not keep the others from their next round."""
        admm = ADMM(change)
        first = admm.init(start)
        done = jnp.minimum(spent.iterations + first.done, change.max_iter - 1)
        first = first._replace(done=done, next_review=done + jnp.maximum(FIRST_REVIEW, done >> 1))

        def unfinished(state: Progress) -> Array:
            return self.unfinished(state) & (state.done < FIRST_ROUND + 3 * done)

        end = iterate(unfinished, admm.step, first, change.linear)
        return admm.result(end), Spent(end.done, end.factors)

    def _after_block(self, state: Progress) -> Progress:
        problem, blocks, old, rho = self.problem, self.blocks, state.tested, state.factors.rho
        splitting = Splitting(problem, state.factors)
        length = jnp.where(state.is_stale, 1, jnp.minimum(state.block, problem.max_iter - state.done))
        move, carried = blocks.move(splitting, old, length)
        metric = None if len(rho) == 1 else problem.K.layout.spread(lax.rsqrt(rho).astype(move.dtype))
        jump, history = anderson.extrapolate(state.history, move, metric)
        new = blocks.test(
            splitting, old.state + jnp.where(state.is_stale, 0, move + jump).astype(old.state.dtype), carried
        )
        done = state.done + length
        if problem.settle is not None:
            before, after = (blocks.correction(splitting, tested) for tested in (old, new))
            settled = has_settled(problem, before, after, done.astype(after.dtype) / length.astype(after.dtype))
            new = new._replace(
                stopping_test=new.stopping_test._replace(
                    converged=new.stopping_test.converged | settled & ~state.is_stale
                )
            )
        # Plain iterations never raise the residual. An extrapolation that does is taken back.
        rejected = (new.stopping_test.squared_norm > old.stopping_test.squared_norm) & (state.history.depth > 0)
        return state._replace(
            tested=choose(old.stopping_test.converged | rejected, old, new),
            history=history._replace(depth=jnp.where(rejected, 0, history.depth)),
            is_stale=np.False_,
            done=done,
            iterations=jnp.where(old.stopping_test.converged, state.iterations, done),
        )

    def _reviewed(self, state: Progress) -> Progress:
        longer, depth = (state.done >= 8 * state.block) & (state.block < LONGEST_BLOCK), state.history.depth
        next_review, block = together(
            (state.done + jnp.maximum(FIRST_REVIEW, state.done >> 1), jnp.where(longer, 2 * state.block, state.block))
        )
        history = state.history._replace(depth=jnp.where(longer, jnp.minimum(depth, 0), depth))
        rho = balanced_rho(self.problem, state.factors.rho, state.tested.stopping_test)
        return self._with_rho(state._replace(history=history, next_review=next_review, block=block), rho)

    def _with_rho(self, state: Progress, rho: Array) -> Progress:
        """With a new ρ, each signal keeps its u and z, and the next block only tests it afresh."""
        problem, old = self.problem, state.factors.rho
        dual, changed = dual_map(problem, old)(state.tested.state), anywhere(rho != old)
        return state._replace(
            tested=state.tested._replace(state=dual + problem.K.layout.spread(rho / old) * (state.tested.state - dual)),
            factors=lax.cond(changed, lambda: problem.system.factorise(rho), lambda: state.factors),
            history=state.history._replace(depth=jnp.where(changed, -1, state.history.depth)),
            is_stale=changed,
        )
