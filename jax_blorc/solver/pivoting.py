"""An active-set method for denoising with a small dense W, one signal at a time.

The dual is the box-constrained problem (WWᵀ + ε)u + z = a + Wg, where the response z is zero on free rows and has
the sign of u on the others. All signals share H = (WWᵀ + ε + δ)⁻¹, and start with every row free. Each pivot fixes
the row that most exceeds its bound, or frees one whose z has the wrong sign. Once none is left, the true residual is
fed back through the same tableau, which removes δ and the rounding of H, and measures the error.

The pivots may cycle, and the feedback may crawl, on a nearly singular W. `newton.py` finishes those signals.
The constants are for float64.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.operators.batch import choose, matmul, norm, repeat_while, varying_like
from jax_blorc.operators.cpu import at, one_kernel
from jax_blorc.operators.dense import invert_positive
from jax_blorc.solver.problem import Candidate, Problem, Warm
from jax_blorc.solver.tableau import Tableau

MOST_ROWS = 128  # The cost grows as the cube of this, and ADMM's as the square.
MOST_DEPENDENT_ROWS = 48  # With more rows than columns, many pivots are undone again.
SHIFT = 1e-10  # δ
ROUNDS = 6
MARGIN = 10.0  # A step understates the error along singular values below √δ.


class Signal(NamedTuple):
    target: Array  # a + Wg
    start: Array  # The dual if every row were free.
    bound: Array
    hint: Array  # The side at which a warm start has each row, or 0.
    allowed: Array


class State(NamedTuple):
    tableau: Tableau
    values: Array  # u on the free rows, and z on the others.
    side: Array  # The sign of u, or 0 on a free row.
    steps: Array  # One for the start, and one for each pivot that is no hint.


def suits(rows: int, columns: int) -> bool:
    return rows <= max(MOST_DEPENDENT_ROWS, min(columns, MOST_ROWS))


def pivoting(problem: Problem, warm: Warm | None, max_iter: int) -> Candidate:
    W, bound = problem.system.W_as_matrix(problem.linear), problem.bound
    identity = jnp.eye(len(W), dtype=W.dtype)
    gram = matmul(W, W.T) + problem.smoothing * identity
    H = invert_positive(gram + SHIFT * identity)
    # A response this far beyond any that the correction can make keeps its sign, and would only cost accuracy.
    reach = 2 * (problem.linear_norm + (1 + problem.smoothing) * jnp.sum(bound, axis=1))[:, None]
    target = jnp.clip(problem.offset, -reach, reach) + problem.W.apply(problem.linear)
    hint = jnp.zeros_like(target)
    if warm is not None:
        hint = jnp.where(warm.usable[:, None] & (jnp.abs(warm.dual) >= 0.99 * bound), jnp.sign(warm.dual), 0)
    allowed = problem.allowance(norm(jnp.minimum(bound, jnp.abs(target)))) / MARGIN
    signals = Signal(target, matmul(target, H), bound, hint, allowed)
    dual, steps, converged = _solve_all(H, gram, signals, jnp.int32(min(max_iter, 2**30)))
    dual = choose(converged, dual, jnp.nan_to_num(jnp.clip(dual, -bound, bound), posinf=0, neginf=0))
    return Candidate(problem.linear - problem.W.adjoint(dual), dual, steps, converged)


@one_kernel
def _solve_all(H: Array, gram: Array, signals: Signal, max_steps: Array) -> tuple[Array, Array, Array]:
    def solve(storage: Tableau, signal: Signal) -> tuple[Tableau, tuple[Array, Array, Array]]:
        def one_round(old: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state, close = _refined(H, gram, signal, _pivoted(H, signal, old[0], max_steps))
            return state, close & ~_worst_row(signal, state)[1], old[2] + 1

        def unfinished(run: tuple[State, Array, Array]) -> Array:
            state, converged, rounds = run
            return ~converged & (rounds < ROUNDS) & (state.steps < max_steps)

        first = State(storage.cleared(), signal.start, jnp.zeros_like(signal.start), jnp.int32(1))
        end, converged, _ = repeat_while(unfinished, one_round, (first, jnp.bool(False), jnp.int32(0)), signal.start)
        return end.tableau, (_dual(signal, end), end.steps, converged)

    storage = varying_like(Tableau.empty(signals.start[0], capacity=2 * len(H) + 16), signals.start)
    return lax.scan(solve, storage, signals)[1]


def _dual(signal: Signal, state: State) -> Array:
    return jnp.where(state.side == 0, state.values, state.side * signal.bound)


def _worst_row(signal: Signal, state: State) -> tuple[Array, Array]:
    """The row to pivot on, and whether there is any. Hints come first, and then responses of the wrong sign."""
    slack = signal.allowed
    wrong_sign = jnp.where(signal.bound > 0, -state.side * state.values - SHIFT * slack, -1) / SHIFT
    violation = jnp.where(state.side == 0, jnp.abs(state.values) - signal.bound - slack, wrong_sign)
    violation = jnp.where((signal.hint != 0) & state.tableau.untouched, jnp.inf, violation)
    # Positive floats order as their bits do. With the index in the lowest, one vectorised maximum finds the row.
    bits = lax.bitcast_convert_type(
        jnp.where(violation > 0, jnp.maximum(violation, 1e-30), 0).astype(jnp.float32), jnp.int32
    )
    best = jnp.max(bits & -MOST_ROWS | jnp.arange(len(bits), dtype=jnp.int32))
    return best & (MOST_ROWS - 1), best >= MOST_ROWS


def _pivoted(H: Array, signal: Signal, state: State, max_steps: Array) -> State:
    """Until the pattern fits the values."""

    def pivot(run: tuple[State, tuple[Array, Array]]) -> tuple[State, tuple[Array, Array]]:
        (tableau, values, side, steps), (index, _) = run
        row, here = tableau.row(H, index), jnp.arange(len(values), dtype=jnp.int32) == index
        value, bound, old_side = at(values, index), at(signal.bound, index), at(side, index)
        hint = jnp.where(at(tableau.untouched, index), at(signal.hint, index), 0)
        forward = jnp.where(old_side == 0, 1.0, -1.0)
        new_side = jnp.where(old_side == 0, jnp.where(hint == 0, jnp.sign(value), hint), 0)
        amount = (value - jnp.where(new_side == 0, 0, new_side * bound)) / at(row, index)
        values = jnp.where(here, jnp.where(old_side == 0, amount, old_side * bound - amount), values - amount * row)
        new = State(tableau.pivoted(index, row, forward), values, jnp.where(here, new_side, side), steps + (hint == 0))
        return new, _worst_row(signal, new)

    def unfinished(run: tuple[State, tuple[Array, Array]]) -> Array:
        state, (_, found) = run
        return found & state.tableau.has_room & (state.steps < max_steps)

    return repeat_while(unfinished, pivot, (state, _worst_row(signal, state)), signal.start)[0]


def _refined(H: Array, gram: Array, signal: Signal, state: State) -> tuple[State, Array]:
    """After one step against the true residual, and whether that step was short enough."""
    free, dual = state.side == 0, _dual(signal, state)
    response = signal.target - matmul(dual, gram)
    residual = jnp.where(free, response, 0)
    change = state.tableau.multiply(H, residual)
    rounding = 4 * jnp.finfo(H.dtype).eps
    # residual·change is the squared length of the step in x.
    close = jnp.abs(matmul(residual, change)) <= signal.allowed**2
    close |= matmul(residual, residual) <= rounding**2 * len(H) * matmul(dual, dual)
    values = jnp.where(free, dual, response) + change
    return state._replace(values=values), close
