"""An active-set method for denoising with a small dense W, one signal at a time.

The dual is the box-constrained problem (WWᵀ + ε)u + z = a + Wg, where the response z is zero on free rows and has
the sign of u on the others. All signals share H = (WWᵀ + ε + δ)⁻¹, and start with every row free. Each pivot fixes
the row that most exceeds its bound, or frees one whose z has the wrong sign. Once none is left, the true residual is
fed back through the same tableau, which removes δ and the rounding of H, and measures the error.

The pivots may cycle, and the feedback may crawl, on a nearly singular W. `active_set.py` finishes those signals.
The constants are for float64.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import choose, matmul, norm, repeat_while, total, varying_like
from jax_blorc.operators.cpu import at, one_kernel, put
from jax_blorc.operators.dense import invert_positive
from jax_blorc.solver.problem import Candidate, Problem, Warm
from jax_blorc.solver.tableau import Tableau

MOST_ROWS = 128  # The cost grows as the cube of this, and ADMM's as the square.
MOST_DEPENDENT_ROWS = 48  # With more rows than columns, many pivots are undone again.
SHIFT = 1e-10  # δ
ROUNDS = 6
MARGIN = 10.0  # A step understates the error along singular values below √δ.


class Shared(NamedTuple):
    H: Array
    gram: Array  # WWᵀ + ε
    trace: Array  # Of H.
    max_steps: Array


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


Results = tuple[Array, Array, Array]  # The dual, the steps, and whether it has converged.


def suits(rows: int, columns: int) -> bool:
    return rows <= max(MOST_DEPENDENT_ROWS, min(columns, MOST_ROWS))


def minimise(problem: Problem, warm: Warm | None, max_iter: int) -> Candidate:
    return _solve(_search_all, problem, warm, max_iter)


def solve_linear(problem: Problem, max_iter: int) -> Candidate:
    """For bounds of 0 and ∞ only, where the pattern is known."""
    return _solve(_eliminate_all, problem, None, max_iter)


def _solve(kernel: Callable[..., Results], problem: Problem, warm: Warm | None, max_iter: int) -> Candidate:
    W, bound = problem.system.W_as_matrix(problem.linear), problem.bound
    identity = jnp.eye(len(W), dtype=W.dtype)
    gram = matmul(W, W.T) + problem.smoothing * identity
    H = invert_positive(gram + SHIFT * identity)
    H += SHIFT * matmul(H, H)  # This shrinks the shift of an eigenvalue λ to δ²/(λ + 2δ).
    shared = Shared(H, gram, jnp.sum(H * identity), jnp.int32(min(max_iter, 2**30)))
    # A response this far beyond any that the correction can make keeps its sign, and would only cost accuracy.
    reach = 2 * (problem.linear_norm + (1 + problem.smoothing) * total(bound))[:, None]
    target = jnp.clip(problem.offset, -reach, reach) + problem.W.apply(problem.linear)
    hint = jnp.zeros_like(target)
    if warm is not None:
        hint = jnp.where(warm.usable[:, None] & (jnp.abs(warm.dual) >= 0.9999 * bound), jnp.sign(warm.dual), 0)
    allowed = problem.allowance(norm(jnp.minimum(bound, jnp.abs(target)))) / MARGIN
    signals = Signal(target, matmul(target, H), bound, hint, allowed)
    dual, steps, converged = kernel(shared, signals)
    dual = choose(converged, dual, jnp.nan_to_num(jnp.clip(dual, -bound, bound), posinf=0, neginf=0))
    return Candidate(problem.linear - problem.W.adjoint(dual), dual, steps, converged)


@one_kernel
def _search_all(shared: Shared, signals: Signal) -> Results:
    def solve(storage: Tableau, signal: Signal) -> tuple[Tableau, Results]:
        def one_round(old: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            state, close = _refined(shared, signal, _pivoted(shared, signal, old[0]))
            return state, close & ~_worst_row(signal, state)[1], old[2] + 1

        def unfinished(run: tuple[State, Array, Array]) -> Array:
            state, converged, rounds = run
            return ~converged & (rounds < ROUNDS) & (state.steps < shared.max_steps)

        first = State(storage.cleared(), signal.start, jnp.zeros_like(signal.start), jnp.int32(1))
        end, converged, _ = repeat_while(unfinished, one_round, (first, jnp.bool(False), jnp.int32(0)), signal.start)
        return end.tableau, (_dual(signal, end), end.steps, converged)

    storage = varying_like(Tableau.empty(signals.start[0], capacity=2 * len(shared.H) + 16), signals.start)
    return lax.scan(solve, storage, signals)[1]


@one_kernel
def _eliminate_all(shared: Shared, signals: Signal) -> Results:
    def solve(storage: Tableau, signal: Signal) -> tuple[Tableau, Results]:
        def note(index: Array, noted: tuple[Array, Array]) -> tuple[Array, Array]:
            indices, count = noted
            return put(indices, count, index), count + (at(signal.bound, index) == 0)

        def pivot(number: Array, old: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
            (tableau, values), index = old, at(indices, number)
            row = tableau.row(shared.H, index)
            return tableau.eliminated(index, row), values - at(values, index) / at(row, index) * row

        def refine(old: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            return *_refined(shared, signal, old[0]), old[2] + 1

        zero = jnp.int32(0)
        none = varying_like((jnp.zeros(len(shared.H), jnp.int32), zero), signal.start)
        indices, count = lax.fori_loop(zero, jnp.int32(len(shared.H)), note, none)
        all_free = varying_like((storage.cleared(), signal.start), signal.start)
        tableau, values = lax.fori_loop(zero, count, pivot, all_free)
        first = State(tableau, values, 1 - tableau.untouched, zero), jnp.bool(False), zero
        end, converged, rounds = repeat_while(lambda run: ~run[1] & (run[2] < ROUNDS), refine, first, signal.start)
        return end.tableau, (_dual(signal, end), rounds, converged)

    storage = varying_like(Tableau.empty(signals.start[0], capacity=len(shared.H)), signals.start)
    return lax.scan(solve, storage, signals)[1]


def _dual(signal: Signal, state: State) -> Array:
    return jnp.where(state.side == 0, state.values, state.side * signal.bound)


def _worst_row(signal: Signal, state: State) -> tuple[Array, Array]:
    """The row to pivot on, and whether there is any. Hints come first, and then responses of the wrong sign."""
    slack = signal.allowed
    wrong_sign = jnp.where(signal.bound > 0, -state.side * state.values - SHIFT * slack, -1) / SHIFT
    violation = jnp.where(state.side == 0, jnp.abs(state.values) - signal.bound - slack, wrong_sign)
    violation = jnp.where(signal.hint * state.tableau.untouched != 0, jnp.inf, violation)
    # Positive floats order as their bits do. With the index in the lowest, one vectorised maximum finds the row.
    bits = lax.bitcast_convert_type(
        jnp.where(violation > 0, jnp.maximum(violation, 1e-30), 0).astype(jnp.float32), jnp.int32
    )
    best = jnp.max(bits & -MOST_ROWS | jnp.arange(len(bits), dtype=jnp.int32))
    return best & (MOST_ROWS - 1), best >= MOST_ROWS


def _pivoted(shared: Shared, signal: Signal, state: State) -> State:
    """Until the pattern fits the values."""

    def pivot(run: tuple[State, tuple[Array, Array]]) -> tuple[State, tuple[Array, Array]]:
        (tableau, values, side, steps), (index, _) = run
        row, here = tableau.row(shared.H, index), jnp.arange(len(values), dtype=jnp.int32) == index
        value, bound, old_side = at(values, index), at(signal.bound, index), at(side, index)
        hint = at(tableau.untouched, index) * at(signal.hint, index)
        forward = jnp.where(old_side == 0, 1.0, -1.0)
        new_side = jnp.where(old_side == 0, jnp.where(hint == 0, jnp.sign(value), hint), 0)
        amount = (value - jnp.where(new_side == 0, 0, new_side * bound)) / at(row, index)
        values = jnp.where(here, jnp.where(old_side == 0, amount, old_side * bound - amount), values - amount * row)
        new = State(tableau.pivoted(index, row, forward), values, jnp.where(here, new_side, side), steps + (hint == 0))
        return new, _worst_row(signal, new)

    def unfinished(run: tuple[State, tuple[Array, Array]]) -> Array:
        state, (_, found) = run
        return found & state.tableau.has_room & (state.steps < shared.max_steps)

    return repeat_while(unfinished, pivot, (state, _worst_row(signal, state)), signal.start)[0]


def _refined(shared: Shared, signal: Signal, state: State) -> tuple[State, Array]:
    """After one step against the true residual, if it needs one, and whether that step was short enough."""
    free, dual = state.side == 0, _dual(signal, state)
    response = signal.target - matmul(dual, shared.gram)
    residual = jnp.where(free, response, 0)
    squared_norm = matmul(residual, residual)
    # residual·change is the squared length of the step in x, and the tableau is no larger than H.
    needless = squared_norm * shared.trace <= signal.allowed**2
    change = lax.cond(needless, lambda: jnp.zeros_like(residual), lambda: state.tableau.multiply(shared.H, residual))
    close = jnp.abs(matmul(residual, change)) <= signal.allowed**2
    close |= squared_norm <= (4 * jnp.finfo(dual.dtype).eps) ** 2 * len(dual) * matmul(dual, dual)
    return state._replace(values=jnp.where(free, dual, response) + change), close
