"""The closed-form derivative of the minimiser.

While the sign pattern holds, (x, u₀) is the root of

    Aᵀ(y − Ax) − W₀ᵀu₀ − W±ᵀ(weights·sign) = 0        εDu₀ − W₀x = 0

whose Jacobian is minus the symmetric KKT matrix K = [AᵀA, W₀ᵀ; W₀, −εD]. So dx is K⁻¹ times the change
of these residuals at fixed (x, u₀). The custom rules supply K⁻¹, and JAX transposes the residuals, which
gives ∇W = −(upᵀ + vxᵀ), ∇y = Ap and the rest for every operator, summed over the batch by matrix products.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.operators.measurements import Measurement
from jax_blorc.operators.shifted import Regularizer, Setup
from jax_blorc.solver.batching import fold_vmap, split_mask
from jax_blorc.solver.minimise import Minimum, solve_kkt
from jax_blorc.solver.options import Options
from jax_blorc.solver.reporting import warn_of_failures


@jax.custom_jvp
def _refuse_derivative(value: Array) -> Array:
    return value


@_refuse_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "jax_blorc has first derivatives only. For curvature, take finite differences of the gradient, "
        'or build Gauss-Newton products from jax.jvp and jax.vjp with Options(differentiation="forward").'
    )


@jax.custom_jvp
def _first_order_only(value: Array) -> Array:
    return value


_first_order_only.defjvp(lambda primals, tangents: (_refuse_derivative(primals[0]), tangents[0]))


def freeze(tree: Any) -> Any:
    """`stop_gradient`, except that a second derivative raises an error instead of being wrong."""

    def frozen(leaf: Array) -> Array:
        return lax.stop_gradient(_first_order_only(leaf)) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    return jax.tree.map(lambda leaf: frozen(jnp.asarray(leaf)), tree)


class System(NamedTuple):
    """The KKT matrix of a batch."""

    W: Regularizer
    A: Measurement | None
    setup: Setup
    free: Array
    options: Options


def _constraint(W: Regularizer, free: Array, smoothing: Array | float, x: Array, u: Array) -> Array:
    return jnp.where(free, W.apply(x) - jnp.asarray(smoothing, x.dtype) * W.squared_row_norms() * u, 0)


@fold_vmap
def _solve_batch(shared: Any, batch: Any) -> tuple[Array, Array, Array]:
    (setup, options), (free, mask, top, bottom) = shared, batch
    p, v, converged = solve_kkt(setup.with_mask(mask), free, top, bottom, options)
    if options.warn:
        warn_of_failures("solve for the derivative", options.max_iter, converged, jnp.ones_like(converged))
    return p, v, converged


def _inverse(system: System, top: Array, bottom: Array | None) -> tuple[Array, Array, Array]:
    """K⁻¹[top; bottom], and each signal's convergence."""
    return _solve_batch((system.setup, system.options), (system.free, split_mask(system.A)[1], top, bottom))


@jax.custom_vjp
def _root_reverse(system: System, x: Array, residuals: tuple[Array, Array], probe: Array) -> Array:
    return x


def _root_backward(system: System, cotangent: Array) -> tuple[None, None, tuple[Array, Array], Array]:
    p, v, converged = _inverse(system, _refuse_derivative(cotangent), None)
    return None, None, (p, v), (~converged).astype(cotangent.dtype)


_root_reverse.defvjp(lambda system, x, residuals, probe: (x, system), _root_backward)


@jax.custom_jvp
def _root_forward(system: System, x: Array, residuals: tuple[Array, Array]) -> Array:
    return x


@_root_forward.defjvp
def _root_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    system, x, _ = primals
    W, A, _, free, options = system

    def multiply(vector: tuple[Array, Array]) -> tuple[Array, Array]:
        p, v = vector
        curvature = p if A is None else A.adjoint(A.apply(p))
        return curvature + W.adjoint(jnp.where(free, v, 0)), _constraint(W, free, options.smoothing, p, v)

    # Declared as a linear solve, the loop can be transposed, so reverse mode works here too.
    dx, _ = lax.custom_linear_solve(multiply, tangents[2], lambda _, rhs: _inverse(system, *rhs)[:2], symmetric=True)
    return x, dx


def differentiable_x(
    W: Regularizer,
    A: Measurement | None,
    y: Array,
    weights: Array,
    options: Options,
    setup: Setup,
    minimum: Minimum,
) -> Array:
    """The minimiser found for frozen arguments, with its derivatives in these live ones."""
    x, free = minimum.solution.x, minimum.free
    u = jnp.where(free, minimum.solution.dual, weights * minimum.side)
    misfit = y - x if A is None else A.adjoint(y - A.apply(x))
    residuals = misfit - W.adjoint(u), -_constraint(W, free, options.smoothing, x, u)
    system = System(freeze(W), freeze(A), setup, free, freeze(options))
    if options.differentiation == "forward":
        return _root_forward(system, x, residuals)
    probe = jnp.asarray(options.probe, x.dtype) + jnp.zeros_like(x, shape=len(x))
    return _root_reverse(system, x, residuals, probe)
