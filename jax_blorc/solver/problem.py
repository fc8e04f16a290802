"""The one problem that the methods know.

    minimise over d:  ½ dᵀQd − gᵀd + h(a + Wd)

W has unit rows. A reconstruction takes this form with x = x₀ + d, so that rounding scales with the correction d and
not with an offset in the data. The system behind the derivative takes it with a `linearised` penalty.

In the code, d is `correction`, g is `linear`, a is `offset`, h is `penalty`, a + Wd is `response`, and the
multiplier u is `dual`.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import opaque
from jax_blorc.numerics.hints import stored
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.systems.shifted import Factors, Rows, ShiftedSystem
from jax_blorc.penalties.base import Box, Penalty


class Setup(NamedTuple):
    """The work that a batch shares, and that the solve for the derivative uses again."""

    system: ShiftedSystem
    row_norms: Array  # That were divided out of W.
    factors: Factors
    given: Regularizer  # W before that division, which rounds.
    penalty: Penalty  # Without its weights.

    @classmethod
    def of(cls, W: Regularizer, A: ForwardModel, penalty: Penalty) -> "Setup":
        like = jnp.zeros_like(penalty.smoothing)
        unit_rows, row_norms = stored(W.normalised())
        system = unit_rows.shifted_system(A, like)
        factors = system.factorise(opaque(jnp.asarray(system.first_rho(), like.dtype)))
        return cls(system, row_norms, factors, W, penalty.with_weights(None))

    def with_own(self, arrays: dict[str, Array]) -> "Setup":
        return self._replace(system=self.system.with_own(arrays))


@dataclasses.dataclass(frozen=True)
class Problem:
    system: ShiftedSystem  # W and Q.
    factors: Factors  # Of the system, at its first ρ.
    linear: Array
    offset: Array
    penalty: Penalty
    max_iter: int
    settle: Array | None  # See `Options`.

    # For each signal.
    tol: Array
    linear_norm: Array
    offset_norm: Array
    offset_rounding: Array  # The norm of the rounding error in a.

    origin: Array | float = 0.0  # x₀
    has_offset: bool = True  # False promises that a is zero.
    # For the derivative: the largest 1/σ of a singular value of W₀ that is real. Far smaller ones count as zero.
    most_amplification: Array | float = math.inf

    @property
    def W(self) -> Rows:
        return self.system.W

    @property
    def box(self) -> Box:
        """For a method that is chosen only if the penalty has one."""
        if (box := self.penalty.box) is None:
            raise TypeError(f"This method needs a penalty whose dual set is a box, not {type(self.penalty).__name__}.")
        return box

    @property
    def is_denoising(self) -> bool:
        """Whether Q is the identity."""
        return self.system.A.isometric

    @property
    def unknowns(self) -> int:
        return math.prod(self.W.shape)

    @property
    def machine_epsilon(self) -> float:
        return float(jnp.finfo(self.linear.dtype).eps)

    def for_each_signal(self, value: Any, dtype: Any = None) -> Array:
        return jnp.full_like(self.tol, value, dtype)

    def allowed_residual(self, dual_norm: Array) -> Array:
        return allowed_residual(self.tol, self.linear_norm, self.offset_norm, dual_norm)


def allowed_residual(tol: Array, linear_norm: Array, offset_norm: Array, dual_norm: Array) -> Array:
    """`tol` is relative to the correction, which ‖u‖ tracks when the penalty is weak, and ‖a‖ when it is strong."""
    return tol * (linear_norm + jnp.minimum(dual_norm, offset_norm))


class Warm(NamedTuple):
    """Where to start. A signal that is not `usable` starts cold."""

    correction: Array
    dual: Array
    usable: Array


class Candidate(NamedTuple):
    """A batch of solutions, converged or not."""

    correction: Array
    dual: Array
    iterations: Array
    converged: Array

    @classmethod
    def unsolved(cls, problem: Problem, correction: Array) -> "Candidate":
        never = problem.for_each_signal(False, bool)
        return cls(correction, jnp.zeros_like(problem.penalty.weights), problem.for_each_signal(0, jnp.int32), never)
