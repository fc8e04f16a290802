"""The linear system of every method:  (Q + KᵀΘK) d = rhs.

In ADMM, Θ is one number ρ for each term. The batch then shares the factors: see `shifted.py`. In the interior-point
method and in Newton's, Θ is a `Jacobian` for each signal, and grows without limit at the active rows.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import each, highest
from jax_blorc.penalties.jacobian import Jacobian
from jax_blorc.solver.parts import Block
from jax_blorc.solver.stack import Stack

# Relative to the largest Θ. A smaller diagonal is lost in the rounding of the rows. Fitted on the survey.
LEAST_DIAGONAL = {"float64": 1e-28, "float32": 1e-15}


@dataclasses.dataclass(frozen=True)
class LinearSystem(abc.ABC):
    K: Stack

    @abc.abstractmethod
    def factorise(self, theta: Any) -> Any: ...

    @abc.abstractmethod
    def solve(self, factors: Any, rhs: Array) -> Array: ...


class NewtonFactors(NamedTuple):
    solve: Callable[[Array], Array]
    added: Array  # To the diagonal. The solves are for that matrix, and serve to refine.
    pivots: Callable[[], Array] | None = None  # D of UᵀDU, shaped like x.


class NewtonSystem(LinearSystem):
    """For a Θ that differs between signals."""

    is_direct: ClassVar[bool] = True

    def __init__(self, K: Stack, signals: int) -> None:
        super().__init__(K)

    @property
    def dtype(self) -> str:
        return self.K.gain.dtype.name

    @property
    @abc.abstractmethod
    def largest_theta(self) -> float:
        """Beyond it, refinement no longer shrinks the error of a solve."""

    @property
    def null_pivot(self) -> float:
        """With a Θ of about 1, a smaller pivot comes from rounding alone."""
        return 0.0

    @abc.abstractmethod
    def factors_of(self, diagonal: Array, others: list[tuple[int, Block, Jacobian]]) -> NewtonFactors:
        """Of the `diagonal`, plus any Q that is not diagonal, plus KᵀΘK of the `others`, which are numbered blocks."""

    def factorise(self, theta: Jacobian, least: Array | float = 0.0) -> NewtonFactors:
        """With a diagonal of at `least` this. That damps the steps along directions that nothing else holds."""
        K, others = self.K, []
        ones = jnp.ones_like(theta.diagonal, shape=(len(theta.diagonal), *K.shape))
        diagonal, largest = (
            K.apply_Q(ones) if self.has_diagonal_Q else jnp.zeros_like(ones),
            ones[:, *(0,) * len(K.shape)],
        )
        for index, (block, jacobian) in enumerate(zip(K.blocks, theta.split(K.layout), strict=True)):
            if self.is_diagonal(index):
                diagonal += block.adjoint(jacobian.times(block.apply(ones)))
            else:
                others.append((index, block, jacobian))
                largest = jnp.maximum(largest, highest(jacobian.diagonal))
        raised = jnp.maximum(diagonal, jnp.maximum(least, each(LEAST_DIAGONAL[self.dtype] * largest, diagonal)))
        return self.factors_of(raised, others)._replace(added=raised - diagonal)

    def solve(self, factors: NewtonFactors, rhs: Array) -> Array:
        return factors.solve(rhs)

    def null_directions(self, theta: Jacobian) -> Array:
        """1 at one unknown for each direction that neither A nor this Θ sees."""
        pivots = self.factorise(theta).pivots
        assert pivots is not None
        return (~(pivots() > self.null_pivot)).astype(theta.diagonal.dtype)

    @property
    def has_diagonal_Q(self) -> bool:
        return not self.K.is_least_squares or self.K.A.isometric or self.K.A.samplewise

    def is_diagonal(self, index: int) -> bool:
        """Whether a block adds only to the diagonal. A diagonal map always has a term that is a sum over its rows."""
        index -= not self.K.is_least_squares
        return self.K.A.picks_samples if index < 0 else self.K.maps[index].structure == "diagonal"
