"""An active-set method for denoising with a small dense W, one signal at a time.

The dual is the box-constrained problem (WWᵀ + ε)u + z = a + Wg, where the response z is zero on free rows and has the
sign of u on the others. (A row whose dual is free is an active row of the primal.) All signals share H = (WWᵀ + ε +
δ)⁻¹, and start with every row free. Each pivot fixes the row that most exceeds the box, or frees one whose z has the
wrong sign. Once none is left, the true residual is fed back through the same tableau, which removes δ and the rounding
of H, and measures the error.

On a nearly singular W the pivots may run out, or the feedback may crawl. Newton's method finishes those signals.
The constants are for float64.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import choose, limited, matmul, norm, total
from jax_blorc.numerics.loops import at, put, repeat_while, varying_like
from jax_blorc.numerics.matrices import invert_positive
from jax_blorc.operators.dense import Dense
from jax_blorc.solver.cpu import kernels
from jax_blorc.solver.cpu.tableau import Tableau
from jax_blorc.solver.methods.base import Method
from jax_blorc.solver.problem import Candidate, Problem, Warm

# The cost grows as the cube of the rows, and ADMM's as the square. With more rows than columns, many pivots are undone.
MOST_ROWS, MOST_DEPENDENT_ROWS = 128, 48  # Fitted on dense problems.
SHIFT = 1e-10  # δ. Fitted on the survey.
PIVOTS_PER_ROW, SPARE_PIVOTS = 4, 16  # The room in the tableau.
SCRAMBLER = 663_608_943  # 2³⁰ over the golden ratio, whose multiples are spread evenly.
ROUNDS = 6  # Of pivots and feedback. Each gains about six digits unless it crawls.
MARGIN = 10.0  # A step understates the error along singular values below √δ. Fitted on the survey.


class Shared(NamedTuple):
    H: Array
    gram: Array  # WWᵀ + ε
    squared_size: Array  # The Frobenius norm of H, squared.
    max_steps: Array


class Signal(NamedTuple):
    target: Array  # a + Wg
    start: Array  # The dual if every row were free.
    half_widths: Array
    known_sides: Array | None  # At which to fix rows before any search, and 0 for the others.
    allowed: Array


class ActiveSet(NamedTuple):
    """Which rows are fixed, and the values that follow."""

    tableau: Tableau
    values: Array  # u on the free rows, and z on the others.
    side: Array  # The sign of u, or 0 on a free row.
    steps: Array  # One for the start, and one for each pivot that was searched for.


class Pivots(NamedTuple):
    """The state of one signal."""

    shared: Shared
    signal: Signal
    active_set: ActiveSet
    rounds: Array
    converged: Array


class Pivoting(Method):
    """`init`, `step`, `unfinished` and `result` are for one signal. `run` does the batch in one kernel."""

    name = "pivoting"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.searches = not problem.is_linear  # In the derivative's system, the rows to fix are those of width 0.

    @staticmethod
    def suits(W: Any) -> bool:
        if not (kernels.HAS_KERNELS and isinstance(W, Dense)):
            return False
        return W.output_shape[0] <= max(MOST_DEPENDENT_ROWS, min(W.shape[0], MOST_ROWS))

    def init(self, start: Any) -> Pivots:
        shared, signal, storage = start  # The tableau lends its memory.
        all_free = ActiveSet(storage.cleared(), signal.start, jnp.zeros_like(signal.start), jnp.int32(1))
        known = signal.known_sides
        active_set = (
            all_free if known is None else _with_known_sides(shared, signal, all_free, known, not self.searches)
        )
        return Pivots(shared, signal, active_set, jnp.int32(0), jnp.bool(False))

    def step(self, state: Pivots) -> Pivots:
        shared, signal, active_set, rounds, _ = state
        active_set, close = _refined(
            shared, signal, _searched(shared, signal, active_set) if self.searches else active_set
        )
        converged = close & ~_worst_row(signal, active_set)[1] if self.searches else close
        return Pivots(shared, signal, active_set, rounds + 1, converged)

    def unfinished(self, state: Pivots) -> Array:
        return ~state.converged & (state.rounds < ROUNDS) & (state.active_set.steps < state.shared.max_steps)

    def result(self, state: Pivots) -> Candidate:
        """The correction and the response are left to `run`, which has them from products for the batch."""
        return Candidate(
            jnp.zeros(0), _dual(state.signal, state.active_set), jnp.zeros(0), state.active_set.steps, state.converged
        )

    def run(self, start: Warm | None = None) -> Candidate:
        problem = self.problem
        _, dual, _, steps, converged = kernels.one_kernel(self._each_signal)(*self._prepared(start))
        dual = choose(converged, dual, jnp.where(jnp.isfinite(dual), problem.penalty.project(dual), 0))
        # A dual that has strayed to a lower value than that of zero is a worse start for Newton's method.
        correction = problem.linear - problem.K.adjoint(dual)
        is_useful = converged | (total(correction**2) / 2 - total(problem.offset * dual) <= problem.linear_norm**2 / 2)
        correction, dual = choose(is_useful, (correction, dual), (problem.linear, jnp.zeros_like(dual)))
        return problem.candidate(correction, dual, steps, converged)

    def _each_signal(self, shared: Shared, signals: Signal) -> Candidate:
        def solve(storage: Tableau, signal: Signal) -> tuple[Tableau, Candidate]:
            end = repeat_while(self.unfinished, self.step, self.init((shared, signal, storage)), signal.start)
            return end.active_set.tableau, self.result(end)

        capacity = PIVOTS_PER_ROW * len(shared.H) + SPARE_PIVOTS
        storage = varying_like(Tableau.empty(signals.start[0], capacity), signals.start)
        return lax.scan(solve, storage, signals)[1]

    def _prepared(self, warm: Warm | None) -> tuple[Shared, Signal]:
        problem, W = self.problem, self.problem.K.maps[0].matrix
        half_widths, smoothing = problem.interval.upper, jnp.asarray(problem.interval.smoothing)
        identity = jnp.eye(len(W), dtype=W.dtype)
        gram = matmul(W, W.T) + smoothing * identity
        H = invert_positive(gram + SHIFT * identity)
        H += SHIFT * matmul(H, H)  # This shrinks the shift of an eigenvalue λ to δ²/(λ + 2δ).
        shared = Shared(H, gram, jnp.sum(H * H), jnp.int32(min(problem.max_iter, 2**30)))
        target = problem.K.apply(problem.linear)
        if problem.has_offset:
            # A response this far beyond any that the correction can make keeps its sign, and would only cost accuracy.
            reach = 2 * (problem.linear_norm + total((1 + smoothing) * half_widths))[:, None]
            target += limited(problem.offset, reach)
        known = None if self.searches else (half_widths == 0).astype(target.dtype)
        if warm is not None and self.searches:
            at_edge = warm.usable[:, None] & (jnp.abs(warm.dual) >= 0.9999 * half_widths)
            known = jnp.where(at_edge, jnp.sign(warm.dual), 0)
        dual_norm = norm(jnp.minimum(half_widths, jnp.abs(target))) if problem.has_offset else problem.offset_norm
        allowed = problem.allowed_residual(dual_norm) / MARGIN
        return shared, Signal(target, matmul(target, H), half_widths, known, allowed)


def _dual(signal: Signal, active_set: ActiveSet) -> Array:
    return jnp.where(active_set.side == 0, active_set.values, active_set.side * signal.half_widths)


def _worst_row(signal: Signal, active_set: ActiveSet) -> tuple[Array, Array]:
    """The row to pivot on, and whether there is any. Responses of the wrong sign come first."""
    slack = signal.allowed
    wrong_sign = jnp.where(signal.half_widths > 0, -active_set.side * active_set.values - SHIFT * slack, -1) / SHIFT
    violation = jnp.where(active_set.side == 0, jnp.abs(active_set.values) - signal.half_widths - slack, wrong_sign)
    # Positive floats order as their bits do. With the index in the lowest, one vectorised maximum finds the row.
    bits = lax.bitcast_convert_type(
        jnp.where(violation > 0, jnp.maximum(violation, 1e-30), 0).astype(jnp.float32), jnp.int32
    )
    indices, index_mask = jnp.arange(len(bits), dtype=jnp.int32), 2 ** (len(bits) - 1).bit_length() - 1
    # A search this long is probably in a cycle, which an order that changes at each step will leave.
    scrambled = (indices + 1) * (active_set.steps * SCRAMBLER) & (2**30 - 1) | 2**30
    bits = jnp.where((active_set.steps > len(bits)) & (bits > 0), scrambled, bits)
    best = jnp.max(bits & ~index_mask | indices)
    return best & index_mask, best > index_mask


def _pivot(shared: Shared, signal: Signal, active_set: ActiveSet, index: Array, new_side: Array) -> ActiveSet:
    """Fix a free row at `new_side`, or free a fixed one if that is 0."""
    tableau, values, side, steps = active_set
    row, here = tableau.row(shared.H, index), jnp.arange(len(values), dtype=jnp.int32) == index
    edge, fixes = at(signal.half_widths, index), new_side != 0
    amount = (at(values, index) - jnp.where(fixes, new_side * edge, 0)) / at(row, index)
    values = jnp.where(here, jnp.where(fixes, amount, at(side, index) * edge - amount), values - amount * row)
    tableau = tableau.pivoted(index, row, direction=jnp.where(fixes, 1.0, -1.0))
    return ActiveSet(tableau, values, jnp.where(here, new_side, side), steps)


def _with_known_sides(shared: Shared, signal: Signal, active_set: ActiveSet, sides: Array, for_good: bool) -> ActiveSet:
    """A row that is fixed `for_good` has the width 0, and needs neither its response nor a way back."""

    def note(index: Array, noted: tuple[Array, Array]) -> tuple[Array, Array]:
        indices, count = noted
        return put(indices, count, index), count + (at(sides, index) != 0)

    def fix(number: Array, old: ActiveSet) -> ActiveSet:
        index = at(indices, number)
        if not for_good:
            return _pivot(shared, signal, old, index, at(sides, index))
        row = old.tableau.row(shared.H, index)
        values = old.values - at(old.values, index) / at(row, index) * row
        return old._replace(tableau=old.tableau.eliminated(index, row), values=values)

    zero = jnp.int32(0)
    none = varying_like((jnp.zeros(len(sides), jnp.int32), zero), sides)
    indices, count = lax.fori_loop(zero, jnp.int32(len(sides)), note, none)
    return lax.fori_loop(zero, count, fix, varying_like(active_set, sides))._replace(side=sides)


def _searched(shared: Shared, signal: Signal, active_set: ActiveSet) -> ActiveSet:
    """Pivot until the pattern fits the values."""

    def pivot(old: tuple[ActiveSet, tuple[Array, Array]]) -> tuple[ActiveSet, tuple[Array, Array]]:
        active_set, (index, _) = old
        new_side = jnp.where(at(active_set.side, index) == 0, jnp.sign(at(active_set.values, index)), 0)
        new = _pivot(shared, signal, active_set, index, new_side)._replace(steps=active_set.steps + 1)
        return new, _worst_row(signal, new)

    def unfinished(old: tuple[ActiveSet, tuple[Array, Array]]) -> Array:
        active_set, (_, found) = old
        return found & active_set.tableau.has_room & (active_set.steps < shared.max_steps)

    return repeat_while(unfinished, pivot, (active_set, _worst_row(signal, active_set)), signal.start)[0]


def _refined(shared: Shared, signal: Signal, active_set: ActiveSet) -> tuple[ActiveSet, Array]:
    """After one step against the true residual, if it needs one, and whether that step was short enough."""
    free, dual = active_set.side == 0, _dual(signal, active_set)
    response = signal.target - matmul(dual, shared.gram)
    residual = jnp.where(free, response, 0)
    squared_norm = matmul(residual, residual)
    # residual·change is the squared length of the step in x, and the tableau is no larger than H.
    needless = squared_norm * jnp.sqrt(shared.squared_size) <= signal.allowed**2
    change = lax.cond(
        needless, lambda: jnp.zeros_like(residual), lambda: active_set.tableau.multiply(shared.H, residual)
    )
    close = jnp.abs(matmul(residual, change)) <= signal.allowed**2
    close |= squared_norm <= (4 * jnp.finfo(dual.dtype).eps) ** 2 * len(dual) * matmul(dual, dual)
    return active_set._replace(values=jnp.where(free, dual, response) + change), close
