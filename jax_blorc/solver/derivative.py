"""The closed-form derivative of the minimiser.

The paper's Theorem 1: while the sign pattern holds, (x, u₀) is the root of

    Aᵀ(Ax − y) + W₀ᵀu₀ + W±ᵀ(weights·sign) = 0        W₀x − εDu₀ = 0

whose Jacobian is the symmetric KKT matrix K = [AᵀA, W₀ᵀ; W₀, −εD]. Theorem 2: so dx is −K⁻¹ times the
change of these residuals at fixed (x, u₀). The Lemma is its transpose. The custom rules supply K⁻¹, and JAX transposes
the residuals, which gives ∇W = −(upᵀ + vxᵀ), ∇y = Ap and the rest for every operator.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import is_inexact
from jax_blorc.numerics.hints import stored
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.penalties.base import Pattern, Penalty
from jax_blorc.solver.batching import fold_vmap
from jax_blorc.solver.minimise import Minimum, solve_kkt
from jax_blorc.solver.options import Options
from jax_blorc.solver.problem import Candidate, Root, Setup
from jax_blorc.solver.refusals import first_order_only, reverse_only, without_derivative
from jax_blorc.solver.reporting import with_warning


class Inputs(NamedTuple):
    """What the minimiser can be differentiated in. A `Composite` takes its place for other problems."""

    W: Regularizer
    A: ForwardModel
    y: Array
    penalty: Penalty

    def residuals(self, pattern: Pattern, root: Root) -> Root:
        return theorem_1_residuals(self, pattern, root)

    def residuals_and_dual(self, pattern: Pattern, root: Root) -> tuple[Root, Array]:
        """For reverse mode: residuals that take the dual for a constant, and that dual.

        The weights then get their gradient from Wp as the solve has it. For a smooth p, Wp is far below p's rounding.
        """
        fixed_weights = self.penalty.with_weights(lax.stop_gradient(self.penalty.weights))
        return self._replace(penalty=fixed_weights).residuals(pattern, root), pattern.dual(self.penalty, root.dual)


class Inverse(NamedTuple):
    """K⁻¹ for a sign pattern. Nothing here has a derivative."""

    pattern: Pattern
    most_amplification: Array
    strengths: Array | None
    setup: Setup
    own_arrays: dict[str, Array]
    options: Options

    def __call__(self, top: Array, bottom: Array | None) -> Candidate:
        batch = self.pattern, self.most_amplification, self.strengths, top, bottom, self.own_arrays
        return _solve_batch((self.setup, self.options), batch)


def frozen(tree: Any, options: Options) -> Any:
    """`stop_gradient`. In reverse mode a second derivative would then be wrong, so it raises an error."""

    def stopped(leaf: Array) -> Array:
        if not is_inexact(leaf):
            return leaf
        return lax.stop_gradient(leaf if options.differentiation == "forward" else first_order_only(leaf))

    return jax.tree.map(lambda leaf: stopped(jnp.asarray(leaf)), tree)


def differentiable_x(inputs: Inputs, options: Options, setup: Setup, minimum: Minimum) -> Array:
    """The minimiser found for frozen inputs, with its derivatives in these live ones."""
    root = Root(minimum.solution.x, minimum.solution.dual)
    inverse = Inverse(*minimum[1:], setup, *frozen((inputs.A.own_arrays(), options), options))
    return implicit_x(inputs, options, inverse, root)


def implicit_x(inputs: Any, options: Options, inverse: Any, root: Root) -> Array:
    """x as the root of `inputs.residuals` for `inverse.pattern`, where calling `inverse` solves with their Jacobian."""
    if options.differentiation == "forward":
        return _forward_root(inputs, inverse, root).x
    probe = jnp.asarray(options.probe, root.x.dtype) + jnp.zeros_like(root.x, shape=root.x.shape[:1])
    residuals = inputs.residuals_and_dual(inverse.pattern, root)
    return _reverse_root(jax.tree.map(reverse_only, residuals), probe, inverse, root.x)


def theorem_1_residuals(inputs: Inputs, pattern: Pattern, root: Root) -> Root:
    """The two equations above, shaped like x and like the dual. For A = I their root is x = P(y − W±ᵀs)."""
    W, A = inputs.W, inputs.A
    stationarity = A.adjoint(A.apply(root.x) - inputs.y) + W.adjoint(pattern.dual(inputs.penalty, root.dual))
    slack = inputs.penalty.smoothing * W.squared_row_norms() * root.dual
    return Root(stationarity, jnp.where(pattern.free, W.apply(root.x) - slack, 0))


@fold_vmap
def _solve_batch(shared: Any, batch: Any) -> Candidate:
    (setup, options), (*system, own_arrays) = shared, batch
    found = solve_kkt(setup.with_own(own_arrays), options, *system)
    if options.warn:
        found = with_warning(found, "solve for the derivative", options.max_iter, found, jnp.ones_like(found.converged))
    return found


# Reverse mode.


@jax.custom_vjp
def _reverse_root(residuals: tuple[Root, Array], probe: Array, inverse: Inverse, x: Array) -> Array:
    return x


def lemma_gradient(inverse: Inverse, cotangent: Array) -> tuple[tuple[Root, Array | None], Array, None, None]:
    """−(p, v) = −K⁻¹[cotangent; 0] is the gradient in the residuals, and −Wp that in the dual of the other rows.

    JAX takes it on to W outside this rule, where a `vmap` sums over its signals in one matrix product.
    """
    found = inverse(stored(-without_derivative(cotangent)), None)
    p, v, converged = stored((found.correction, found.dual, found.converged))
    return (Root(p, v), found.response), (~converged).astype(cotangent.dtype), None, None


_reverse_root.defvjp(lambda residuals, probe, inverse, x: (x, inverse), lemma_gradient)


# Forward mode.


@jax.custom_jvp
def _forward_root(inputs: Inputs, inverse: Inverse, root: Root) -> Root:
    return root


@_forward_root.defjvp
def theorem_2_differential(primals: Any, tangents: Any) -> tuple[Root, Root]:
    """−K⁻¹ times the change of the residuals.

    It is written in terms of the live inputs and of `_forward_root` itself, so that it has derivatives too.
    """
    inputs, inverse, _ = primals
    root, pattern = _forward_root(*primals), inverse.pattern
    _, change = jax.jvp(lambda inputs: inputs.residuals(pattern, root), (inputs,), tangents[:1])

    # One array, since JAX cannot transpose a solve in which part of the right-hand side is a constant.
    def packed(top: Array, bottom: Array) -> Array:
        return jnp.concatenate([lax.collapse(top, 1), lax.collapse(bottom, 1)], axis=1)

    def unpacked(vector: Array) -> Root:
        top, bottom = jnp.split(vector, [math.prod(root.x.shape[1:])], axis=1)
        return Root(top.reshape(root.x.shape), bottom.reshape(root.dual.shape))

    def multiply(vector: Array) -> Array:
        return packed(*jax.jvp(lambda root: inputs.residuals(pattern, root), (root,), (unpacked(vector),))[1])

    def solve(_: Any, rhs: Array) -> Array:
        found = inverse(*unpacked(rhs))
        return packed(found.correction, found.dual)

    # Declared as a linear solve, the loop is transposed and differentiated through `multiply` alone.
    return root, unpacked(lax.custom_linear_solve(multiply, -packed(*change), solve, symmetric=True))
