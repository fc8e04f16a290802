"""ADMM for a batch, in Douglas-Rachford form.

Splitting z = a + Wd with multiplier u, and writing s = u + ρ(z − a), one iteration is

    u = clip((s + ρa) / (1 + ρε), −c, c)
    d = (Q + ρWᵀW)⁻¹ (g + Wᵀ(s − 2u))
    f = u − s + ρWd
    s ← s + αf

f/ρ = a + Wd − z is the primal residual and −Wᵀf the dual one, so f alone decides when to stop.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.operators.batch import choose, matmul, norms, repeat_while, totals
from jax_blorc.operators.dense import Dense
from jax_blorc.operators.shifted import Factors, factorise, shifted_solve
from jax_blorc.solver import anderson
from jax_blorc.solver.problem import Iterate, Problem, Warm

RELAXATION = 1.7  # α
BLOCK = 8  # Iterations between stopping tests.
PLAIN_BUDGET = 40  # Up to this many iterations, tests and acceleration cost more than they save.
FIRST_REVIEW = 24  # ρ is reviewed here, and then at intervals that grow by half.
START_CLIP = 10.0
FIRST_SOLVES = 3
IMBALANCE = 2.0

Respond = Callable[[Array, Array], tuple[Array, Array]]


class Point(NamedTuple):
    """An iterate with its residual. With a coupling matrix, d is not needed until the end."""

    s: Array
    d: Array | None
    f: Array
    on_free: Array  # Per signal, ‖f‖ over the rows with |u| < c,
    on_bound: Array  # and over the others.
    converged: Array


class State(NamedTuple):
    point: Point
    factors: Factors
    history: anderson.History
    stale: Array  # Whether the residual of `point` is yet to be evaluated.
    done: Array  # Iterations so far.
    next_review: Array
    iterations: Array


def _iterate(
    s: Array, d: Array, dual: Callable[[Array], Array], respond: Respond, count: Array | int
) -> tuple[Array, Array]:
    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        s, d = carry
        u = dual(s)
        response, d = respond(s - 2 * u, d)
        return s + RELAXATION * (u - s + response), d

    return lax.fori_loop(0, count, step, (s, d))


def _unclipped(problem: Problem, rho: Array, s: Array) -> Array:
    return (s + rho * problem.offset) * (1 / (1 + rho * problem.smoothing))


def _dual(problem: Problem, rho: Array, s: Array) -> Array:
    return jnp.clip(_unclipped(problem, rho, s), -problem.bound, problem.bound)


def _primal(problem: Problem, factors: Factors, reflected: Array, guess: Array) -> tuple[Array, Array]:
    return shifted_solve(problem.W, problem.Q, factors, problem.linear + problem.W.adjoint(reflected), guess)


def _run(problem: Problem, factors: Factors, s: Array, d: Array, count: Array | int) -> tuple[Array, Array]:
    def respond(reflected: Array, d: Array) -> tuple[Array, Array]:
        d, _ = _primal(problem, factors, reflected, d)
        return problem.W.apply(factors.rho * d), d

    return _iterate(s, d, lambda s: _dual(problem, factors.rho, s), respond, count)


def _block(problem: Problem, factors: Factors, point: Point, count: Array) -> tuple[Array, Array | None]:
    """How far `count` iterations move s, and the last d."""
    coupling = factors.coupling
    if coupling is None:
        assert point.d is not None
        s, d = _run(problem, factors, point.s + RELAXATION * point.f, point.d, count - 1)
        return s - point.s, d
    # The same iteration, written for the change in s. That needs only float32, at half the cost: its
    # rounding is relative to the change, and the next residual, in full precision, corrects it.
    unclipped, u = _unclipped(problem, factors.rho, point.s), _dual(problem, factors.rho, point.s)
    excess, low, high, f, matrix, slope = (
        value.astype(jnp.float32)
        for value in (
            *(unclipped - u, -problem.bound - u, problem.bound - u),
            *(point.f, coupling, 1 / (1 + factors.rho * problem.smoothing)),
        )
    )
    move, _ = _iterate(
        RELAXATION * f,
        slope,
        lambda move: jnp.clip(slope * move + excess, low, high),
        lambda reflected, unused: (f + matmul(reflected, matrix), unused),
        count - 1,
    )
    return move, point.d


def _evaluate(problem: Problem, factors: Factors, s: Array, d: Array | None) -> Point:
    rho, defect = factors.rho, jnp.zeros_like(problem.noise)
    u = _dual(problem, rho, s)
    if d is None:
        assert factors.coupling is not None
        f = u - s + matmul(s - 2 * u, factors.coupling)
        if problem.Q.A is not None:  # In denoising g is zero.
            f += problem.W.apply(rho * matmul(problem.linear, factors.inverse))
    else:
        d, defect = _primal(problem, factors, s - 2 * u, d)
        f = u - s + problem.W.apply(rho * d)
    free = jnp.abs(u) < problem.bound
    on_free, on_bound, u_norm, s_norm = norms(jnp.where(free, f, 0), jnp.where(free, 0, f), u, s)
    on_bound += defect
    allowed = problem.allowance(u_norm) * jnp.minimum(rho, 1) + 8 * problem.eps * s_norm
    converged = (on_free <= allowed + rho * problem.noise) & (on_bound <= allowed + problem.noise)
    return Point(s, d, f, on_free, on_bound, converged)


def _balanced_rho(problem: Problem, rho: Array, point: Point) -> Array:
    """The ρ that balances the residual between free and bound rows, unless the present one is near enough."""
    floor = 1e-2 * (point.on_free + point.on_bound) + jnp.finfo(rho.dtype).tiny
    imbalance = jnp.log((point.on_free + floor) / (point.on_bound + floor))
    active = ~point.converged[None]
    summed, count = totals(jnp.where(active, imbalance[None], 0), active.astype(rho.dtype))
    mean = summed[0] / jnp.maximum(count[0], 1)
    # An explicit inverse loses accuracy as ρ grows; the FFT does not.
    limit = problem.eps ** (-0.3 if isinstance(problem.W, Dense) else -0.5)
    return jnp.where(jnp.abs(mean) > math.log(IMBALANCE), jnp.clip(rho * jnp.exp(mean), 1 / limit, limit), rho)


def _review(problem: Problem, state: State) -> State:
    """Adapt ρ. Each iterate keeps its u and z, and the next block only evaluates it afresh."""
    old = state.factors.rho
    rho = _balanced_rho(problem, old, state.point)
    u = _dual(problem, old, state.point.s)
    changed = rho != old
    return state._replace(
        point=state.point._replace(s=u + rho / old * (state.point.s - u)),
        factors=lax.cond(
            changed,
            lambda: factorise(problem.W, problem.Q, state.factors.gram, rho),
            lambda: state.factors,
        ),
        history=state.history._replace(depth=jnp.where(changed, -1, state.history.depth)),
        stale=changed,
        next_review=state.done + jnp.maximum(FIRST_REVIEW, state.done // 2),
    )


def _advance(problem: Problem, state: State, max_iter: int) -> State:
    """One block of iterations, an extrapolation, and a stopping test."""
    state = lax.cond(state.done >= state.next_review, functools.partial(_review, problem), lambda same: same, state)
    point = state.point
    length = jnp.where(state.stale, 1, jnp.minimum(BLOCK, max_iter - state.done))
    move, d = _block(problem, state.factors, point, length)
    jump, history = anderson.extrapolate(state.history, move)
    s = point.s + jnp.where(state.stale, 0, move + jump).astype(point.s.dtype)
    new = _evaluate(problem, state.factors, s, d)
    # Plain iterations never raise ‖f‖. An extrapolation that does is taken back.
    worse = new.on_free**2 + new.on_bound**2 > point.on_free**2 + point.on_bound**2
    rejected = worse & (state.history.depth > 0)
    return state._replace(
        point=choose(point.converged | rejected, point, new),
        history=history._replace(depth=jnp.where(rejected, 0, history.depth)),
        stale=jnp.zeros_like(state.stale),
        done=state.done + length,
        iterations=jnp.where(point.converged, state.iterations, state.done + length),
    )


def _cold_start(problem: Problem, factors: Factors) -> tuple[Array, Array]:
    """s and d for z = 0."""
    s, d = -factors.rho * problem.offset, jnp.zeros_like(problem.linear)
    if problem.Q.A is None:  # Not so far from z = a that a weak penalty cannot make up the distance.
        return jnp.clip(s, -START_CLIP * problem.bound, START_CLIP * problem.bound), d
    s = jnp.broadcast_to(s, problem.bound.shape)
    if not problem.Q.exact:
        # The first solve fills in what A does not see. A weak penalty would be slow to mend an error there.
        d = lax.fori_loop(0, FIRST_SOLVES, lambda _, d: _primal(problem, factors, s, d)[0], d)
    return s, d


def admm(
    problem: Problem,
    factors: Factors,
    warm: Warm | None,
    max_iter: int,
    worthwhile: Callable[[Array, Array], Array | bool],
) -> Iterate:
    """Iterate while some signal is unconverged and `worthwhile(count, how many)`."""
    W, g = problem.W, problem.linear
    rho = factors.rho
    s, d = _cold_start(problem, factors)
    if warm is not None:
        resumed = jnp.clip(warm.u, -problem.bound, problem.bound) + W.apply(rho * warm.d)
        s, d = choose(warm.usable, (resumed, warm.d), (s, d))

    if max_iter <= PLAIN_BUDGET:
        point = _evaluate(problem, factors, *_run(problem, factors, s, d, max_iter - 1))
        iterations = jnp.full_like(point.converged, max_iter, jnp.int32)
    else:
        coupled = factors.coupling is not None
        zero = jnp.zeros_like(problem.noise)
        point = Point(s, None if coupled else d, jnp.zeros_like(s), zero, zero, zero.astype(bool))
        history = anderson.empty(s.astype(jnp.float32) if coupled else s)

        def unfinished(state: State) -> Array:
            waiting = jnp.sum(~state.point.converged, dtype=g.dtype)
            return (state.done < max_iter) & (waiting > 0) & worthwhile(state.done, waiting)

        start = State(point, factors, history, jnp.bool(True), jnp.int32(0), jnp.int32(FIRST_REVIEW), history.depth)
        end = repeat_while(unfinished, lambda state: _advance(problem, state, max_iter), start, g)
        point, factors, iterations = end.point, end.factors, end.iterations
    u = _dual(problem, factors.rho, point.s)
    d = _primal(problem, factors, point.s - 2 * u, d)[0] if point.d is None else point.d
    return Iterate(d, u, iterations, point.converged)
