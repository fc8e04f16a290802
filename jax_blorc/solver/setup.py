"""The work on W and A that a batch shares, and that the solve for the derivative uses again."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.systems.shifted import Factors, ShiftedSystem


class Setup(NamedTuple):
    system: ShiftedSystem
    row_norms: Array  # That were divided out of W.
    factors: Factors
    given: Regularizer  # W before that division, which rounds.

    @classmethod
    def of(cls, W: Regularizer, A: ForwardModel, like: Array) -> "Setup":
        unit_rows, row_norms = W.normalised()
        system = unit_rows.shifted_system(A, like)
        return cls(system, row_norms, system.factorise(jnp.asarray(system.first_rho(), like.dtype)), W)

    def with_own(self, arrays: dict[str, Array]) -> "Setup":
        return self._replace(system=self.system.with_own(arrays))
