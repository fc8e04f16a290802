"""The linear maps of the standard problem: Q = AᵀA/gain, and K, which stacks the rows of all terms."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import Shape
from jax_blorc.numerics.batch import for_signals, norm, summed
from jax_blorc.numerics.layout import Layout
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.parts import with_real_data
from jax_blorc.solver.parts import Block


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack:
    A: ForwardModel
    gain: Array  # About the largest eigenvalue of AᵀA.
    maps: tuple[
        Any, ...
    ]  # The `LinearMap` of each part of the penalty and of each bound, with rows of about unit norm.
    factors: tuple[Array | None, ...]  # On their rows, for each signal.
    # If not, Q is zero, and K starts with A/√gain.
    is_least_squares: bool = dataclasses.field(metadata={"static": True})
    bound_count: int = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})
    is_portable: bool = dataclasses.field(metadata={"static": True})  # Whether to do without the kernels of a CPU.

    @property
    def shape(self) -> Shape:
        return tuple(self.maps[0].shape)

    @property
    def unknowns(self) -> int:
        return math.prod(self.shape)

    @property
    def blocks(self) -> list[Block]:
        """Without their terms."""
        blocks = [Block(K, None, factors=factors) for K, factors in zip(self.maps, self.factors, strict=True)]
        data = Block(with_real_data(self.A), None, factors=1 / jnp.sqrt(self.gain))
        return blocks if self.is_least_squares else [data, *blocks]

    @property
    def penalty_maps(self) -> tuple[Any, ...]:
        return self.maps[: len(self.maps) - self.bound_count]

    @property
    def redundancy(self) -> float:
        """The mean eigenvalue of WᵀW, but at least 1."""
        return max(sum(math.prod(K.output_shape) for K in self.penalty_maps) / self.unknowns, 1)

    @property
    def is_denoising(self) -> bool:
        """Whether Q is the identity."""
        return self.is_least_squares and self.A.isometric

    def apply(self, x: Array, rho: Array | None = None) -> Array:
        """Kx, with a factor ρ for each term if given."""
        copies = [x] * len(self.blocks) if rho is None else [factor * x for factor in rho]
        return self.layout.join([block.apply(copy) for block, copy in zip(self.blocks, copies, strict=True)])

    def adjoint(self, u: Array) -> Array:
        return summed(map(Block.adjoint, self.blocks, self.layout.split(u)))

    def normal(self, x: Array) -> Array:
        """AᵀAx/gain."""
        return x if self.A.isometric else self.A.normal(x) / self.gain

    def apply_Q(self, x: Array) -> Array:
        return self.normal(x) if self.is_least_squares else jnp.zeros_like(x)

    def seen_norm(self, x: Array) -> Array:
        """The norm of what A sees of x. The rest need not be unique."""
        return norm(x if self.A.isometric else jnp.abs(self.A.apply(x)) / jnp.sqrt(self.gain))

    def with_signals(self, A: ForwardModel, factors: tuple[Array | None, ...]) -> "Stack":
        """For another batch."""
        return dataclasses.replace(self, A=A, factors=factors)

    def for_signals(self, indices: Array) -> "Stack":
        own_arrays, factors = for_signals((self.A.own_arrays(), self.factors), indices)
        return self.with_signals(self.A.with_own(own_arrays), factors)
