"""Θ, the derivative of a term's dual in its response. It is symmetric, with eigenvalues between 0 and ρ."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.layout import Layout

# Gives each row the sum over its group.
GroupSums = Callable[[Array], Array]


@dataclasses.dataclass(frozen=True)
class Jacobian:
    """A diagonal one. In a subclass, `diagonal` bounds the eigenvalues at each row."""

    diagonal: Array

    def times(self, rows: Array) -> Array:
        return self.diagonal * rows

    def root(self) -> "Jacobian":
        return Jacobian(jnp.sqrt(self.diagonal))

    def estimated_diagonal(self) -> Array:
        return self.diagonal

    def split(self, layout: Layout) -> list["Jacobian"]:
        """Into that of each term."""
        return [self] if len(layout.shapes) == 1 else list(map(Jacobian, layout.split(self.diagonal)))


@dataclasses.dataclass(frozen=True)
class GroupJacobian(Jacobian):
    """It is `radial` along each group's unit `normal`, and `diagonal` across it."""

    radial: Array
    normal: Array
    group_sums: GroupSums

    def times(self, rows: Array) -> Array:
        return self.diagonal * rows + (self.radial - self.diagonal) * self.normal * self.group_sums(self.normal * rows)

    def root(self) -> "GroupJacobian":
        return GroupJacobian(jnp.sqrt(self.diagonal), jnp.sqrt(self.radial), self.normal, self.group_sums)

    def estimated_diagonal(self) -> Array:
        return self.diagonal + (self.radial - self.diagonal) * self.normal**2


@dataclasses.dataclass(frozen=True)
class MatrixFreeJacobian(Jacobian):
    product: Callable[[Array], Array]
    signs: Array  # Random ones.

    def times(self, rows: Array) -> Array:
        return self.product(rows)

    def root(self) -> Jacobian:
        raise TypeError("A Jacobian that is known only by its products has no square root.")

    def estimated_diagonal(self) -> Array:
        return jnp.abs(self.product(self.signs))


@dataclasses.dataclass(frozen=True)
class BlockJacobian(Jacobian):
    blocks: list[Jacobian]
    layout: Layout

    def times(self, rows: Array) -> Array:
        return self.layout.join(
            [block.times(piece) for block, piece in zip(self.blocks, self.layout.split(rows), strict=True)]
        )

    def split(self, layout: Layout) -> list[Jacobian]:
        return self.blocks
