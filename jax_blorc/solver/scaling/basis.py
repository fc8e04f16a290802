"""Better variables for a table: x = Tz, where the columns of AT have like lengths and are far from parallel.

A table's features have units and origins of their own, and every method would square the condition that these give A.
T does two things, neither of which changes the structure of W or of the bounds:

- It subtracts from each column its projection on the *pivots*, the columns that have neither a penalty nor a bound.
  With an intercept, this takes the mean out of a year or a date. Only the pivots' own entries of x make up for that.
- It scales each column by a power of two, which does not round.

Columns that would gain little from either are left as they are.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape, is_float
from jax_blorc.numerics.batch import (
    anywhere,
    basis,
    column_norms,
    largest_factor,
    matmul,
    power_of_two_below,
    ratio,
    safe_norm,
    summed,
)
from jax_blorc.numerics.hints import stored
from jax_blorc.numerics.loops import at, put, repeat_while, varying_like
from jax_blorc.operators.dense import Dense
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.kinds import real_matrix
from jax_blorc.operators.sparse import Sparse
from jax_blorc.solver.objective import Data, Objective
from jax_blorc.solver.options import Options
from jax_blorc.solver.precision import stops_early

LARGEST_WRITTEN_OUT = 2**22  # Entries. A larger matrix-free operator is never written out as a matrix.
WORTHWHILE = 8.0  # The least factor between two columns' lengths, or by which projecting shortens one.
FEW_COLUMNS = 256  # Up to this many, a sparse or matrix-free A is written out.
WEAK = 1e-4  # A column's penalty over its length, below which that penalty no longer bounds the condition.
MOST_PIVOTS = 128  # Each costs a pass over A.
DEPENDENT = 2.0  # In roundings of a column. If no more is left of it, it lies in the span of the pivots.
MOST_CANCELLATION = 1e-3  # The error that rounding x may leave in Ax, relative to it.


class Basis(NamedTuple):
    """x = scales·z, and then x[pivots] −= coefficients @ (scales·z). It takes batches."""

    scales: Array
    pivots: Array  # Unused places have coefficients of zero.
    coefficients: Array
    column_norms: Array  # Of A.
    intercept: Array  # 1 at the flattest column without a penalty or a bound, if there is one, and else 0.
    # Columns with a weak penalty cannot be pivots, so AT can have nearly null vectors. They are among these columns.
    weak_directions: "Basis | None" = None

    def to_x(self, z: Array) -> Array:
        return self.scales[None] * z + self.shift(z)

    def shift(self, z: Array) -> Array:
        """What the pivots add. It changes only rows of W that have no weight."""
        return jnp.zeros_like(z).at[:, self.pivots].add(-matmul(self.scales[None] * z, self.coefficients.T))

    def to_z(self, x: Array) -> Array:
        # A pivot's entry depends only on those of later pivots.
        among_pivots = -self.coefficients[:, self.pivots]
        shifts = lax.linalg.triangular_solve(
            among_pivots, matmul(x, self.coefficients.T), lower=False, transpose_a=True, unit_diagonal=True
        )
        return x.at[:, self.pivots].add(shifts) / self.scales[None]

    def transposed(self, gradient: Array) -> Array:
        """Tᵀ, which takes a gradient in x to that in z."""
        return self.scales[None] * (gradient - matmul(gradient[:, self.pivots], self.coefficients))

    def level_in(self, y: Array, A: ForwardModel) -> Array:
        """The z by which the intercept alone fits y, if that is most of y. A is AT."""
        column = A.apply(self.intercept[None])
        levels = ratio(jnp.sum(y * column, axis=1, keepdims=True), jnp.sum(column**2))
        gains = WORTHWHILE * safe_norm(y - levels * column) < safe_norm(y)
        return jnp.where(gains[:, None], levels, 0) * self.intercept[None]

    def lengths(self) -> Array:
        """Of the columns of T, in the 1-norm."""
        return self.scales * (1 + jnp.sum(jnp.abs(self.coefficients), axis=0))

    def survives_rounding(self, z: Array, dtype: Any) -> Array:
        """For each signal, whether x still gives the right Ax in this dtype, where its terms cancel."""
        error = float(jnp.finfo(dtype).eps) / 2 * safe_norm(self.to_x(z) * self.column_norms[None])
        fit = safe_norm(z if self.weak_directions is None else self.weak_directions.to_z(z))
        return error <= MOST_CANCELLATION * fit


def has_basis(A: ForwardModel, shape: Shape, like: Array) -> bool:
    """Whether A, for signals of this shape, is a table. `like` is a batch."""
    is_real_matrix = real_matrix(A) is not None or (isinstance(A, Sparse) and not jnp.iscomplexobj(A.values))
    return len(like) > 0 and (is_real_matrix or _can_be_written_out(A, shape, like.dtype))


def _can_be_written_out(A: ForwardModel, shape: Shape, dtype: Any) -> bool:
    has_structure = A.per_signal or A.isometric or A.samplewise or A.complex_data or not A.mixes_units
    if has_structure or len(shape) != 1 or shape[0] > FEW_COLUMNS:
        return False
    y = jax.eval_shape(A.apply, jax.ShapeDtypeStruct(shape, jnp.finfo(dtype).dtype))
    return y.ndim == 1 and is_float(y) and y.size * shape[0] <= LARGEST_WRITTEN_OUT


def in_better_variables(
    objective: Objective, options: Options, data: Data, dtype: Any
) -> tuple[Basis | None, Objective]:
    """For a table, the same problem in z. All rows keep their meaning. `dtype` is that of the user's data."""
    # The result of a solve that stops early depends on its variables, so it keeps those that it was given.
    if stops_early(options) or not has_basis(objective.A, objective.shape, data.y):
        return None, objective
    y, first = objective.y, objective.penalties.start
    slopes = data.datafit.slopes_at_mean(data.y) if y is None else y - jnp.mean(y, axis=1, keepdims=True)
    is_bounded = sum(jnp.any(jnp.isfinite(side), axis=0) for side in data.bounds if side is not None) > 0
    penalties = [block.K for block in objective.blocks[objective.penalties]]
    basis, A = _basis_for(
        objective.A, penalties, [_relative_weights(own, slopes) for own in data.weights], is_bounded, dtype
    )
    scaled = (block._replace(K=block.K.with_columns_scaled(basis.scales)) for block in objective.blocks[first:])
    return basis, dataclasses.replace(objective, blocks=(*objective.blocks[:first], *scaled)).with_A(A)


def _basis_for(
    A: Any, penalties: Sequence[Any], strengths: Sequence[Array], is_bounded: Array | bool, dtype: Any
) -> tuple[Basis, ForwardModel]:
    """T and AT, which the batch shares. Each W in `penalties` has a batch of `_relative_weights` in `strengths`."""

    def in_penalty(over_signals: Any) -> Array:
        each_part = zip(penalties, strengths, strict=True)
        return summed(column_norms(W.adjoint, over_signals(own, axis=0, keepdims=True))[0] for W, own in each_part)

    shape, like = penalties[0].shape, strengths[0]
    if real_matrix(A) is None and _can_be_written_out(A, shape, like.dtype):
        A = Dense(A.apply(basis(shape, like)).T)
    given, least_penalty, is_penalised = A.column_norms(), in_penalty(jnp.min), in_penalty(jnp.max) > 0
    may_pivot = ~(is_penalised | is_bounded)
    if real_matrix(A) is None:  # A large sparse matrix would fill in.
        left, pivots, coefficients = given, jnp.zeros(1, jnp.int32), jnp.zeros_like(given[None])
    else:
        matrix, left, pivots, coefficients = _projected(A.matrix, given, may_pivot, dtype)
        A = Dense(matrix)

    # A column that is too short to resist the penalty takes its scale from W, whose rows would otherwise turn parallel.
    longest = jnp.max(jnp.where(is_penalised | ~anywhere(is_penalised & (left > 0)), left, 0))
    lengths = jnp.where(left > 0, jnp.maximum(left, jnp.minimum(least_penalty, longest)), longest)
    lengths = jnp.where(jnp.max(lengths) <= WORTHWHILE * jnp.min(lengths), jnp.max(lengths), lengths)
    scales = _inverse_power_of_two(lengths)
    A = A.with_columns_scaled(scales)
    weak = None if real_matrix(A) is None else _weak_directions(A.matrix, left * scales, least_penalty * scales, dtype)
    intercept = (may_pivot & (jnp.arange(len(given)) == pivots[0])).astype(given.dtype)
    return Basis(scales, pivots, coefficients, given, intercept, weak), A


def _weak_directions(matrix: Array, lengths: Array, penalties: Array, dtype: Any) -> Basis:
    """Directions of x that cost about 1 each, in the data term or in the penalty."""
    _, left, pivots, coefficients = _projected(matrix, lengths, penalties < WEAK, dtype)
    costs = jnp.maximum(left, penalties + matmul(penalties[pivots][None], jnp.abs(coefficients))[0])
    return Basis(_inverse_power_of_two(costs), pivots, coefficients, lengths, jnp.zeros_like(costs))


def _relative_weights(weights: Array, slopes: Array) -> Array:
    """Over the norm of the data term's `slopes` at a constant prediction, which is about the most that it can exert."""
    force = jnp.expand_dims(safe_norm(slopes), range(1, weights.ndim))
    limit = largest_factor(weights.dtype)
    return jnp.where(weights > 0, jnp.clip(ratio(weights, force), 1 / limit, limit), 0)


def _inverse_power_of_two(lengths: Array) -> Array:
    return stored(0.5 / jnp.where(power_of_two_below(lengths) > 0, power_of_two_below(lengths), 0.5))


class _Elimination(NamedTuple):
    columns: Array  # One in each row.
    coefficients: Array
    pivots: Array
    waiting: Array  # The columns that may yet become pivots.
    steps: Array


def _projected(matrix: Array, lengths: Array, may_pivot: Array, dtype: Any) -> tuple[Array, ...]:
    """The new matrix, the lengths of its columns, the pivots, and the multiples of those that were subtracted."""
    size = max(min(*matrix.shape, MOST_PIVOTS), 1)
    unchanged = matrix, lengths, jnp.zeros(size, jnp.int32), jnp.zeros_like(matrix, shape=(size, len(lengths)))
    eliminated = functools.partial(_by_gram_schmidt, matrix, lengths, may_pivot, size, dtype)
    return lax.cond(
        anywhere(may_pivot), lambda: varying_like(eliminated(), may_pivot), lambda: varying_like(unchanged, may_pivot)
    )


def _by_gram_schmidt(matrix: Array, lengths: Array, may_pivot: Array, size: int, dtype: Any) -> tuple[Array, ...]:
    scales = _inverse_power_of_two(lengths)
    given, lengths = matrix.T * scales[:, None], lengths * scales

    def rounding(coefficients: Array, steps: Array) -> Array:
        """Of each column, and of the multiples of the pivots that it has lost."""
        terms = lengths + jnp.sum(jnp.abs(coefficients), axis=0)
        return DEPENDENT * float(jnp.finfo(dtype).eps) * jnp.sqrt(steps.astype(terms.dtype)) * terms

    def step(old: _Elimination) -> _Elimination:
        # The intercept comes first, since subtracting a constant loses no digits.
        flatness = ratio(jnp.abs(jnp.sum(old.columns, axis=1)), jnp.linalg.norm(old.columns, axis=1))
        index = lax.argmax(jnp.where(old.waiting, flatness, -1).astype(jnp.float32), 0, jnp.int32)
        pivot, is_pivot = at(old.columns, index), jnp.arange(len(given), dtype=jnp.int32) == index
        was_pivot = may_pivot & ~old.waiting
        multiples = jnp.where(is_pivot | was_pivot, 0, matmul(old.columns, pivot) / jnp.sum(pivot * pivot))
        columns = old.columns - multiples[:, None] * pivot[None]
        # The pivot is itself its given column, less multiples of the earlier pivots.
        earlier = old.coefficients - at(old.coefficients, index, 1)[:, None] * multiples[None]
        coefficients = put(earlier, old.steps, multiples)
        waiting = old.waiting & ~is_pivot & (jnp.linalg.norm(columns, axis=1) > rounding(coefficients, old.steps + 1))
        return _Elimination(columns, coefficients, put(old.pivots, old.steps, index), waiting, old.steps + 1)

    none = jnp.zeros_like(given, shape=(size, len(given))), jnp.zeros(size, jnp.int32)
    first = _Elimination(given, *none, may_pivot & (lengths > 0), jnp.int32(0))
    end = repeat_while(lambda state: anywhere(state.waiting) & (state.steps < size), step, first, may_pivot)
    left = jnp.linalg.norm(end.columns, axis=1)
    is_dependent = left <= rounding(end.coefficients, end.steps)
    gains = ~is_dependent & (WORTHWHILE * left < lengths)
    # A column that varies at all is no multiple of an intercept, however little is left of it.
    varies, means = jnp.ptp(given, axis=1) > 0, jnp.mean(given, axis=1)
    has_intercept, level = (end.steps > 0) & ~at(varies, end.pivots[0]), at(means, end.pivots[0])
    is_centred = has_intercept & varies & (WORTHWHILE * jnp.linalg.norm(given - means[:, None], axis=1) < lengths)
    means = jnp.where(is_centred & is_dependent, means, 0)
    columns = jnp.where(gains[:, None], end.columns, given - means[:, None])
    centring = none[0].at[0].set(means / jnp.where(has_intercept, level, 1))
    coefficients = jnp.where(gains[None], end.coefficients, centring)
    coefficients *= scales[end.pivots][:, None] / scales[None]
    return columns.T / scales[None], jnp.linalg.norm(columns, axis=1) / scales, end.pivots, coefficients
