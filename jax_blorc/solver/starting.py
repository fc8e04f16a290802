"""Where ADMM starts."""

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import choose, repeat_while
from jax_blorc.operators.systems.shifted import Factors
from jax_blorc.solver.admm import Iterate, correction_at
from jax_blorc.solver.problem import Problem, Warm

START_CLIP = 10.0
FIRST_SOLVES = 3


def start(problem: Problem, factors: Factors, warm: Warm | None) -> tuple[Array, Array]:
    """The state, and a guess at the correction."""
    cold = _cold_start(problem, factors, needed=warm is None or ~jnp.all(warm.usable))
    if warm is None:
        return cold
    resumed = jnp.clip(warm.dual, -problem.bound, problem.bound) + problem.W.apply(factors.rho * warm.correction)
    return choose(warm.usable, (resumed, warm.correction), cold)


def _cold_start(problem: Problem, factors: Factors, needed: Array | bool) -> tuple[Array, Array]:
    """From z = 0."""
    state, correction = -factors.rho * problem.offset, jnp.zeros_like(problem.linear)
    if problem.is_denoising:  # Not so far from z = a that a weak penalty cannot make up the distance.
        return jnp.clip(state, -START_CLIP * problem.bound, START_CLIP * problem.bound), correction
    state = jnp.broadcast_to(state, problem.bound.shape)
    if problem.system.exact:
        return state, correction

    pulled = problem.W.adjoint(state)

    def improve(old: tuple[Array, Array]) -> tuple[Array, Array]:
        return old[0] + 1, correction_at(problem, factors, Iterate(state, pulled, old[1]))[0]

    # The first solve fills in what A does not see. A weak penalty would be slow to mend an error there.
    first = jnp.int32(0), correction
    return state, repeat_while(lambda run: needed & (run[0] < FIRST_SOLVES), improve, first, correction)[1]
