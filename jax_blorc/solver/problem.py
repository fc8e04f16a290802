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

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import opaque
from jax_blorc.numerics.batch import highest, limited
from jax_blorc.numerics.hints import stored
from jax_blorc.operators.forward.base import ForwardModel
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.systems.shifted import Factors, Rows, ShiftedSystem
from jax_blorc.penalties.base import Box, Penalty
from jax_blorc.solver.compensated import Compensated

# The forces must balance to this many `tol` of the penalty's, unless that is below `WEAKEST` `tol` of the data's.
PENALTY_LEEWAY, WEAKEST = 10.0, 1e-5  # Fitted on the survey.
MOST_STRICTNESS = 1e3  # Fitted on the survey.
FOR_EACH_SIGNAL = (
    "linear",
    "offset",
    "tol",
    "linear_norm",
    "offset_norm",
    "offset_rounding",
    "origin",
    "most_amplification",
)


class Setup(NamedTuple):
    """The work that a batch shares, and that the solve for the derivative uses again."""

    system: ShiftedSystem
    row_norms: Array  # That were divided out of W.
    factors: Factors
    given: Regularizer  # W before that division, which rounds.
    penalty: Penalty  # Without its weights.
    basis: Any = None  # The `Basis` whose variables these are, if any.

    @classmethod
    def of(cls, W: Regularizer, A: ForwardModel, penalty: Penalty, portable: bool = False) -> "Setup":
        like = jnp.zeros_like(penalty.smoothing, shape=())
        unit_rows, row_norms = stored(W.normalised())
        system = unit_rows.shifted_system(A, like)
        system = system.made_portable() if portable else system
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
    has_linear: bool = True  # False promises that g is zero.
    penalty_decides: bool = False  # Whether A may leave parts of x to the penalty, however weak that is.
    enough: Array | None = None  # A residual that passes, whatever `tol` says.
    compensated: Compensated | None = None  # If float32 is to get its residuals to twice the precision.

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
    def precise(self) -> Compensated:
        """For code that runs only if the problem is `compensated`."""
        assert self.compensated is not None
        return self.compensated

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

    @property
    def response_epsilon(self) -> float:
        """The relative rounding error of a response."""
        return self.machine_epsilon if self.compensated is None else self.compensated.W_epsilon

    def for_each_signal(self, value: Any, dtype: Any = None) -> Array:
        return jnp.full_like(self.tol, value, dtype)

    def allowed_residual(self, dual_norm: Array) -> Array:
        allowed = allowed_residual(self.tol, self.linear_norm, self.offset_norm, dual_norm)
        return allowed if self.enough is None else jnp.maximum(allowed, self.enough)

    def beside_penalty(self, allowed: Array, dual_norm: Array, epsilon: float) -> Array:
        """An `allowed` imbalance of forces, cut down until it is small beside the penalty's own force too."""
        if not self.penalty_decides:
            return allowed
        least = jnp.maximum(WEAKEST * self.tol, 16 * epsilon) * self.linear_norm
        return jnp.minimum(allowed, jnp.maximum(PENALTY_LEEWAY * self.tol * dual_norm, least))

    def with_tol(self, tol: Array | float) -> "Problem":
        return dataclasses.replace(self, tol=opaque(self.for_each_signal(0) + jnp.asarray(tol, self.tol.dtype)))

    def stricter_if_strong(self) -> "Problem":
        """Nearly dependent rows turn a residual into an error that is larger by their weight."""
        strength = highest(jnp.where(self.penalty.weights < jnp.inf, self.penalty.weights, 0))
        return dataclasses.replace(self, tol=self.tol / jnp.clip(strength, 1, MOST_STRICTNESS))

    def dual_in_box(self, dual: Array, at_edge: Array) -> Array:
        """Exactly on the edge of the box or strictly within it, whatever its rounding, since the pattern is read so."""
        half_widths = self.box.half_widths
        return jnp.where(
            at_edge, jnp.sign(dual) * half_widths, limited(dual, (1 - 4 * self.machine_epsilon) * half_widths)
        )

    def for_signals(self, indices: Array) -> "Problem":
        """For a part of the batch."""

        def chosen(tree: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf[indices] if jnp.ndim(leaf) else leaf, tree)

        return dataclasses.replace(
            self,
            system=self.system.with_own(chosen(self.system.A.own_arrays())),
            penalty=self.penalty.with_weights(chosen(self.penalty.weights)),
            compensated=self.compensated and self.compensated.for_signals(indices),
            **{name: chosen(getattr(self, name)) for name in FOR_EACH_SIGNAL},
        )


def allowed_residual(tol: Array, linear_norm: Array, offset_norm: Array, dual_norm: Array) -> Array:
    """`tol` is relative to the correction, which ‖u‖ tracks when the penalty is weak, and ‖a‖ when it is strong."""
    return tol * (linear_norm + jnp.minimum(dual_norm, offset_norm))


class Root(NamedTuple):
    """The unknowns of the optimality conditions, or their residuals."""

    x: Array
    dual: Array  # Only its free rows count.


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
    response: Array | None = None  # a + Wd − εu, if the method knows it better than d's rounding would give it.

    @classmethod
    def unsolved(cls, problem: Problem, correction: Array) -> "Candidate":
        never = problem.for_each_signal(False, bool)
        dual, none = jnp.zeros_like(problem.penalty.weights), problem.for_each_signal(0, jnp.int32)
        return cls(correction, dual, none, never)
