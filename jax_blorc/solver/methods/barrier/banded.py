"""Q + WᵀΘW for a banded W on series, in time that is linear in their length."""

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.banded import Band, ChunkedBand
from jax_blorc.solver.methods.barrier.system import FLOAT64, WeightedSystem
from jax_blorc.solver.problem import Problem

SOFTER_WITH_GAPS = 1e-2  # On float32's limit of Θ. Fitted on the survey.


class BandedSystem(WeightedSystem):
    """For a problem whose system is `banded`."""

    band: type[Band] = ChunkedBand

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.filters = problem.W.band()
        self.diagonal = problem.system.apply_Q(jnp.ones_like(problem.linear))
        self.is_redundant = len(self.filters) > 1
        if problem.compensated is not None and not problem.is_denoising:
            self.limits = self.limits.softer(SOFTER_WITH_GAPS)

    def factors_of(self, diagonal: Array, stiffness: Array) -> Band:
        return self.band.of(self.filters, diagonal, self.problem.W.along_band(stiffness))

    def pins(self, free: Array) -> Array:
        band = self.factors_of(jnp.maximum(self.diagonal, FLOAT64.least_diagonal), free.astype(self.diagonal.dtype))
        return (band.inverse_pivots() > 1 / self.limits.null_pivot).astype(self.diagonal.dtype)
