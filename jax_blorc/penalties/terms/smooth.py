"""Terms that are curved: a weighted sum of a convex function of each row."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import anywhere, largest_factor, ratio
from jax_blorc.numerics.loops import repeat_while
from jax_blorc.penalties.terms.base import Edges, Face, Linearised, Pull, Stiffness
from jax_blorc.penalties.terms.interval import Interval

MOST_PROX_STEPS = 200


class Bracket(NamedTuple):
    low: Array
    high: Array
    point: Array
    waiting: Array
    steps: Array


@dataclasses.dataclass(frozen=True)
class Smooth:
    """A `Term`, for a function that has a `slope` everywhere."""

    weights: Array
    slope: Callable[[Array], Array]

    edges = None

    def project(self, dual: Array) -> Array:
        return dual

    def pull(self, multiplier: Array, response: Array, rho: Array, estimate: Array | None = None) -> Pull:
        slope, curvature = self._derivatives(self.proximal(response + multiplier / rho, self.weights / rho, response))
        dual, stiffness = self.weights * slope, 1 / (1 / rho + 1 / (self.weights * curvature))
        return Pull(dual, dual - multiplier, jnp.zeros_like(dual, bool), Stiffness(stiffness))

    def conditions(self, face: Face, response: Array, dual: Array) -> tuple[Array, Array]:
        return self.weights * self.slope(response), jnp.zeros_like(dual)

    def linearised(self, face: Face) -> Linearised:
        return Linearised(1 / (self.weights * self._derivatives(face.response)[1]), face.free)

    def _derivatives(self, point: Array) -> tuple[Array, Array]:
        slope, curvature = jax.jvp(self.slope, (point,), (jnp.ones_like(point),))
        return slope, jnp.abs(curvature)

    def proximal(self, centre: Array, step: Array, guess: Array) -> Array:
        """The root p of p + step · slope(p) = centre, or NaN. Newton's method, with bisection where that is slow."""
        epsilon, largest = float(jnp.finfo(centre.dtype).eps), largest_factor(centre.dtype)

        def narrowed(old: Bracket) -> Bracket:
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
            return Bracket(
                low, high, jnp.where(waiting, jnp.where(trusted, newton, middle), old.point), waiting, old.steps + 1
            )

        def unfinished(state: Bracket) -> Array:
            return anywhere(state.waiting) & (state.steps < MOST_PROX_STEPS)

        # The slope rises, so a full step against it passes the root.
        beyond = centre - 2 * jnp.clip(jnp.where(step > 0, step * self.slope(centre), 0), -largest, largest)
        ends = jnp.minimum(centre, beyond), jnp.maximum(centre, beyond)
        first = Bracket(*ends, jnp.clip(guess, *ends), jnp.isfinite(beyond), jnp.int32(0))
        end = repeat_while(unfinished, narrowed, first, centre)
        return jnp.where(end.waiting, jnp.nan, end.point)


class Counts(NamedTuple):
    """A `Term`: weights · (r − counts · log r) for r ≥ 0. Where nothing was counted, it is an `Interval`."""

    weights: Array
    counts: Array

    @property
    def _empty(self) -> Interval:
        return Interval(self.weights, -jnp.inf, 1.0)

    @property
    def edges(self) -> Edges:
        return self._empty.edges._replace(counts=self.weights * self.counts)

    @property
    def _is_curved(self) -> Array:
        return (self.counts > 0) & (self.weights > 0)

    def project(self, dual: Array) -> Array:
        return self._empty.project(dual)

    def pull(self, multiplier: Array, response: Array, rho: Array, estimate: Array | None = None) -> Pull:
        # The proximal point is the positive root of p² − bp = c, in the form that does not cancel.
        b, c = response + (multiplier - self.weights) / rho, self.weights * self.counts / rho
        root = jnp.sqrt(b * b + 4 * c)
        point = jnp.where(b > 0, (b + root) / 2, ratio(2 * c, root - b))
        dual, stiffness = self.weights * (1 - ratio(self.counts, point)), rho * ratio(c, c + point * point)
        curved = Pull(dual, dual - multiplier, jnp.zeros_like(dual, bool), Stiffness(stiffness))
        empty = self._empty.pull(multiplier, response, rho, estimate)
        return jax.tree.map(lambda one, other: jnp.where(self._is_curved, one, other), curved, empty)

    def conditions(self, face: Face, response: Array, dual: Array) -> tuple[Array, Array]:
        held = self.weights * (1 - ratio(self.counts, jnp.where(face.free, 1, response)))
        return jnp.where(face.free, dual, held), jnp.where(face.free, response, 0)

    def linearised(self, face: Face) -> Linearised:
        curved = ratio(face.response**2, self.weights * self.counts)
        return Linearised(jnp.where(self._is_curved, curved, jnp.where(face.free, 0, jnp.inf)), face.free)
