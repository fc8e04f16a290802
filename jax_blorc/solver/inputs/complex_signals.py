"""Solve for a complex x through its real and imaginary parts, each with the same W."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.operators.parts import EachPart, OnParts, merged, split
from jax_blorc.solver.carry import Carry
from jax_blorc.solver.inputs.arguments import Signals
from jax_blorc.solver.objective import Operators
from jax_blorc.solver.options import Solution, Status

# From the operators, the signals and the number of their batch axes.
RealSolve = Callable[[Operators, Signals, int], Solution]


def as_real_problem(operators: Operators, signals: Signals, axis: int) -> tuple[Operators, Signals, int]:
    """A real A and ℓ1 leave two real problems, which join the batch as its last `axis`. All else is one."""
    weights = tuple(split(own, axis) if jnp.iscomplexobj(own) else _twice(own, axis) for own in signals.weights)
    start, both = signals.warm_start, _on_both_parts(operators)
    if not isinstance(start, Carry):
        start = jax.tree.map(lambda own: split(own, axis), start)
    elif both is None:  # It is real, with one half for each part.
        start = jax.tree.map(lambda own: own.reshape(*own.shape[:-1], 2, own.shape[-1] // 2), start)
    signals = signals._replace(weights=weights, warm_start=start)
    if both is not None:
        return both, signals, axis
    own_arrays, datafit = jax.tree.map(lambda own: _twice(own, axis), (signals.own_arrays, signals.datafit))
    return operators, signals._replace(y=split(signals.y, axis), own_arrays=own_arrays, datafit=datafit), axis + 1


def solve_complex(solve: RealSolve, operators: Operators, signals: Signals, axis: int) -> Solution:
    operators, signals, batch_axes = as_real_problem(operators, signals, axis)
    found = solve(operators, signals, batch_axes)
    if batch_axes == axis:
        return _as_complex(found, axis)
    found = found._replace(
        iterations=jnp.max(found.iterations, axis),
        converged=jnp.all(found.converged, axis),
        status=jnp.max(found.status, axis),
        error=jnp.hypot(*jnp.unstack(found.error, axis=axis)),
    )
    return _as_complex(found, axis)


def _on_both_parts(operators: Operators) -> Operators | None:
    """None if the parts can be solved apart."""
    is_real = not operators.A.returns_complex(operators.shape, operators.smoothing.dtype)
    if is_real and all(part.kind == "l1" for part in operators.parts):
        return None
    parts = tuple(dataclasses.replace(part, K=EachPart(part.K)) for part in operators.parts)
    return operators._replace(parts=parts, A=OnParts(operators.A, operators.shape, is_real))


def _twice(values: Array, axis: int) -> Array:
    return jnp.stack([values, values], axis)


def _as_complex(found: Solution, axis: int) -> Solution:
    def whole(parts: Array) -> Array:
        invalid = jnp.expand_dims(found.status == Status.INVALID_INPUT, range(axis, parts.ndim))
        return merged(jnp.where(invalid, jnp.nan, parts), axis)

    sign = jax.tree.map(lambda parts: merged(parts.astype(found.x.dtype), axis), found.sign)
    return found._replace(x=whole(found.x), dual=jax.tree.map(whole, found.dual), sign=sign)
