"""The closed-form derivative of the minimiser.

While the sign pattern holds, (x, u₀) is the root of

    Aᵀ(y − Ax) − W₀ᵀu₀ − W±ᵀ(weights·sign) = 0        εDu₀ − W₀x = 0

whose Jacobian is minus the symmetric KKT matrix K = [AᵀA, W₀ᵀ; W₀, −εD]. So dx is K⁻¹ times the change
of these residuals at fixed (x, u₀). The custom rules supply K⁻¹, and JAX transposes the residuals, which
gives ∇W = −(upᵀ + vxᵀ), ∇y = Ap and the rest for every operator, summed over the batch by matrix products.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.solver.batching import fold_vmap
from jax_blorc.solver.minimise import Minimum, solve_kkt
from jax_blorc.solver.options import Options
from jax_blorc.solver.problem import Candidate
from jax_blorc.solver.refusals import first_order_only, reverse_only, without_derivative
from jax_blorc.solver.reporting import with_warning
from jax_blorc.solver.setup import Setup


class Inputs(NamedTuple):
    """What the minimiser can be differentiated in."""

    W: Regularizer
    A: ForwardModel
    y: Array
    weights: Array
    smoothing: Array


class Root(NamedTuple):
    x: Array
    dual: Array  # Only its free rows count.


class Pattern(NamedTuple):
    """The sign pattern, and what inverts K for it. Nothing here has a derivative."""

    free: Array
    side: Array
    leverage: Array
    setup: Setup
    own_arrays: dict[str, Array]
    options: Options


def frozen(tree: Any, options: Options) -> Any:
    """`stop_gradient`. In reverse mode a second derivative would then be wrong, so it raises an error."""

    def stopped(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return lax.stop_gradient(leaf if options.differentiation == "forward" else first_order_only(leaf))

    return jax.tree.map(lambda leaf: stopped(jnp.asarray(leaf)), tree)


def differentiable_x(inputs: Inputs, options: Options, setup: Setup, minimum: Minimum) -> Array:
    """The minimiser found for frozen inputs, with its derivatives in these live ones."""
    root = Root(minimum.solution.x, minimum.solution.dual)
    pattern = Pattern(
        minimum.free, minimum.side, minimum.leverage, setup, *frozen((inputs.A.own_arrays(), options), options)
    )
    if options.differentiation == "forward":
        return _forward_root(inputs, pattern, root).x
    probe = jnp.asarray(options.probe, root.x.dtype) + jnp.zeros_like(root.x, shape=len(root.x))
    return _reverse_root(jax.tree.map(reverse_only, _residuals(inputs, pattern, root)), probe, pattern, root.x)


def _residuals(inputs: Inputs, pattern: Pattern, root: Root) -> Root:
    """The two equations above, shaped like x and like the dual."""
    W, A = inputs.W, inputs.A
    dual = jnp.where(pattern.free, root.dual, inputs.weights * pattern.side)
    stationarity = A.adjoint(inputs.y - A.apply(root.x)) - W.adjoint(dual)
    return Root(stationarity, -_constraint(inputs, pattern, root))


def _constraint(inputs: Inputs, pattern: Pattern, root: Root) -> Array:
    """The second block row of K."""
    slack = inputs.smoothing * inputs.W.squared_row_norms() * root.dual
    return jnp.where(pattern.free, inputs.W.apply(root.x) - slack, 0)


def _inverse(pattern: Pattern, top: Array, bottom: Array | None) -> Candidate:
    """K⁻¹[top; bottom]."""
    batch = pattern.free, pattern.leverage, pattern.own_arrays, top, bottom
    return _solve_batch((pattern.setup, pattern.options), batch)


@fold_vmap
def _solve_batch(shared: Any, batch: Any) -> Candidate:
    setup, options = shared
    free, leverage, own_arrays, top, bottom = batch
    found = solve_kkt(setup.with_own(own_arrays), free, leverage, top, bottom, options)
    if not options.warn:
        return found
    valid = jnp.ones_like(found.converged)
    return with_warning(found, "solve for the derivative", options.max_iter, found, valid)


# Reverse mode: the paper's Lemma.


@jax.custom_vjp
def _reverse_root(residuals: Root, probe: Array, pattern: Pattern, x: Array) -> Array:
    return x


def _pull_back(pattern: Pattern, cotangent: Array) -> tuple[Root, Array, None, None]:
    found = _inverse(pattern, without_derivative(cotangent), None)
    return Root(found.correction, found.dual), (~found.converged).astype(cotangent.dtype), None, None


_reverse_root.defvjp(lambda residuals, probe, pattern, x: (x, pattern), _pull_back)


# Forward mode: the paper's Theorem 2.


@jax.custom_jvp
def _forward_root(inputs: Inputs, pattern: Pattern, root: Root) -> Root:
    return root


@_forward_root.defjvp
def _push_forward(primals: Any, tangents: Any) -> tuple[Root, Root]:
    """Written in terms of the live inputs and of `_forward_root` itself, so that it has derivatives too."""
    inputs, pattern, _ = primals
    root = _forward_root(*primals)
    _, change = jax.jvp(lambda inputs: _residuals(inputs, pattern, root), (inputs,), tangents[:1])

    # One array, since JAX cannot transpose a solve in which part of the right-hand side is a constant.
    def packed(top: Array, bottom: Array) -> Array:
        return jnp.concatenate([lax.collapse(top, 1), lax.collapse(bottom, 1)], axis=1)

    def unpacked(vector: Array) -> Root:
        top, bottom = jnp.split(vector, [math.prod(inputs.W.shape)], axis=1)
        return Root(top.reshape(root.x.shape), bottom.reshape(root.dual.shape))

    def multiply(vector: Array) -> Array:
        step = unpacked(vector)
        top = inputs.A.adjoint(inputs.A.apply(step.x)) + inputs.W.adjoint(jnp.where(pattern.free, step.dual, 0))
        return packed(top, _constraint(inputs, pattern, step))

    def solve(_: Any, rhs: Array) -> Array:
        found = _inverse(pattern, *unpacked(rhs))
        return packed(found.correction, found.dual)

    # Declared as a linear solve, the loop is transposed and differentiated through `multiply` alone.
    return root, unpacked(lax.custom_linear_solve(multiply, packed(*change), solve, symmetric=True))
