"""Scale a batch of problems to the standard form, solve them, and scale back."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.operators.batch import each, everywhere, norm, peak, ratio, safe_norm, total
from jax_blorc.operators.shifted import Setup
from jax_blorc.solver.options import Options, Solution, Status
from jax_blorc.solver.problem import Iterate, Problem, Warm
from jax_blorc.solver.stages import by_admm, by_cg


class Minimum(NamedTuple):
    solution: Solution
    free: Array  # The rows with |u| below their weight.
    side: Array  # The sign of u on the other rows, defined even where the weight is zero.


def _tolerance(options: Options, like: Array) -> Array:
    default = 1e-8 if like.dtype == jnp.float64 else 1e-5
    return jnp.asarray(default if options.tol is None else options.tol, like.dtype)


def _standardise(setup: Setup, g: Array, a: Array, c: Array, noise: Array, options: Options) -> tuple[Problem, Array]:
    """The problem with each signal divided by the likely size of its correction, so no square underflows."""
    size = jnp.maximum(peak(g), peak(jnp.minimum(jnp.abs(a), c)))
    unit = jnp.where(size >= jnp.finfo(g.dtype).tiny, size, 1)
    g, a, c = (term / each(unit, term) for term in (g, a, c))
    largest = float(jnp.finfo(g.dtype).max) ** 0.75
    smoothing = jnp.asarray(options.smoothing, g.dtype) * setup.Q.gain
    a = jnp.clip(a, -largest, largest)
    return Problem(setup.W, setup.Q, g, a, c, smoothing, noise / unit, _tolerance(options, g), norm(g), norm(a)), unit


def _gap(problem: Problem, found: Iterate, response: Array) -> Array:
    """The duality gap of denoising: half the squared stationarity residual, plus the penalty's slack."""
    stationarity = problem.Q.apply(found.d) - problem.linear + problem.W.adjoint(found.u)
    c, epsilon = problem.bound, problem.smoothing
    best = jnp.where(jnp.abs(response) < epsilon * c, ratio(response, epsilon), c * jnp.sign(response))
    slack = jnp.where(response == 0, 0, (best - found.u) * response) - epsilon / 2 * (best**2 - found.u**2)
    return total(stationarity**2) / 2 + total(jnp.maximum(slack, 0))


def minimise(setup: Setup, y: Array, weights: Array, warm: tuple[Array, Array] | None, options: Options) -> Minimum:
    """argmin ½‖Ax − y‖² + Σ weights·|Wx| for a batch of finite problems, from `warm` = (x, dual)."""
    W, norms, Q, factors = setup
    start = y if Q.A is None else Q.A.adjoint(y) / Q.gain
    # Unlike a constant, 0·y is not reduced at compile time, which takes seconds for a large batch.
    linear = 0 * y if Q.A is None else start - Q.apply(start)
    to_standard = norms / Q.gain
    noise = jnp.finfo(start.dtype).eps * math.sqrt(math.prod(W.rows) / math.prod(W.shape)) * safe_norm(start)
    problem, unit = _standardise(setup, linear, W.apply(start), weights * to_standard, noise, options)
    resumed = None
    if warm is not None:
        d, u = (part / each(unit, part) for part in (warm[0] - start, warm[1] * to_standard))
        # A start far beyond the size of any solution, or not finite, would cost accuracy: drop it.
        # Where A sees nothing, the correction is as large as the signal, however weak the penalty.
        reach = 1e3 * (jnp.ones_like(unit) if Q.A is None else 1 + peak(start) / unit)
        near = everywhere(jnp.abs(d) < each(reach, d)) & everywhere(jnp.isfinite(u))
        resumed = Warm(d, u, near & (problem.linear_norm + problem.offset_norm > 0))
    found = by_admm(problem, factors, resumed, options.max_iter)

    x = start + each(unit, start) * found.d
    response = problem.offset + W.apply(found.d)
    free = jnp.abs(found.u) < problem.bound
    side = jnp.sign(jnp.where(problem.bound > 0, found.u, response))
    dual = jnp.where(free, ratio(each(unit, free) * found.u, to_standard), side * weights)
    # With dependent rows a dual can rest on its bound while its response is zero.
    resolution = 10 * (problem.allowance(norm(found.u)) + problem.noise) / math.sqrt(max(math.prod(W.rows), 1))
    sign = jnp.where(free | (jnp.abs(response) <= each(resolution, free)), 0, side).astype(jnp.int8)
    error = unit * jnp.sqrt(2 * _gap(problem, found, response) * Q.gain) + 4 * noise
    status = jnp.where(found.converged, jnp.int32(Status.CONVERGED), jnp.int32(Status.MAX_ITER))
    solution = Solution(x, jnp.clip(dual, -weights, weights), sign, found.iterations, found.converged, status, error)
    return Minimum(solution, free, side)


def solve_kkt(
    setup: Setup, free: Array, top: Array, bottom: Array | None, options: Options
) -> tuple[Array, Array, Array]:
    """Solve [AᵀA, W₀ᵀ; W₀, −εD] [p; v] = [top; bottom], where W₀ is the free rows and D their squared norms.

    These are the optimality conditions of the standard problem with infinite bounds on those rows.
    None stands for a `bottom` of zero. Returns p, v and whether each signal converged.
    """
    _, norms, Q, factors = setup
    if bottom is None:
        offset = each(jnp.zeros_like(top, shape=len(top)), free)
    else:
        offset = jnp.where(free, -ratio(bottom, norms), 0)
    finite = everywhere(jnp.isfinite(top)) & everywhere(jnp.isfinite(offset))
    top, offset = (jnp.where(each(finite, term), term, 0) for term in (top, offset))
    bound = jnp.where(free, jnp.inf, 0).astype(top.dtype)
    noise = 4 * jnp.finfo(top.dtype).eps * safe_norm(offset)
    problem, unit = _standardise(setup, top / Q.gain, offset, bound, noise, options)
    if Q.A is None and factors.coupling is not None:
        found = by_cg(problem, factors, options.max_iter)
    else:
        found = by_admm(problem, factors, None, options.max_iter)
    unit = jnp.where(finite, unit, jnp.nan)  # A NaN that comes in must come out.
    return each(unit, top) * found.d, each(unit, free) * ratio(found.u * Q.gain, norms), found.converged
