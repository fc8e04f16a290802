"""A composite problem is a sum of convex terms of linear maps:

    minimise over x:  Σ hⱼ(Kⱼx − anchorⱼ)

The data term has K = A, each part of the penalty has its W, and each side of the bounds the identity.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape
from jax_blorc.numerics.batch import ratio, summed
from jax_blorc.operators.forward.base import ForwardModel, Identity
from jax_blorc.operators.parts import EachPart
from jax_blorc.operators.regularizers.part import Part
from jax_blorc.penalties.terms.ball import Ball
from jax_blorc.penalties.terms.base import Face
from jax_blorc.penalties.terms.interval import Interval
from jax_blorc.solver.composite.blocks import Block, LinearMap
from jax_blorc.solver.inputs.arguments import with_all_rows
from jax_blorc.solver.problem import Root
from jax_blorc.solver.scaling.basis import Basis, basis_for, has_basis, relative_weights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Operators:
    """What the signals of a batch share."""

    parts: tuple[Part, ...]
    A: ForwardModel
    smoothing: Array
    is_complex: bool = dataclasses.field(metadata={"static": True})  # Whether x is.
    # If the unknowns are those of a `basis`: each part's squared row norms as given, which set the smoothing's width.
    basis: Basis | None = None
    squared_row_norms: tuple[Array, ...] | None = None

    @property
    def shape(self) -> Shape:
        """Of one x, with its two parts if it is complex."""
        return (2,) * self.is_complex + tuple(self.parts[0].W.shape)

    @property
    def any_precision(self) -> bool:
        return self.A.any_precision and all(part.W.any_precision for part in self.parts)


class Data(NamedTuple):
    """What each signal has of its own. All is real, and has the full shape of x, of y or of a part's rows."""

    y: Array
    own_arrays: dict[str, Array]  # Of A.
    datafit: Any
    weights: tuple[Array, ...]
    bounds: tuple[Array | None, Array | None]


class Composite(NamedTuple):
    """It has the members that `solver/derivative.py` asks of its inputs."""

    operators: Operators
    data: Data

    @property
    def A(self) -> ForwardModel:
        return self.operators.A.with_own(self.data.own_arrays)

    def blocks(self) -> tuple[Block, ...]:
        """The data term, the parts of the penalty, and then the bounds."""
        parts, scales = self.operators.parts, self.operators.basis and self.operators.basis.scales
        squared_norms = self.operators.squared_row_norms or [part.W.squared_row_norms() for part in parts]
        penalties = map(self._penalty_block, parts, self.data.weights, squared_norms)
        sides = zip(self.data.bounds, ((-jnp.inf, 0.0), (0.0, jnp.inf)), strict=True)
        bounds = (_bound_block(at, edges, scales) for at, edges in sides if at is not None)
        return self._data_block(), *penalties, *bounds

    def in_basis(self, dtype: Any) -> tuple[Basis | None, "Composite"]:
        """For a table, the same problem in better variables. All rows keep their meaning, those of the bounds too."""
        operators, (y, _, datafit, weights, bounds) = self.operators, self.data
        if operators.is_complex or not has_basis(operators.A, operators.shape, y):
            return None, self
        slopes, Ws = datafit.slopes_at_mean(y), [part.W for part in operators.parts]
        is_bounded = sum(jnp.any(jnp.isfinite(side), axis=0) for side in bounds if side is not None) > 0
        basis, A = basis_for(operators.A, Ws, [relative_weights(own, slopes) for own in weights], is_bounded, dtype)
        parts = tuple(dataclasses.replace(own, W=own.W.with_columns_scaled(basis.scales)) for own in operators.parts)
        squared_norms = tuple(W.squared_row_norms() for W in Ws)
        return basis, self._replace(operators=Operators(parts, A, operators.smoothing, False, basis, squared_norms))

    def residuals(self, faces: tuple[Face, ...], root: Root) -> Root:
        """The optimality conditions on these faces: the paper's Theorem 1 for any terms."""
        blocks = self.blocks()
        duals, equations = _conditions(blocks, faces, root)
        return Root(summed(map(Block.adjoint, blocks, duals)), equations)

    def residuals_and_dual(self, faces: tuple[Face, ...], root: Root) -> tuple[Root, Array]:
        blocks = self.blocks()
        duals, equations = _conditions(blocks, faces, root)
        return Root(summed(map(Block.adjoint, blocks, lax.stop_gradient(duals))), equations), joined_rows(duals)

    def on_kinks(self, x: Array, faces: tuple[Face, ...]) -> Array:
        """x exactly on the bounds and kinks that hold it, and exactly zero where a free row picks out one entry."""
        if self.A.isometric and self.A.any_size:
            data = self._data_block()
            x = jnp.where(data.term.linearised(faces[0]).compliance == 0, jnp.asarray(data.anchor), x)
        for part, weights, face in zip(self.operators.parts, self.data.weights, faces[1:], strict=False):
            W = EachPart(part.W) if self.operators.is_complex else part.W
            x = W.zeroed(x, face.free & (weights > 0) & (self.operators.smoothing == 0))
        bounds = [bound for bound in self.data.bounds if bound is not None]
        for bound, face in zip(bounds, faces[len(faces) - len(bounds) :], strict=True):
            x = jnp.where(face.free, bound, x)
        return jnp.clip(x, *self.data.bounds)

    def _data_block(self) -> Block:
        A, operators, like = self.A, self.operators, jnp.zeros_like(self.operators.smoothing)
        shape = tuple(operators.parts[0].W.shape)
        K = LinearMap(A, operators.is_complex, A.returns_complex(shape, like.dtype), A.picks_samples, not A.per_signal)
        term, anchor = self.data.datafit.as_term(self.data.y, self.data.datafit.weights)
        gain = lax.stop_gradient(A).curvature(shape, like).gain
        return Block(K, term, jnp.sqrt(like + gain), anchor)

    def _penalty_block(self, part: Part, weights: Array, squared_norms: Array) -> Block:
        W, on_parts = part.W, self.operators.is_complex
        K = LinearMap(W, on_parts)
        norms, widths = lax.stop_gradient(W).normalised()[1], self.operators.smoothing * squared_norms
        if on_parts:
            norms, widths = norms[:, None], widths[:, None]
        is_infinite = weights == jnp.inf  # It leaves the dual without limit, and the response at zero.
        weights = jnp.where(is_infinite, 1, weights)
        if not part.is_grouped:
            edge = jnp.where(is_infinite, jnp.inf, jnp.ones_like(weights))
            return Block(K, Interval(weights, -edge, edge, widths * weights), jnp.where(norms > 0, norms, 1))
        # ‖weights · r‖ is their mean, times the norm of r with factors of about 1.
        present = with_all_rows(W, W.masked(jnp.ones((1, *W.valid_shape), weights.dtype)))
        present = jnp.broadcast_to(present, weights.shape)
        count = part.group_sums(present)
        radius = ratio(part.group_sums(weights), count)
        factors = jnp.where(radius > 0, ratio(weights, radius), present)
        is_held = part.group_sums(is_infinite.astype(radius.dtype)) > 0
        radius = jnp.where(is_held, jnp.finfo(radius.dtype).max / 8, radius)
        norms, widths = (ratio(part.group_sums(own), count) for own in (factors * norms, present * widths))
        return Block(K, Ball(radius, widths, part.group_sums), jnp.where(norms > 0, norms, 1), factors=factors)


def _conditions(blocks: tuple[Block, ...], faces: tuple[Face, ...], root: Root) -> tuple[tuple[Array, ...], Array]:
    """Each block's dual, and the equations of them all."""
    terms = zip(blocks, faces, unjoined(root.dual, [face.dual for face in faces]), strict=True)
    duals, equations = zip(*(b.term.conditions(face, b.response(root.x), u) for b, face, u in terms), strict=True)
    return duals, joined_rows(equations)


def _bound_block(bound: Array, edges: tuple[float, float], scales: Array | None) -> Block:
    is_finite = jnp.isfinite(bound)
    K, term = LinearMap(Identity(), is_diagonal=True), Interval(is_finite.astype(bound.dtype), *edges)
    anchor = jnp.where(is_finite, bound, 0)
    if scales is None:
        return Block(K, term, jnp.ones((), bound.dtype), anchor)
    return Block(K, term, scales[None], anchor, scales[None])


def joined_rows(each_block: Any) -> Array:
    return jnp.concatenate([lax.collapse(rows, 1) for rows in each_block], axis=1)


def unjoined(rows: Array, like: Any) -> list[Array]:
    sizes = [math.prod(own.shape[1:]) for own in like]
    return [own.reshape(other.shape) for own, other in zip(lax.split(rows, sizes, axis=1), like, strict=True)]
