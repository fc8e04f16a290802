"""For series, where each block is diagonal or has a band. The time is linear in their length."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.banded import Band, ChunkedBand, joined_bands
from jax_blorc.penalties.jacobian import Jacobian
from jax_blorc.solver.parts import Block
from jax_blorc.solver.systems.base import NewtonFactors, NewtonSystem

# Beyond these, Θ·eps² comes near 1. Fitted on the survey.
LARGEST_THETA, SOFTER_WITH_GAPS = {"float64": 1e27, "float32": 1e13}, 1e-2
NULL_PIVOT = {"float64": 1e-18, "float32": 1e-13}  # Fitted on the survey.


class BandedSystem(NewtonSystem):
    band: ClassVar[type[Band]] = ChunkedBand

    @property
    def largest_theta(self) -> float:
        return LARGEST_THETA[self.dtype] * (1 if self.dtype == "float64" or self.K.is_denoising else SOFTER_WITH_GAPS)

    @property
    def null_pivot(self) -> float:
        return NULL_PIVOT[self.dtype]

    def factors_of(self, diagonal: Array, others: list[tuple[int, Block, Jacobian]]) -> NewtonFactors:
        theta = jnp.hstack([block.K.along_band(jacobian.diagonal) for _, block, jacobian in others])
        band = self.band.of(joined_bands([block.K.band() for _, block, _ in others]), diagonal, theta)
        return NewtonFactors(band.solve, diagonal, lambda: 1 / band.inverse_pivots())
