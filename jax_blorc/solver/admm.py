"""Plain ADMM for a batch, in Douglas-Rachford form. `accelerated.py` makes it fast.

Split z = a + Wd with multiplier u. The whole `state` of the iteration is then s = u + ρ(z − a), and a step is

    u = clip((s + ρa) / (1 + ρε), −c, c)        what soft thresholding takes away
    d = (Q + ρWᵀW)⁻¹ (g + Wᵀ(s − 2u))           the shifted solve
    f = u − s + ρWd                             the residual
    s ← s + αf

f/ρ = a + Wd − z is the primal residual and −Wᵀf the dual one, so f alone decides when to stop.
"""

from typing import NamedTuple

from jax import Array, lax

from jax_blorc.numerics.batch import within
from jax_blorc.operators.regularizers.base import Update
from jax_blorc.operators.systems.shifted import Factors
from jax_blorc.solver.problem import Problem

RELAXATION = 1.7  # α


class Iterate(NamedTuple):
    state: Array
    pulled: Array  # Wᵀ(s − 2u)
    guess: Array  # For the next shifted solve.

    @classmethod
    def at(cls, problem: Problem, rho: Array, state: Array, guess: Array) -> "Iterate":
        return cls(state, problem.W.adjoint(state - 2 * dual_at(problem, rho, state)), guess)


def iterate(problem: Problem, factors: Factors, first: Iterate, count: Array | int) -> Iterate:
    """After `count` steps."""
    rho = factors.rho

    def dual(state: Array, offset: Array, bound: Array) -> Array:
        return within(_unclipped(state, offset, rho, problem.smoothing), -bound, bound)

    update = Update(
        advance=lambda response, state, *fixed: state + RELAXATION * (dual(state, *fixed) - state + response),
        send_back=lambda state, *fixed: state - 2 * dual(state, *fixed),
        fixed=(problem.offset, problem.bound),
    )

    def step(_: Array, old: Iterate) -> Iterate:
        correction, _ = correction_at(problem, factors, old)
        return Iterate(*problem.W.sweep(rho * correction, update, old.state), correction)

    return lax.fori_loop(0, count, step, first)


def dual_at(problem: Problem, rho: Array, state: Array) -> Array:
    return within(unclipped_dual_at(problem, rho, state), -problem.bound, problem.bound)


def unclipped_dual_at(problem: Problem, rho: Array, state: Array) -> Array:
    return _unclipped(state, problem.offset, rho, problem.smoothing)


def _unclipped(state: Array, offset: Array, rho: Array, smoothing: Array) -> Array:
    return (state + rho * offset) * (1 / (1 + rho * smoothing))


def correction_at(problem: Problem, factors: Factors, point: Iterate) -> tuple[Array, Array]:
    """d, and the norm of the residual that the shifted solve leaves."""
    return problem.system.solve(factors, problem.linear + point.pulled, point.guess)
