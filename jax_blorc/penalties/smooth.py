"""A data term without kinks:  h(z) = Σ weights·loss(z, y). Its dual is its slope, and its prox a root for each row."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import anywhere, largest_factor, ratio, total
from jax_blorc.numerics.loops import repeat_while
from jax_blorc.penalties.base import Barrier, ConvexTerm, DualStep, Face, Scale
from jax_blorc.penalties.interval import Interval, quadratic
from jax_blorc.penalties.jacobian import Jacobian

MOST_PROX_STEPS = 200


class RootBracket(NamedTuple):
    low: Array
    high: Array
    point: Array
    waiting: Array
    steps: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Smooth(ConvexTerm):
    weights: Array
    datafit: Any  # It has the `loss`.
    y: Array
    unit: Scale = 1.0  # Of z, in those of the loss.

    def value(self, z: Array) -> Array:
        return total(self.weights / self.unit * self.datafit.loss(self.unit * z, self.y))

    def slope(self, z: Array) -> Array:
        """Without the weights."""
        return self.datafit.loss_slope(self.unit * z, self.y)

    def prox(self, z: Array, step: Array) -> Array:
        return self._root(z, step * self.weights, guess=z)

    def dual_prox(self, rho: Array) -> Callable[[Array], Array]:
        return lambda point: self._weighted(self.slope(self.prox(point / rho, 1 / rho)))

    def dual_step(self, multiplier: Array, response: Array, rho: Array, estimate: Array | None = None) -> DualStep:
        point = self._root(response + multiplier / rho, self.weights / rho, guess=response)
        dual, curvature = map(self._weighted, self._derivatives(point))
        return DualStep(dual, dual - multiplier, jnp.zeros_like(dual, bool), Jacobian(1 / (1 / rho + 1 / curvature)))

    def rescaled(self, rows: Scale = 1.0, gain: Scale = 1.0, size: Scale = 1.0) -> "Smooth":
        return dataclasses.replace(self, weights=self.weights * (rows / gain) / size, unit=self.unit * rows * size)

    def barrier(self, like: Array) -> Barrier:
        return Barrier(None, jnp.zeros_like(like), 0.0, is_smooth=jnp.ones_like(like, bool))

    def face(self, response: Array, dual: Array) -> Face:
        return Face(response, dual, jnp.zeros_like(dual, bool))

    def graph(self, face: Face, offset: Array) -> tuple[Array, Array]:
        return face.response + offset, self.weights * self.slope(face.response + offset)

    def offset_for(self, face: Face, dz: Array, du: Array) -> Array:
        return dz

    def linearised(self, face: Face) -> Interval:
        curvature = self._weighted(self._derivatives(face.response)[1])
        smoothing = jnp.minimum(ratio(1.0, curvature), largest_factor(curvature.dtype))
        return quadratic(curvature > 0, smoothing, face.dual)

    def _weighted(self, values: Array) -> Array:
        return jnp.where(self.weights > 0, self.weights * values, 0)

    def _derivatives(self, point: Array) -> tuple[Array, Array]:
        slope, curvature = jax.jvp(self.slope, (point,), (jnp.ones_like(point),))
        return slope, jnp.abs(curvature)

    def _root(self, centre: Array, step: Array, guess: Array) -> Array:
        """Of p + step·slope(p) = centre, or NaN. Newton's method, with bisection where that is slow."""
        epsilon, largest = float(jnp.finfo(centre.dtype).eps), largest_factor(centre.dtype)

        def narrowed(old: RootBracket) -> RootBracket:
            slope, curvature = self._derivatives(old.point)
            excess = old.point - centre + jnp.where(step > 0, step * slope, 0)
            low, high = jnp.where(excess < 0, old.point, old.low), jnp.where(excess < 0, old.high, old.point)
            newton = old.point - excess / (1 + step * curvature)
            rounding = 4 * epsilon * (jnp.abs(old.point) + jnp.abs(centre) / (1 + step * curvature))
            close = (jnp.abs(newton - old.point) <= rounding) | (high - low <= rounding)
            # The middle on a scale that is logarithmic for large numbers.
            middle = jnp.clip(jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2), low, high)
            trusted = (low < newton) & (newton < high) & (old.steps % 8 < 7)
            waiting = old.waiting & ~close & (excess != 0)
            point = jnp.where(waiting, jnp.where(trusted, newton, middle), old.point)
            return RootBracket(low, high, point, waiting, old.steps + 1)

        def unfinished(state: RootBracket) -> Array:
            return anywhere(state.waiting) & (state.steps < MOST_PROX_STEPS)

        # The slope rises, so a full step against it passes the root.
        beyond = centre - 2 * jnp.clip(jnp.where(step > 0, step * self.slope(centre), 0), -largest, largest)
        ends = jnp.minimum(centre, beyond), jnp.maximum(centre, beyond)
        first = RootBracket(*ends, jnp.clip(guess, *ends), jnp.isfinite(beyond), jnp.int32(0))
        end = repeat_while(unfinished, narrowed, first, centre)
        return jnp.where(end.waiting, jnp.nan, end.point)
