"""The problem in the user's units:

    minimise over x:  ½‖Ax − y‖² + Σ hⱼ(Kⱼx − anchorⱼ)

Each part of the penalty is one hⱼ, and so is each side of the bounds, with K = I. A data term other than least squares
is the first hⱼ, with K = A, and then the square is absent.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import Shape, map_parameters, opaque
from jax_blorc.numerics.batch import each, for_signals
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.kinds import with_rows_weighted
from jax_blorc.operators.parts import with_real_data
from jax_blorc.operators.regularizers.diagonal import Samples
from jax_blorc.penalties.base import Face
from jax_blorc.penalties.interval import Interval
from jax_blorc.solver.parts import Block, Part


class Operators(NamedTuple):
    """What the signals of a batch share."""

    parts: tuple[Part, ...]
    A: ForwardModel
    smoothing: Array
    sample_weights: Array | None = None  # Of least squares.

    @property
    def shape(self) -> Shape:
        return tuple(self.parts[0].K.shape)

    def weighted_A(self, A: ForwardModel) -> ForwardModel:
        return A if self.sample_weights is None else with_rows_weighted(A, jnp.sqrt(self.sample_weights))


class Tuning(NamedTuple):
    """What `training.py` chooses for each signal."""

    smoothing: Array  # In place of the shared one.
    rho: Array | None  # ADMM's, for rows of unit norm.


class Data(NamedTuple):
    """What each signal has of its own, in the full shape of x, of y or of a part's rows."""

    y: Array
    own_arrays: dict[str, Array]  # Of A.
    weights: tuple[Array, ...]
    bounds: tuple[Array | None, Array | None] = (None, None)
    datafit: Any = None  # None stands for least squares.
    tuning: Tuning | None = None


@dataclasses.dataclass(frozen=True)
class Objective:
    A: ForwardModel
    y: Array | None  # Of least squares. The derivative's system has none.
    blocks: tuple[Block, ...]  # Any data term, the parts of the penalty, and then the bounds.
    is_least_squares: bool
    bound_count: int
    data_shape: Shape  # That of one y.
    linear: Array | None = None  # The derivative's system also has the term −linearᵀx.
    rho: Array | None = None  # See `Tuning`.

    @classmethod
    def of(cls, operators: Operators, data: Data) -> "Objective":
        A, y, rho = operators.A.with_own(data.own_arrays), data.y, None if data.tuning is None else data.tuning.rho
        parts = [
            part.block(weights, operators.smoothing if data.tuning is None else each(data.tuning.smoothing, weights))
            for part, weights in zip(operators.parts, data.weights, strict=True)
        ]
        sides = zip(data.bounds, (-1, 1), strict=True)
        bounds = [_bound_block(bound, side) for bound, side in sides if bound is not None]
        if data.datafit is not None:
            weights = jnp.where(data.datafit.weights > 0, data.datafit.weights, 0)
            block = Block(with_real_data(A), *data.datafit.as_term(y, weights))
            return cls(A, None, (block, *parts, *bounds), False, len(bounds), y.shape[1:], rho=rho)
        y = y if operators.sample_weights is None else jnp.sqrt(operators.sample_weights)[None] * y
        return cls(operators.weighted_A(A), y, (*parts, *bounds), True, len(bounds), y.shape[1:], rho=rho)

    @property
    def penalties(self) -> slice:
        """Where the parts of the penalty lie among the blocks."""
        return slice(int(not self.is_least_squares), len(self.blocks) - self.bound_count)

    @property
    def shape(self) -> Shape:
        return tuple(self.blocks[self.penalties][0].K.shape)

    def with_A(self, A: ForwardModel) -> "Objective":
        first, *others = self.blocks
        first = first if self.is_least_squares else first._replace(K=with_real_data(A))
        return dataclasses.replace(self, A=A, blocks=(first, *others))

    def with_blocks(self, function: Callable[..., Block], *others: Any) -> "Objective":
        return dataclasses.replace(self, blocks=tuple(map(function, self.blocks, *others)))

    def for_signals(self, indices: Array) -> "Objective":
        y, linear, rho, own_arrays = for_signals((self.y, self.linear, self.rho, self.A.own_arrays()), indices)
        chosen = self.with_blocks(lambda block: Block(block.K, *for_signals(block[1:], indices)))
        return dataclasses.replace(chosen, y=y, linear=linear, rho=rho).with_A(self.A.with_own(own_arrays))

    def shifts(self, change: Array) -> list[Array]:
        """What a change of the unpenalised unknowns adds to each block's response. The data term has it already."""
        first = self.penalties.start
        return [jnp.zeros_like(change, shape=())] * first + [block.apply(change) for block in self.blocks[first:]]

    def on_kinks(self, x: Array, faces: tuple[Face, ...], converged: Array) -> Array:
        """x exactly on the bounds and kinks that hold it, and exactly zero where an active row picks out one entry."""
        first_bound, is_held = self.penalties.stop, []
        for block, face in zip(self.blocks, faces, strict=True):
            is_held.append(face.active & each(converged, face.active) & (getattr(block.term, "smoothing", 0) == 0))
        if not self.is_least_squares and self.A.isometric and self.A.any_size:
            x = jnp.where(is_held[0], jnp.asarray(self.blocks[0].anchor), x)
        for block, rows in zip(self.blocks[self.penalties], is_held[self.penalties], strict=True):
            x = _with_zeros(block.K, x, rows if block.factors is None else rows & (block.factors > 0))
        for block, rows in zip(self.blocks[first_bound:], is_held[first_bound:], strict=True):
            is_outside = block.term.project(block.response(x)) != 0
            x = jnp.where(rows | is_outside, jnp.asarray(block.anchor), x)
        return x


def _bound_block(bound: Array, side: int) -> Block:
    is_finite, zero = jnp.isfinite(bound), jnp.zeros_like(bound)
    limit = jnp.where(is_finite, side * jnp.inf, zero)
    term = Interval(limit, zero) if side < 0 else Interval(zero, limit)
    return Block(Samples(bound.shape[1:]), term, jnp.where(is_finite, bound, 0))


def _with_zeros(K: Any, x: Array, rows: Array) -> Array:
    if K.structure is None or (K.structure == "periodic" and max(K.filters.shape[1:]) > 1):
        return x
    support = map_parameters(lambda entries: (entries != 0).astype(x.dtype), K)
    picks_one = support.apply(opaque(jnp.ones_like(x, shape=(1, *x.shape[1:])))) == 1
    return jnp.where(support.adjoint((rows & picks_one).astype(x.dtype)) > 0, 0, x)
