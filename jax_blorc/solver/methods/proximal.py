"""A start for a lasso: proximal gradient steps of the spectral length (Wright, Nowak and Figueiredo, 2009).

That length adapts to the curvature on the few entries that are not zero, so a sparse solution takes tens of steps. The
iteration need not converge: it keeps its best point, and only the method that goes on from there judges it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import anywhere, choose, each, norms, ratio, totals
from jax_blorc.numerics.loops import iterate
from jax_blorc.solver.methods.base import Start
from jax_blorc.solver.problem import Problem, Warm

PATIENCE = 25  # Steps in which the residual has to fall tenfold. Fitted on lassos.
MARGIN = 0.1  # On the tolerance, so that the next method's first test passes.


class Descent(NamedTuple):
    correction: Array
    gradient: Array  # Qd − g
    curvature: Array
    best: Warm
    least: Array  # The residual there.
    mark: Array  # The residual when it last fell tenfold,
    waited: Array  # and the steps since then.


class ProximalGradient(Start):
    """For a diagonal W, whose unit rows give Wᵀ = W⁻¹."""

    resumes = False

    def run(self, start: Warm | None) -> tuple[Warm, Array]:
        return _descended(self.problem), jnp.int32(0)


def _descended(problem: Problem) -> Warm:
    W = problem.K

    def step(old: Descent) -> Descent:
        rho = each(old.curvature, old.gradient)
        unshrunk = rho * (problem.offset + W.apply(old.correction)) - W.apply(old.gradient)
        dual = problem.penalty.dual_prox(rho)(unshrunk)
        move = -(old.gradient + W.adjoint(dual)) / rho
        bend = W.apply_Q(move)
        gradient, correction = old.gradient + bend, old.correction + move
        squares, energy = totals(move * move, move * bend)
        residual, dual_norm = norms(gradient + W.adjoint(dual), dual)
        goal = MARGIN * problem.beside_penalty(problem.allowed_residual(dual_norm), dual_norm, problem.machine_epsilon)
        has_fallen = residual < old.mark / 10
        return Descent(
            correction,
            gradient,
            curvature=jnp.clip(ratio(energy, squares), 1e-3, 10),
            best=choose(residual < old.least, Warm(correction, dual, residual < jnp.inf), old.best),
            least=jnp.fmin(residual, old.least),
            mark=jnp.where(has_fallen, residual, old.mark),
            waited=jnp.where(jnp.fmin(residual, old.least) <= goal, PATIENCE, jnp.where(has_fallen, 0, old.waited + 1)),
        )

    at_zero, far = -W.adjoint(problem.offset), problem.for_each_signal(jnp.inf)
    nothing = Warm(at_zero, jnp.zeros_like(problem.offset), problem.for_each_signal(False, bool))
    gradient, none = W.apply_Q(at_zero) - problem.linear, problem.for_each_signal(0, jnp.int32)
    first = Descent(at_zero, gradient, problem.for_each_signal(1), nothing, far, far, none)
    return iterate(lambda state: anywhere(state.waited < PATIENCE), step, first, problem.linear).best
