"""A `Penalty` as the certificate sees the terms of every problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.penalties.base import Penalty
from jax_blorc.penalties.terms.base import Pull, Stiffness


class AsTerm(NamedTuple):
    penalty: Penalty

    def pull(self, multiplier: Array, response: Array, rho: Array) -> Pull:
        slope = rho / (1 + rho * self.penalty.smoothing)
        dual = self.penalty.project(multiplier + slope * (response - self.penalty.smoothing * multiplier))
        free = self.penalty.is_free(dual)
        return Pull(dual, dual - multiplier, free, Stiffness(jnp.where(free, slope, 0)))
