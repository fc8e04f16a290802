"""Poisson's loss:  h(z) = Σ weights·z − counts·log z, for means z ≥ 0.

Its dual is u = weights − counts/z. Where nothing was counted, it is an `Interval` with u ≤ weights.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from jax_blorc.numerics.batch import ratio, total
from jax_blorc.penalties.base import Barrier, ConvexTerm, DualStep, Face, Scale
from jax_blorc.penalties.interval import Interval, quadratic
from jax_blorc.penalties.jacobian import Jacobian


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Counts(ConvexTerm):
    weights: Array
    counts: Array  # Times the weights.

    @property
    def _empty(self) -> Interval:
        return Interval(jnp.where(self.weights > 0, -jnp.inf, jnp.zeros_like(self.weights)), self.weights)

    def value(self, z: Array) -> Array:
        return total(jnp.where((z < 0) & (self.weights > 0), jnp.inf, self.weights * z - xlogy(self.counts, z)))

    def project(self, dual: Array) -> Array:
        return self._empty.project(dual)

    def dual_prox(self, rho: Array) -> Callable[[Array], Array]:
        def dual_at(point: Array) -> Array:
            curved = self.weights - _positive_root(self.weights - point, rho * self.counts)
            return jnp.where(self.counts > 0, curved, self.project(point))

        return dual_at

    def dual_step(self, multiplier: Array, response: Array, rho: Array, estimate: Array | None = None) -> DualStep:
        mean = _positive_root(response + (multiplier - self.weights) / rho, self.counts / rho)
        dual, theta = self.weights - ratio(self.counts, mean), ratio(self.counts, self.counts / rho + mean * mean)
        empty, is_curved = self._empty.dual_step(multiplier, response, rho, estimate), self.counts > 0
        return DualStep(
            jnp.where(is_curved, dual, empty.dual),
            jnp.where(is_curved, dual - multiplier, empty.change),
            empty.active & ~is_curved,
            Jacobian(jnp.where(is_curved, theta, empty.jacobian.diagonal)),
        )

    def rescaled(self, rows: Scale = 1.0, gain: Scale = 1.0, size: Scale = 1.0) -> "Counts":
        return Counts(self.weights * (rows / gain) / size, self.counts / gain / size / size)

    def barrier(self, like: Array) -> Barrier:
        return self._empty.barrier(like)._replace(counts=self.counts)

    def face(self, response: Array, dual: Array) -> Face:
        """A small mean is known better from its dual."""
        is_curved, slack = self.counts > 0, self.weights - dual
        mean = jnp.where(is_curved & (2 * slack > self.weights), ratio(self.counts, slack), response)
        return Face(mean, dual, self._empty.face(response, dual).active & ~is_curved)

    def graph(self, face: Face, offset: Array) -> tuple[Array, Array]:
        mean = jnp.where(face.active, 0, face.response + offset)
        return mean, jnp.where(face.active, face.dual + offset, self.weights - ratio(self.counts, mean))

    def offset_for(self, face: Face, dz: Array, du: Array) -> Array:
        return jnp.where(face.active, du, dz)

    def linearised(self, face: Face) -> Interval:
        return quadratic(face.active | (self.counts > 0), ratio(face.response**2, self.counts), face.dual)


def _positive_root(b: Array, c: Array) -> Array:
    """Of p² − bp = c, in the form that does not cancel."""
    root = jnp.sqrt(b * b + 4 * c)
    return jnp.where(b > 0, (b + root) / 2, ratio(2 * c, root - b))
