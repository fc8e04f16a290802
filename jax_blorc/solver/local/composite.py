"""A problem with bounds, groups, several penalties or another data term."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import each
from jax_blorc.numerics.loops import varying_like
from jax_blorc.operators.parts import merged, split
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.penalties.terms.base import Face
from jax_blorc.solver.batching import fold_vmap
from jax_blorc.solver.choice import by_chosen_system
from jax_blorc.solver.composite.blocks import Block
from jax_blorc.solver.composite.minimise import Found, minimise, solve_kkt
from jax_blorc.solver.composite.problem import Composite, Data, Operators, joined_rows
from jax_blorc.solver.derivative import frozen, implicit_x
from jax_blorc.solver.inputs import arguments, terms
from jax_blorc.solver.inputs.arguments import Signals, with_all_rows
from jax_blorc.solver.local.row_sums import with_row_sums_held
from jax_blorc.solver.options import Options, Solution, WarmStart, status_of
from jax_blorc.solver.precision import is_differentiated
from jax_blorc.solver.problem import Candidate, Root
from jax_blorc.solver.reporting import marked, with_warning


class Inverse(NamedTuple):
    """The inverse of the Jacobian of `Composite.residuals`. Nothing here has a derivative."""

    pattern: tuple[Face, ...]
    problem: Composite
    options: Options
    converged: Array

    def __call__(self, top: Array, bottom: Array | None) -> Candidate:
        batch = self.problem.data, self.pattern, top, bottom, self.converged
        return _solve_batch((self.problem.operators, self.options), batch)


@fold_vmap
def _solve_batch(shared: Any, batch: Any) -> Candidate:
    (operators, options), (*system, converged) = shared, batch
    found = by_chosen_system(functools.partial(solve_kkt, operators.smoothing.dtype), operators, options, *system)
    found = found._replace(converged=found.converged & converged)  # Short of the solution, its face is in doubt.
    if options.warn:
        found = with_warning(found, "solve for the derivative", options.max_iter, found, jnp.ones_like(converged))
    return found


def solve_composite(batch_axes: int, only_x: bool, is_complex: bool, shared: Any, signals: Signals) -> Solution:
    """An invalid signal is replaced by zero, so that it neither stalls nor spoils the others."""
    (W, A, options), batch = shared, signals.y.shape[:batch_axes]
    signals = arguments.with_one_batch_axis(signals, batch)
    operators = Operators(W.penalty_parts(), A, jnp.asarray(options.smoothing, signals.y.real.dtype), is_complex)
    data = _real_data(operators, signals)
    finite = Signals(data.y, data.own_arrays, joined_rows(data.weights), None)
    valid = arguments.validity(finite, shared) & (options.smoothing >= 0)
    valid &= terms.validity(data.y, data.datafit, data.bounds)
    for part, weights in zip(operators.parts, data.weights, strict=True):
        valid &= terms.has_whole_groups(part, weights) if part.is_grouped else True
    live, options = varying_like((Composite(operators, arguments.zero_unless(valid, data)), options), valid)
    for part in operators.parts:
        arguments.check_contracts(part.W, live.A, signals.y)

    fixed, fixed_options, warm = frozen((live, options, _real_start(operators, signals.warm_start)), options)
    fixed = fixed._replace(operators=arguments.made_finite(fixed.operators))

    @fold_vmap
    def minimise_batch(shared: Any, batch: Any) -> tuple[Found, Array]:
        (operators, options), (data, warm, wants_digits, valid) = shared, batch
        found = by_chosen_system(
            functools.partial(minimise, data.y.dtype), operators, options, data, warm, wants_digits
        )
        if only_x and options.warn:  # Both x and its derivative depend on `valid`.
            valid = with_warning(valid, "solve", options.max_iter, found, valid)
        return found, valid

    wants_digits = jnp.full_like(valid, data.y.dtype == jnp.float64) | is_differentiated(live)
    own = fixed.data, warm, wants_digits, valid
    found, valid = minimise_batch((fixed.operators, arguments.made_finite(fixed_options)), own)
    root = Root(found.x, joined_rows(face.dual for face in found.faces))
    live = live._replace(operators=_with_row_sums_held(live.operators, found, fixed_options))
    x = implicit_x(live, options, Inverse(found.faces, fixed, fixed_options, found.converged | ~valid), root)
    solution = marked(_as_solution(W, fixed, found._replace(x=x)), valid)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), solution)


def _with_row_sums_held(operators: Operators, found: Found, options: Options) -> Operators:
    def as_batch(values: Array) -> Array:
        return lax.collapse(values, 0, 1 + operators.is_complex)

    frees = [as_batch(face.free) for face in found.faces[1:]]
    Ws = with_row_sums_held([part.W for part in operators.parts], frees, as_batch(found.x), options)
    parts = (dataclasses.replace(part, W=W) for part, W in zip(operators.parts, Ws, strict=True))
    return dataclasses.replace(operators, parts=tuple(parts))


def _real_data(operators: Operators, signals: Signals) -> Data:
    """With each part's own weights, and with the two parts of complex numbers along axis 1."""
    measured, weights = operators.A.with_own(signals.own_arrays).measured, signals.weights
    y, datafit = measured(signals.y), dataclasses.replace(signals.datafit, weights=measured(signals.datafit.weights))
    if jnp.iscomplexobj(y):
        y, datafit = split(y, 1), jax.tree.map(lambda leaf: jnp.stack([leaf, leaf], 1), datafit)
    if operators.is_complex and not jnp.iscomplexobj(weights):
        weights = lax.complex(weights, weights)
    return Data(y, signals.own_arrays, datafit, _for_each_part(operators, weights), signals.bounds)


def _real_start(operators: Operators, warm: WarmStart | None) -> WarmStart | None:
    if warm is None:
        return None
    return WarmStart(_as_real(operators, warm.x), _for_each_part(operators, warm.dual))  # type: ignore[arg-type]


def _as_real(operators: Operators, values: Array) -> Array:
    return split(values, 1) if operators.is_complex else values


def _for_each_part(operators: Operators, rows: Array) -> tuple[Array, ...]:
    rows = _as_real(operators, lax.collapse(rows, 1))
    sizes = [math.prod(part.W.valid_shape) for part in operators.parts]
    each_part = zip(operators.parts, lax.split(rows, sizes, rows.ndim - 1), strict=True)
    return tuple(with_all_rows(part.W, own.reshape(own.shape[:-1] + part.W.valid_shape)) for part, own in each_part)


def _as_solution(W: Regularizer, problem: Composite, found: Found) -> Solution:
    parts, is_complex = problem.operators.parts, problem.operators.is_complex
    penalties = list(zip(problem.blocks(), found.faces, strict=True))[1 : 1 + len(parts)]

    def as_rows_of_W(each_part: list[Array]) -> Array:
        corners = (own[..., *map(slice, part.W.valid_shape)] for part, own in zip(parts, each_part, strict=True))
        rows = jnp.concatenate([lax.collapse(own, 1 + is_complex) for own in corners], axis=-1)
        rows = rows.reshape(rows.shape[:-1] + W.valid_shape)
        return merged(rows, 1) if is_complex else rows

    dual = as_rows_of_W([block.scaled(face.dual) for block, face in penalties])
    sign = as_rows_of_W([_sign(block, face, found.error) for block, face in penalties])
    x, sign = (merged(found.x, 1), sign) if is_complex else (found.x, sign.astype(jnp.int8))
    return Solution(x, dual, sign, found.iterations, found.converged, status_of(found.converged), found.error)


def _sign(block: Block, face: Face, error: Array) -> Array:
    resolution = each(error, face.response) * block.row_norms / math.sqrt(math.prod(face.response.shape[1:]))
    return jnp.where(face.free | (jnp.abs(face.response) <= resolution), 0, jnp.sign(face.response))
