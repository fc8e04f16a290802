"""Finish, one at a time, the signals on which ADMM is slow.

This is the method of multipliers with a penalty ρ that grows far beyond what ADMM can use. Its inner
problem is piecewise quadratic. A Newton step solves the closed form for the current sign pattern, and an
exact line search corrects the pattern, so the number of steps hardly depends on W's conditioning.
Only one n×n matrix exists at a time.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jax_blorc.operators.batch import matmul, norms, ratio, repeat_while, varying_like
from jax_blorc.operators.dense import Dense
from jax_blorc.operators.shifted import Regularizer, basis, pin_null_space
from jax_blorc.solver.problem import Iterate, Problem

FIRST_RHO = 300.0
RHO_GROWTH = 30.0
LARGEST_FILTER_MATRIX = 2**22  # Entries. A larger filter bank is never written out as a matrix.


class State(NamedTuple):
    d: Array
    response: Array  # a + Wd, updated by increments: recomputing it would add rounding that ρ amplifies.
    multiplier: Array
    rho: Array
    u: Array
    excess: Array  # How far the larger residual at (d, u) lies above its rounding error.
    converged: Array
    steps: Array


def applies_to(W: Regularizer) -> bool:
    return isinstance(W, Dense) or math.prod(W.rows) * math.prod(W.shape) <= LARGEST_FILTER_MATRIX


def step_limit(W: Regularizer) -> int:
    return 200 + 2 * math.prod(W.shape)


def _norms(*vectors: Array) -> Array:
    return jnp.concatenate(norms(*(vector[None] for vector in vectors)))


def _line_search(slope: Array, curvature: Array, t: Array, shift: Array, change: Array, bound: Array) -> Array:
    """The step in [0, 1] at which the directional derivative reaches zero.

    The derivative is increasing, and linear between the steps at which a row meets its bound.
    """
    kinks = (jnp.stack([bound, -bound]) - t[None]) / shift[None]
    steps = jnp.append(jnp.where((kinks > 0) & (kinks < 1), kinks, 0), 1)
    t, shift, change, bound = t[None], shift[None], change[None], bound[None]
    gained = change * (jnp.clip(t + steps[:, None] * shift, -bound, bound) - jnp.clip(t, -bound, bound))
    # Unlike jnp.sum, a reduction with two operands is fused with them, so the square array is never stored.
    operands, zeros = varying_like(((gained,) * 2, (np.zeros((), t.dtype),) * 2), t)
    summed, _ = lax.reduce(operands, zeros, lambda a, b: tuple(map(lax.add, a, b)), (1,))
    derivative = slope + steps * curvature + summed
    low = jnp.argmax(jnp.where(derivative < 0, steps, -1))
    high = jnp.argmin(jnp.where(derivative < 0, 2, steps))
    root = steps[low] + (steps[high] - steps[low]) * ratio(-derivative[low], derivative[high] - derivative[low])
    return jnp.where(derivative[-1] <= 0, 1, jnp.clip(root, 0, 1))


def _solve_one(
    W: Array,
    Q: Array,
    squared_norm: Array,
    problem: Problem,
    signal: Array,
    d: Array,
    u: Array,
    max_steps: Array,
) -> State:
    g, c = problem.linear[signal].ravel(), problem.bound[signal].ravel()
    a = jnp.broadcast_to(problem.offset[signal], problem.W.rows).ravel()
    eps = problem.eps
    largest_rho = 0.03 / (eps * squared_norm)
    rounding = 4 * eps * jnp.sqrt(squared_norm)

    def step(state: State) -> State:
        shrink = 1 / (1 + state.rho * problem.smoothing)
        stiffness = state.rho * shrink
        t = shrink * state.multiplier + stiffness * state.response
        gradient = matmul(Q, state.d) - g + matmul(jnp.clip(t, -c, c), W)
        hessian = Q + matmul(W.T, jnp.where((jnp.abs(t) < c)[:, None], stiffness * W, 0))
        # The damping keeps the factorisation alive when Q is singular.
        hessian += 2 * eps * (1 + stiffness * squared_norm) * jnp.eye(len(d), dtype=d.dtype)
        direction = -cho_solve((lax.linalg.cholesky(hessian, symmetrize_input=False), True), gradient)
        direction = jnp.where(jnp.isfinite(direction), direction, 0)
        change = matmul(W, direction)
        curvature = matmul(direction, matmul(Q, direction))
        length = _line_search(matmul(direction, gradient), curvature, t, stiffness * change, change, c)

        moved, response = state.d + length * direction, state.response + length * change
        u = jnp.clip(shrink * state.multiplier + stiffness * response, -c, c)
        primal, u_norm = _norms((u - state.multiplier) / state.rho, u)
        dual, d_norm = _norms(matmul(Q, moved) - g + matmul(u, W), moved)
        size = problem.linear_norm[signal] + d_norm
        primal_floor, dual_floor = rounding * size + problem.noise[signal], rounding * (size + u_norm)
        # Rockafellar's test that the inner problem is solved well enough to move the multiplier.
        solved = dual <= jnp.maximum(0.1 * primal * jnp.sqrt(state.rho), dual_floor)
        rho = jnp.where(solved & (primal > primal_floor), RHO_GROWTH * state.rho, state.rho)
        excess = jnp.maximum(primal - primal_floor, dual - dual_floor)
        multiplier = jnp.where(solved, u, state.multiplier)
        converged = excess <= problem.allowance(u_norm, signal)
        return State(moved, response, multiplier, jnp.minimum(rho, largest_rho), u, excess, converged, state.steps + 1)

    rho = jnp.minimum(FIRST_RHO, largest_rho)
    start = State(d, a + matmul(W, d), u, rho, u, jnp.ones_like(rho), jnp.bool(False), jnp.int32(0))
    return repeat_while(lambda state: (state.steps < max_steps) & (state.excess > 0), step, start, g)


def finish(problem: Problem, gram: Array, start: Iterate, max_iter: int) -> Iterate:
    """Take each unconverged signal to rounding level, within its remaining iterations."""
    W, size = problem.W, math.prod(problem.W.shape)

    def next_signal(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        batch, waiting = state
        signal = jnp.argmax(waiting)
        matrix = W.matrix if isinstance(W, Dense) else W.apply(basis(W.shape, start.d)).reshape(size, -1).T
        Q = problem.Q.matrix(W.shape, start.d, signal)
        if problem.Q.A is not None:
            weighted = jnp.where(problem.bound[signal].reshape(-1, 1) > 0, matrix, 0)
            Q = pin_null_space(Q, matmul(weighted.T, weighted))
        used = batch.iterations[signal]
        d, u = batch.d[signal], batch.u[signal]
        squared_norm = 1 + jnp.max(jnp.sum(jnp.abs(gram), axis=1) if isinstance(W, Dense) else gram)  # Above ‖W‖².
        end = _solve_one(
            matrix,
            Q,
            squared_norm,
            problem,
            signal,
            d.ravel(),
            u.ravel(),
            jnp.minimum(step_limit(W), max_iter - used),
        )
        result = Iterate(end.d.reshape(d.shape), end.u.reshape(u.shape), used + end.steps, end.converged)
        return jax.tree.map(lambda old, new: old.at[signal].set(new), batch, result), waiting.at[signal].set(False)

    return repeat_while(lambda state: jnp.any(state[1]), next_signal, (start, ~start.converged), start.d)[0]
