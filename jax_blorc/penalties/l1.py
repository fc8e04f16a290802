"""The weighted ℓ1 norm Σ cᵢ|zᵢ|. Its dual set is the box |uᵢ| ≤ cᵢ, and smoothing makes it a Huber function."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import limited, ratio, total
from jax_blorc.penalties.base import Box, Penalty


class SignPattern(NamedTuple):
    free: Array
    side: Array  # The sign of u on the other rows, defined even where the weight is zero.

    def dual(self, penalty: Penalty, free_dual: Array) -> Array:
        return jnp.where(self.free, free_dual, jnp.where(penalty.weights < jnp.inf, penalty.weights, 0) * self.side)

    def sign(self, response: Array, resolution: Array) -> Array:
        # With dependent rows a dual can rest on its bound while its response is zero.
        return jnp.where(self.free | (jnp.abs(response) <= resolution), 0, self.side).astype(jnp.int8)

    def with_sides(self, rows: Array, sides: Array) -> "SignPattern":
        return SignPattern(self.free, jnp.where(rows, sides, self.side))

    def linearised(self, penalty: Penalty) -> Penalty:
        """An infinite weight holds a free row at zero, and the other rows have no say."""
        return penalty.with_weights(jnp.where(self.free, jnp.inf, jnp.zeros((), self.side.dtype)))


class L1(NamedTuple):
    """A `Penalty`."""

    weights: Any
    smoothing: Array

    @property
    def box(self) -> Box:
        return Box(self.weights, self.smoothing)

    def with_weights(self, weights: Array | None) -> "L1":
        return L1(weights, self.smoothing)

    def rescaled(self, factors: Array | float, smoothing_factor: Array | float = 1.0) -> "L1":
        return L1(jnp.where(factors > 0, self.weights * factors, 0), self.smoothing * smoothing_factor)

    def project(self, dual: Array) -> Array:
        """This is what soft thresholding takes away."""
        return limited(dual, self.weights)

    def is_free(self, dual: Array) -> Array:
        return jnp.abs(dual) < self.weights

    def gap(self, response: Array, dual: Array) -> Array:
        is_quadratic = jnp.abs(response) < self.smoothing * self.weights
        # Under an infinite weight any rounding would make the gap infinite, so the dual stands in for that weight.
        weights = jnp.where(self.weights < jnp.inf, self.weights, 2 * jnp.abs(dual))
        best = jnp.where(is_quadratic, ratio(response, self.smoothing), weights * jnp.sign(response))
        slack = jnp.where(response == 0, 0, (best - dual) * response) - self.smoothing / 2 * (best**2 - dual**2)
        return total(jnp.maximum(slack, 0))

    def pattern(self, response: Array, dual: Array) -> SignPattern:
        return SignPattern(self.is_free(dual), jnp.sign(jnp.where(self.weights > 0, dual, response)))
