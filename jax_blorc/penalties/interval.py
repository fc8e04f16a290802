"""A term whose dual lies in an interval for each row:  h(z) = Σ max over lower ≤ u ≤ upper of (uz − ½εu²).

    b·|z|           −b ≤ u ≤ b
    a quantile      −τ ≤ u ≤ 1 − τ
    z ≥ 0           −∞ ≤ u ≤ 0
    Huber's loss    −δ ≤ u ≤ δ and ε = 1, which for δ = ∞ is least squares

A row is active where its dual lies strictly inside the interval. There z = εu.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import limited, ratio, total, within
from jax_blorc.penalties.base import Barrier, ConvexTerm, DualStep, Face, Scale, Subspace
from jax_blorc.penalties.jacobian import Jacobian


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Interval(ConvexTerm):
    lower: Array | None  # None stands for −upper, which spares a loop the reading of a second array.
    upper: Array
    smoothing: Scale = 0.0  # ε

    @property
    def edges(self) -> tuple[Array, Array]:
        return -self.upper if self.lower is None else self.lower, self.upper

    def value(self, z: Array) -> Array:
        best = self._best_dual(z)
        return total(jnp.where(z == 0, 0, best * (z - jnp.where(self.smoothing > 0, self.smoothing * best / 2, 0))))

    def gap(self, response: Array, dual: Array) -> Array:
        """For each signal, h(z) + h*(u) − uᵀz ≥ 0, which is zero if the two belong together."""
        # Under an infinite weight any rounding would make the gap infinite, so the dual stands in for that weight.
        best = self._best_dual(response)
        best = jnp.where(jnp.isinf(best), 2 * jnp.abs(dual) * jnp.sign(response), best)
        return total(jnp.maximum((best - dual) * (response - self.smoothing / 2 * (best + dual)), 0))

    def _best_dual(self, z: Array) -> Array:
        return self.project(jnp.where(z == 0, 0, z / self.smoothing))

    def project(self, dual: Array) -> Array:
        """This is what soft thresholding takes away."""
        return limited(dual, self.upper) if self.lower is None else within(dual, self.lower, self.upper)

    def dual_prox(self, rho: Array) -> Callable[[Array], Array]:
        shrinkage = 1 / (1 + rho * self.smoothing)
        return lambda point: self.project(point * shrinkage)

    def dual_step(self, multiplier: Array, response: Array, rho: Array, estimate: Array | None = None) -> DualStep:
        (lower, upper), slope = self.edges, rho / (1 + rho * self.smoothing)
        wanted = slope * (response - self.smoothing * multiplier)
        change = within(wanted, lower - multiplier, upper - multiplier)
        above, below = wanted >= upper - multiplier, wanted <= lower - multiplier
        dual, active = jnp.where(above, upper, jnp.where(below, lower, multiplier + change)), ~(above | below)
        distance = jnp.zeros_like(dual) if estimate is None else jnp.abs(dual - estimate)
        secant = ratio(distance, distance + jnp.abs(wanted - change))
        return DualStep(dual, change, active, Jacobian(slope * jnp.where(active, 1, secant)))

    def rescaled(self, rows: Scale = 1.0, gain: Scale = 1.0, size: Scale = 1.0) -> "Interval":
        def scaled(edge: Array) -> Array:
            return jnp.where(rows > 0, edge * (rows / gain) / size, 0)

        inverse = 1 / jnp.where(rows > 0, rows, 1)
        lower = None if self.lower is None else scaled(self.lower)
        return Interval(lower, scaled(self.upper), self.smoothing * inverse * inverse * gain)

    def barrier(self, like: Array) -> Barrier:
        return Barrier(self.lower, self.upper, self.smoothing)

    def subspace(self) -> Subspace:
        is_active = self.upper > 0
        return Subspace(lambda dual: jnp.where(is_active, dual, 0), self.smoothing)

    def face(self, response: Array, dual: Array) -> Face:
        lower, upper = self.edges
        return Face(response, dual, (lower < dual) & (dual < upper))

    def exact_dual(self, face: Face) -> Array:
        return jnp.where(face.active, self.project(face.dual), self._edge(face))

    def graph(self, face: Face, offset: Array) -> tuple[Array, Array]:
        """The paper's Theorem 1: an active row has an unknown dual, and each other row an unknown response."""
        dual = face.dual + offset
        response = jnp.where(face.active, self.smoothing * dual, face.response + offset)
        return response, jnp.where(face.active, dual, self._edge(face))

    def offset_for(self, face: Face, dz: Array, du: Array) -> Array:
        return jnp.where(face.active, du, dz)

    def linearised(self, face: Face) -> "Interval":
        """An infinite weight holds an active row, and the other rows have no say."""
        held = quadratic(face.active, self.smoothing, face.dual)
        # In the same form as this term, the solver's kernels serve both.
        return held if self.lower is None else Interval(-held.upper, held.upper, self.smoothing)

    def _edge(self, face: Face) -> Array:
        """Where both edges are zero, the response tells which of them a change of the weight would move."""
        lower, upper = self.edges
        side = jnp.where(lower < upper, (face.dual - lower) - (upper - face.dual), face.response)
        return jnp.where(side > 0, upper, jnp.where(side < 0, lower, 0))


def quadratic(rows: Array, smoothing: Scale, like: Array) -> Interval:
    """z²/2ε on these rows. For ε = 0 it holds them at zero."""
    return Interval(None, jnp.where(rows, jnp.inf, jnp.zeros_like(like)), smoothing)
