"""The sum of radius·‖z‖ over groups of rows. Each group's dual lies in a ball of that radius.

A group is active where its dual lies inside the ball. There z = εu. On the sphere, u = radius·n for the normal
n = z/‖z‖. The norm is flat along n, and across it has the curvature radius/‖z‖.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import largest_factor, limited, ratio, total
from jax_blorc.penalties.base import ConvexTerm, DualStep, Face, Proximable, Scale, Subspace
from jax_blorc.penalties.jacobian import GroupJacobian, GroupSums


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Groups(ConvexTerm):
    """Its arrays, and ρ, are the same for all rows of a group."""

    radius: Array
    smoothing: Array  # ε
    present: Array  # False at the rows that belong to no group.
    group_sums: GroupSums = dataclasses.field(metadata={"static": True})

    def value(self, z: Array) -> Array:
        z = jnp.where(self.present, z, 0)
        dual = self.project(ratio(z, jnp.maximum(self.smoothing, ratio(jnp.sqrt(self.group_sums(z * z)), self.radius))))
        return total(dual * (z - self.smoothing * dual / 2))

    def project(self, dual: Array) -> Array:
        dual = jnp.where(self.present, dual, 0)
        in_radii, squared_length = self._in_radii(dual)
        return jnp.where(self._is_inside(squared_length), dual, self.radius * in_radii * _inverse_root(squared_length))

    def dual_prox(self, rho: Array) -> Callable[[Array], Array]:
        shrinkage = 1 / (1 + rho * self.smoothing)
        return lambda point: self.project(point * shrinkage)

    def dual_step(self, multiplier: Array, response: Array, rho: Array, estimate: Array | None = None) -> DualStep:
        slope = jnp.where(self.present, rho / (1 + rho * self.smoothing), 0)
        wanted = slope * (response - self.smoothing * multiplier)
        in_radii, squared_length = self._in_radii(multiplier + wanted)
        active, inverse = self._is_inside(squared_length), _inverse_root(squared_length)
        normal = jnp.where(active, 0, in_radii * inverse)
        dual = jnp.where(active, multiplier + wanted, self.radius * normal)
        depth = jnp.zeros_like(dual)  # Of the estimate below the sphere, in radii.
        if estimate is not None:
            depth = jnp.clip(1 - self.group_sums(normal * ratio(estimate, self.radius)), 0, 1) * (self.radius > 0)
        secant = ratio(depth, depth + jnp.maximum(jnp.sqrt(squared_length) - 1, 0))
        across, along = (slope * jnp.where(active, 1, share) for share in (inverse, secant))
        change = jnp.where(active, wanted, dual - multiplier)
        return DualStep(dual, change, active & self.present, GroupJacobian(across, along, normal, self.group_sums))

    def row_scales(self, norms: Array) -> Array:
        return _group_means(self.group_sums, norms)

    def rescaled(self, rows: Scale = 1.0, gain: Scale = 1.0, size: Scale = 1.0) -> "Groups":
        radius, inverse = self.radius * (rows / gain) / size, 1 / jnp.where(rows > 0, rows, 1)
        radius = jnp.minimum(radius, jnp.finfo(radius.dtype).max / 8)
        return dataclasses.replace(self, radius=radius, smoothing=self.smoothing * inverse * inverse * gain)

    def face(self, response: Array, dual: Array) -> Face:
        # A projection leaves the dual on the sphere only to within its rounding.
        margin = 1 + 32 * float(jnp.finfo(dual.dtype).eps)
        return Face(response, dual, self._is_inside(margin * self._in_radii(dual)[1]) & self.present)

    def graph(self, face: Face, offset: Array) -> tuple[Array, Array]:
        """On the sphere, the offset across n turns the dual, and that along n lengthens the response."""
        normal, on_sphere = self._normal(face), self._on_sphere(face)
        outwards = self.group_sums(normal * offset)
        turn = jnp.where(on_sphere, offset - normal * outwards, 0) / jnp.where(on_sphere, self.radius, 1)
        direction = turn + normal * jnp.sqrt(1 - self.group_sums(turn * turn))
        length, dual = self._length(face, normal) + outwards, face.dual + offset
        response = jnp.where(on_sphere, length * direction, face.response + offset)
        return jnp.where(face.active, self.smoothing * dual, response), jnp.where(
            face.active, dual, self.radius * direction
        )

    def offset_for(self, face: Face, dz: Array, du: Array) -> Array:
        normal = self._normal(face)
        turned = du + normal * self.group_sums(normal * (dz - du))
        return jnp.where(face.active, du, jnp.where(self._on_sphere(face), turned, dz))

    def linearised(self, face: Face) -> "Across":
        normal, on_sphere = self._normal(face), self._on_sphere(face)
        smoothing = jnp.where(on_sphere, ratio(self._length(face, normal), self.radius), self.smoothing)
        return Across(face.active | on_sphere, smoothing, normal, self.group_sums)

    def _in_radii(self, rows: Array) -> tuple[Array, Array]:
        """With the squared length of each group. In radii no square underflows, whatever the data's units."""
        in_radii = limited(rows * ratio(1.0, self.radius), largest_factor(rows.dtype))
        return in_radii, self.group_sums(in_radii * in_radii)

    def _is_inside(self, squared_length: Array) -> Array:
        return (squared_length < 1) & (self.radius > 0)

    def _on_sphere(self, face: Face) -> Array:
        return ~face.active & (self.radius > 0) & self.present

    def _normal(self, face: Face) -> Array:
        """Zero in an active group. Without a weight, the response tells which way a weight would pull."""
        radius = lax.stop_gradient(self.radius)
        outwards = jnp.where(radius > 0, ratio(face.dual, radius), face.response)
        outwards = jnp.where(face.active | ~self.present, 0, outwards)
        return outwards * _inverse_root(self.group_sums(outwards * outwards))

    def _length(self, face: Face, normal: Array) -> Array:
        return jnp.maximum(self.group_sums(normal * face.response), 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Across(Proximable):
    """The quadratic ‖z‖²/2ε on some `rows`, which does not see a group's `normal`."""

    rows: Array
    smoothing: Array
    normal: Array
    group_sums: GroupSums = dataclasses.field(metadata={"static": True})

    def project(self, dual: Array) -> Array:
        return jnp.where(self.rows, dual - self.normal * self.group_sums(self.normal * dual), 0)

    def dual_prox(self, rho: Array) -> Callable[[Array], Array]:
        shrinkage = 1 / (1 + rho * self.smoothing)
        return lambda point: self.project(point * shrinkage)

    def dual_step(self, multiplier: Array, response: Array, rho: Array, estimate: Array | None = None) -> DualStep:
        slope = jnp.where(self.rows, rho / (1 + rho * self.smoothing), 0)
        change = self.project(slope * (response - self.smoothing * multiplier))
        jacobian = GroupJacobian(slope, jnp.zeros_like(slope), self.normal, self.group_sums)
        return DualStep(multiplier + change, change, self.rows, jacobian)

    def row_scales(self, norms: Array) -> Array:
        return _group_means(self.group_sums, norms)

    def rescaled(self, rows: Scale = 1.0, gain: Scale = 1.0, size: Scale = 1.0) -> "Across":
        inverse = 1 / jnp.where(rows > 0, rows, 1)
        return dataclasses.replace(self, smoothing=self.smoothing * inverse * inverse * gain)

    def subspace(self) -> Subspace:
        return Subspace(self.project, self.smoothing)


def _group_means(group_sums: GroupSums, norms: Array) -> Array:
    return ratio(group_sums(norms), group_sums((norms > 0).astype(norms.dtype)))


def _inverse_root(squares: Array) -> Array:
    return jnp.where(squares > 0, 1 / jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
