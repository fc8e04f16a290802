"""The sum of radius · ‖r‖ over groups of rows. Its dual set is a ball for each group."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import ratio
from jax_blorc.penalties.terms.base import Direction, Face, GroupSums, Linearised, Pull, Stiffness


@dataclasses.dataclass(frozen=True)
class Ball:
    """A `Term`. Its arrays, and ρ, are the same for all rows of a group."""

    radius: Array
    compliance: Array  # In a free group, r = compliance · u.
    group_sums: GroupSums

    edges = None

    def project(self, dual: Array) -> Array:
        length = self._length(dual)
        return dual * jnp.where(length < self.radius, 1, ratio(self.radius, length))

    def pull(self, multiplier: Array, response: Array, rho: Array, estimate: Array | None = None) -> Pull:
        slope = rho / (1 + rho * self.compliance)
        wanted = slope * (response - self.compliance * multiplier)
        length = self._length(multiplier + wanted)
        free, inverse = length < self.radius, ratio(1.0, length)
        unit = jnp.where(free, 0, (multiplier + wanted) * inverse)
        dual = jnp.where(free, multiplier + wanted, self.radius * unit)
        room = jnp.zeros_like(dual)
        if estimate is not None:
            room = jnp.clip(self.radius - self.group_sums(unit * estimate), 0, self.radius)
        across, along = jnp.where(free, 1, self.radius * inverse), ratio(room, room + (length - self.radius))
        stiffness = Stiffness(slope * across, slope * jnp.where(free, 1, along), Direction(unit, self.group_sums))
        return Pull(dual, jnp.where(free, wanted, dual - multiplier), free, stiffness)

    def conditions(self, face: Face, response: Array, dual: Array) -> tuple[Array, Array]:
        """On the sphere, u = t + n·√(radius² − ‖t‖²), where n is the normal at the solution and t ⊥ n is unknown."""
        normal, on_sphere = self._normal(face), ~face.free & (self.radius > 0)
        tangent = jnp.where(on_sphere, dual - normal.part_of(dual), 0)
        radius = jnp.where(on_sphere, self.radius, 1)
        height = jnp.sqrt(1 - self.group_sums((tangent / radius) ** 2))
        outwards = self.group_sums(normal.unit * response)
        turning = response - normal.unit * outwards - tangent * outwards / (radius * height)
        whole = jnp.where(face.free, dual, tangent + normal.unit * self.radius * height)
        return whole, jnp.where(face.free, response - self.compliance * dual, jnp.where(on_sphere, turning, 0))

    def linearised(self, face: Face) -> Linearised:
        """The norm's curvature across its normal is radius / ‖r‖."""
        normal = self._normal(face)
        curved = ratio(jnp.maximum(self.group_sums(normal.unit * face.response), 0), self.radius)
        compliance = jnp.where(face.free, self.compliance, jnp.where(self.radius > 0, curved, jnp.inf))
        return Linearised(compliance, self.radius > 0, normal)

    def _length(self, rows: Array) -> Array:
        """Measured in radii, so that no square underflows whatever the data's units."""
        return self.radius * jnp.sqrt(self.group_sums(ratio(rows, self.radius) ** 2))

    def _normal(self, face: Face) -> Direction:
        outwards = jnp.where(face.free, 0, jnp.where(self.radius > 0, ratio(face.dual, self.radius), face.response))
        squares = self.group_sums(outwards * outwards)
        return Direction(outwards / jnp.sqrt(jnp.where(squares > 0, squares, 1)), self.group_sums)
