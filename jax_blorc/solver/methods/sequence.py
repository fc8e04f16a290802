"""Run the methods of a plan in turn: a cheap one for the whole batch, then dearer ones where that is slow."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import anywhere, choose, everywhere, for_signals, with_signals
from jax_blorc.numerics.loops import repeat_while, varying_like
from jax_blorc.solver.methods.admm import PLAIN_BUDGET
from jax_blorc.solver.methods.interior.mehrotra import InteriorPoint
from jax_blorc.solver.problem import Candidate, Problem, Warm


def run_plan(problem: Problem, start: Warm | None) -> Candidate:
    method, *others = problem.plan.methods
    if not others:
        return method(problem).run(start)
    needed = sum(other.step_limit(problem) for other in others)
    spare = problem.max_iter // 2 if issubclass(method, InteriorPoint) else (problem.max_iter - PLAIN_BUDGET) // 2
    reserve = max(min(needed, spare), 1)
    found = method(dataclasses.replace(problem, max_iter=max(problem.max_iter - reserve, 1))).run(start)

    def finished(problem: Problem, old: Candidate) -> Candidate:
        plan = problem.plan._replace(methods=tuple(others), follows=method)
        usable = everywhere(jnp.isfinite(old.correction)) & everywhere(jnp.isfinite(old.dual)) & problem.has_force
        new = run_plan(
            dataclasses.replace(problem, plan=plan, max_iter=reserve), Warm(old.correction, old.dual, usable)
        )
        return choose(new.converged, new, old)._replace(iterations=old.iterations + new.iterations)

    if issubclass(method, InteriorPoint):  # Before another method it leaves every signal unconverged.
        return finished(problem, found)
    # Without the branch, XLA would write out the operators before a loop that then has no step.
    found = varying_like(found, problem.linear)
    return lax.cond(anywhere(~found.converged), lambda: _in_groups(finished, problem, found), lambda: found)


def _in_groups(finished: Callable[[Problem, Candidate], Candidate], problem: Problem, start: Candidate) -> Candidate:
    """For the signals that have not converged, a few at a time."""
    if len(problem.linear) == 1:
        return varying_like(finished(problem, start), problem.linear)
    size = min(len(problem.linear), problem.plan.finished_together)

    def serve(queue: tuple[Candidate, Array]) -> tuple[Candidate, Array]:
        found, waiting = queue
        indices = first = lax.argmax(waiting, 0, jnp.int32)[None]
        if size > 1:  # If too few are waiting, the first fills the group.
            is_waiting, indices = lax.top_k(waiting.astype(jnp.float32), size)
            indices = jnp.where(is_waiting > 0, indices, first)
        new = finished(problem.for_signals(indices), for_signals(found, indices))
        return with_signals(queue, indices, (new, jnp.zeros_like(new.converged)))

    return repeat_while(lambda queue: anywhere(queue[1]), serve, (start, ~start.converged), problem.linear)[0]
