"""ADMM to a tolerance: blocks of plain steps, with an extrapolation, a test, and now and then a new ρ between them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import choose, repeat_while, varying_like
from jax_blorc.operators.systems.shifted import Factors
from jax_blorc.solver import anderson
from jax_blorc.solver.admm import dual_at
from jax_blorc.solver.balancing import balanced_rho, rho_for_signal
from jax_blorc.solver.blocks import Direct, Point, blocks_for
from jax_blorc.solver.problem import Candidate, Problem, Warm
from jax_blorc.solver.starting import start
from jax_blorc.solver.stopping import Verdict, has_settled

# Iterations between stopping tests. A test costs as much as several of them, so a long solve has long blocks.
FIRST_BLOCK, LONGEST_BLOCK = 8, 64
FIRST_REVIEW = 24  # ρ is reviewed here, and then at intervals that grow by half.


class Run(NamedTuple):
    point: Point
    factors: Factors
    history: anderson.History
    stale: Array  # Whether `point` is yet to be tested.
    done: Array  # Iterations so far,
    iterations: Array  # and those after which each signal converged.
    next_review: Array
    block: Array


def accelerated_admm(
    problem: Problem,
    factors: Factors,
    warm: Warm | None,
    max_iter: int,
    worthwhile: Callable[[Array, Array], Array | bool],
) -> Candidate:
    """Iterate while some signal is unconverged and `worthwhile(iterations so far, unconverged signals)`."""
    blocks = blocks_for(problem)
    state, correction = start(problem, factors, warm)
    zero = jnp.zeros_like(problem.noise)
    first = Run(
        point=Point(state, blocks.carry(correction), jnp.zeros_like(state), Verdict(zero, zero, zero.astype(bool))),
        factors=factors,
        history=anderson.empty(state.astype(blocks.move_dtype)),
        stale=jnp.bool(True),
        done=jnp.int32(0),
        iterations=zero.astype(jnp.int32),
        next_review=jnp.int32(FIRST_REVIEW),
        block=jnp.int32(FIRST_BLOCK),
    )
    if problem.settle is not None and not problem.is_denoising:
        # Such a solve may end before the first review, and under a poor ρ it would creep as if it had settled.
        rho = rho_for_signal(problem, factors.rho, correction)
        first = _with_rho(problem, varying_like(first, rho), rho)._replace(stale=first.stale)

    def unfinished(run: Run) -> Array:
        waiting = jnp.sum(~run.point.verdict.converged, dtype=zero.dtype)
        return (run.done < max_iter) & (waiting > 0) & worthwhile(run.done, waiting)

    def advance(run: Run) -> Run:
        run = lax.cond(run.done >= run.next_review, lambda: _reviewed(problem, run), lambda: run)
        return _after_block(blocks, run, max_iter)

    end = repeat_while(unfinished, advance, first, problem.linear)
    dual = dual_at(problem, end.factors.rho, end.point.state)
    return Candidate(blocks.correction(end.factors, end.point), dual, end.iterations, end.point.verdict.converged)


def _after_block(blocks: Direct, run: Run, max_iter: int) -> Run:
    old = run.point
    length = jnp.where(run.stale, 1, jnp.minimum(run.block, max_iter - run.done))
    move, carried = blocks.move(run.factors, old, length)
    jump, history = anderson.extrapolate(run.history, move)
    new = blocks.test(run.factors, old.state + jnp.where(run.stale, 0, move + jump).astype(old.state.dtype), carried)
    if blocks.problem.settle is not None:
        before, after = (blocks.correction(run.factors, point) for point in (old, new))
        settled = ~run.stale & has_settled(
            blocks.problem, before, after, (run.done + length).astype(after.dtype) / length.astype(after.dtype)
        )
        new = new._replace(verdict=new.verdict._replace(converged=new.verdict.converged | settled))
    # Plain iterations never raise the residual. An extrapolation that does is taken back.
    rejected = (new.verdict.squared_norm > old.verdict.squared_norm) & (run.history.depth > 0)
    return run._replace(
        point=choose(old.verdict.converged | rejected, old, new),
        history=history._replace(depth=jnp.where(rejected, 0, history.depth)),
        stale=jnp.zeros_like(run.stale),
        done=run.done + length,
        iterations=jnp.where(old.verdict.converged, run.iterations, run.done + length),
    )


def _reviewed(problem: Problem, run: Run) -> Run:
    longer = (run.done >= 8 * run.block) & (run.block < LONGEST_BLOCK)
    run = run._replace(
        history=run.history._replace(depth=jnp.where(longer, jnp.minimum(run.history.depth, 0), run.history.depth)),
        next_review=run.done + jnp.maximum(FIRST_REVIEW, run.done // 2),
        block=jnp.where(longer, 2 * run.block, run.block),
    )
    return _with_rho(problem, run, balanced_rho(problem, run.factors.rho, run.point.verdict))


def _with_rho(problem: Problem, run: Run, rho: Array) -> Run:
    """With a new ρ, each signal keeps its u and z, and the next block only tests it afresh."""
    old = run.factors.rho
    dual, changed = dual_at(problem, old, run.point.state), rho != old
    return run._replace(
        point=run.point._replace(state=dual + rho / old * (run.point.state - dual)),
        factors=lax.cond(changed, lambda: problem.system.factorise(rho), lambda: run.factors),
        history=run.history._replace(depth=jnp.where(changed, -1, run.history.depth)),
        stale=changed,
    )
