"""Solves with Σ KᵀΘK + σI, the matrix of a Newton step, for each structure of the blocks."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.banded import Band, ChunkedBand, joined_bands
from jax_blorc.numerics.batch import basis, each, matmul, norm, summed, total
from jax_blorc.numerics.cg import conjugate_gradients
from jax_blorc.penalties.terms.base import Stiffness
from jax_blorc.solver.composite.blocks import Block
from jax_blorc.solver.methods.barrier.dense import Triangles

CG_REDUCTION = 0.1  # Of the residual, in one Newton step. Fitted on composite problems.
CG_STEPS = 1000

Solve = Callable[[Array], Array]


class NewtonSystem(abc.ABC):
    is_direct: ClassVar[bool] = True
    # The most that ρ may be, over the data term's stiffness.
    stiffest_in_float64: ClassVar[float]
    stiffest_in_float32: ClassVar[float]

    def __init__(self, blocks: Sequence[Block], like: Array) -> None:
        """`like` is a batch of signals."""
        self.blocks, self.like = blocks, like
        self.stiffest = self.stiffest_in_float64 if like.dtype == jnp.float64 else self.stiffest_in_float32

    @abc.abstractmethod
    def factorise(self, stiffnesses: Sequence[Stiffness], damping: Array) -> Solve:
        """σ is the `damping`, one for each signal."""

    def _split(self, stiffnesses: Sequence[Stiffness], damping: Array) -> tuple[Array, list[tuple[Block, Stiffness]]]:
        """The sum of σI and the blocks that are diagonal, and the others."""
        diagonal, others = each(damping, self.like) + jnp.zeros_like(self.like), []
        for block, stiffness in zip(self.blocks, stiffnesses, strict=True):
            if block.K.is_diagonal:
                diagonal += block.adjoint(stiffness.times(block.apply(jnp.ones_like(self.like))))
            else:
                others.append((block, stiffness))
        return diagonal, others


class WrittenOutSystem(NewtonSystem):
    """A dense factorisation for each signal: Cholesky's, or in float32, which has no digits to spare, QR."""

    stiffest_in_float64, stiffest_in_float32 = 1e11, 1e7

    def __init__(self, blocks: Sequence[Block], like: Array) -> None:
        super().__init__(blocks, like)
        self.columns = [_columns(block, like) for block in blocks if not block.K.is_diagonal]

    def factorise(self, stiffnesses: Sequence[Stiffness], damping: Array) -> Solve:
        diagonal, others = self._split(stiffnesses, damping)
        diagonal, epsilon = lax.collapse(diagonal, 1), float(jnp.finfo(diagonal.dtype).eps)

        def weighted(columns: Array, block: Block, stiffness: Stiffness) -> Array:
            """(√Θ·K)ᵀ for each signal."""
            full = (len(diagonal), *columns.shape[2:])
            times = jax.vmap(lambda own: stiffness.root().times(block.scaled(jnp.broadcast_to(own, full))), 1, 1)
            return lax.collapse(times(columns), 2)

        roots = jnp.concatenate(
            [weighted(own, *other) for own, other in zip(self.columns, others, strict=True)], axis=2
        )
        squares = diagonal + jnp.sum(roots * roots, axis=2)
        if diagonal.dtype == jnp.float64:
            matrix = matmul(roots, roots.mT) + jax.vmap(jnp.diag)(diagonal + 16 * epsilon * squares)
            return Triangles(lax.linalg.cholesky(matrix, symmetrize_input=False).mT).solve
        floor = jax.vmap(jnp.diag)(jnp.sqrt(diagonal + (16 * epsilon) ** 2 * squares))
        return Triangles(jnp.linalg.qr(jnp.concatenate([roots.mT, floor], axis=1), mode="r")).solve


def _columns(block: Block, like: Array) -> Array:
    """(1 or signals, unknowns, *rows)."""
    impulses = basis(like.shape[1:], like)
    if block.K.is_shared:
        columns = block.K.apply(impulses)[None]
    else:
        columns = jax.vmap(lambda impulse: block.K.apply(jnp.broadcast_to(impulse, like.shape)), 0, 1)(impulses)
    # The flat barrier keeps LAPACK's column-major layout from reaching an FFT, which XLA's CPU rejects.
    return lax.optimization_barrier(columns.ravel()).reshape(columns.shape)


class BandedNewtonSystem(NewtonSystem):
    """For series, where each block is diagonal, or has a band and no groups."""

    stiffest_in_float64, stiffest_in_float32 = 1e22, 1e10
    band: ClassVar[type[Band]] = ChunkedBand

    def factorise(self, stiffnesses: Sequence[Stiffness], damping: Array) -> Solve:
        diagonal, others = self._split(stiffnesses, damping)
        operators = [block.K.operator for block, _ in others]
        stiffness = [W.along_band(own.diagonal) for W, (_, own) in zip(operators, others, strict=True)]
        return self.band.of(joined_bands([W.band() for W in operators]), diagonal, jnp.hstack(stiffness)).solve


class IterativeSystem(NewtonSystem):
    """Conjugate gradients, preconditioned by the diagonal. Their steps grow with √ρ."""

    is_direct, stiffest_in_float64, stiffest_in_float32 = False, 1e5, 1e4

    def factorise(self, stiffnesses: Sequence[Stiffness], damping: Array) -> Solve:
        diagonal, others = self._split(stiffnesses, damping)
        inverse = 1 / (diagonal + summed(self._diagonal(*other) for other in others))

        def multiply(x: Array) -> Array:
            return diagonal * x + summed(block.adjoint(stiffness.times(block.apply(x))) for block, stiffness in others)

        def solve(rhs: Array) -> Array:
            return conjugate_gradients(multiply, lambda x: inverse * x, rhs, CG_REDUCTION * norm(rhs), CG_STEPS).x

        return solve

    def _diagonal(self, block: Block, stiffness: Stiffness) -> Array:
        rows = block.scaled(block.scaled(stiffness.own_diagonal()))
        if (squared := block.K.squared()) is not None:
            return jnp.maximum(squared.adjoint(rows), 0)
        return each(total(rows * block.row_norms**2) / math.prod(self.like.shape[1:]), self.like)
