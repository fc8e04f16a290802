"""The standard problem, which is the only one that the methods know:

    minimise over d:  ½ dᵀQd − gᵀd + h(a + Kd)

K stacks the rows of all terms, each of about unit norm, and h is the sum of those terms. `scaling/standardising.py`
brings an `Objective` to this form with x = x₀ + d, so that rounding scales with the correction d and not with an offset
in the data. The derivative's linear system has the same form, with a quadratic h.

In the code, d is `correction`, g is `linear`, a is `offset`, h is `penalty`, a + Kd is `response`, and the
multiplier u is `dual`. d is optimal when Qd − g + Kᵀu = 0 for a subgradient u of h at the response.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.arrays import opaque
from jax_blorc.numerics.batch import for_signals, highest, within
from jax_blorc.penalties.base import Proximable
from jax_blorc.penalties.interval import Interval
from jax_blorc.solver.residuals import Compensated
from jax_blorc.solver.stack import Stack
from jax_blorc.solver.systems.shifted import Factors, ShiftedSystem

# The forces must balance to this many `tol` of the penalty's, unless that is below `WEAKEST` `tol` of the data's.
PENALTY_LEEWAY, WEAKEST = 10.0, 1e-5  # Fitted on the survey.
MOST_STRICTNESS = 1e3  # Fitted on the survey.
FAR = 1e30


class Plan(NamedTuple):
    """How a problem is solved. `choice.py` makes it."""

    methods: tuple[Any, ...]  # Each `Method` takes over the signals that the one before has left unconverged.
    follows: Any = None  # The method that has run before these.
    shifted_system: Any = None  # The `LinearSystem` of ADMM,
    newton_system: Any = None  # and that of the interior-point method and of Newton's.
    start: Any = None  # A `Start` for ADMM.
    admm_share: float = math.inf  # Finishing one signal costs as much as this many of its ADMM iterations.
    finished_together: int = 1  # Signals.
    is_l1: bool = True  # Whether the problem is least squares with ‖Wx‖₁ alone.
    has_independent_rows: bool = False  # Whether W is one filter on a series.
    is_direct: bool = False  # Whether a factorisation makes a fine tolerance cost little more.
    is_widened: bool = False  # Whether float32 is solved in float64.
    is_compensated: bool = False  # Whether float32 gets its residuals to twice the precision.
    signals_at_once: float = math.inf

    @property
    def is_large_composite(self) -> bool:
        """Then each further digit costs more than all before it."""
        return not (self.is_l1 or self.is_direct)


class Candidate(NamedTuple):
    """A batch of solutions, converged or not."""

    correction: Array
    dual: Array
    response: Array  # A method may know it better than d's rounding would give it.
    iterations: Array
    converged: Array


class Warm(NamedTuple):
    """Where to start. A signal that is not `usable` starts cold."""

    correction: Array
    dual: Array
    usable: Array


@dataclasses.dataclass(frozen=True)
class Problem:
    plan: Plan
    K: Stack
    shared_system: ShiftedSystem | None
    first_factors: Factors | None  # Of that system, at its first ρ.
    max_iter: int
    settle: Array | None  # See `Options`.

    # The other arrays have an entry for each signal.
    linear: Array
    offset: Array
    penalty: Proximable
    tol: Array
    linear_norm: Array
    offset_norm: Array  # How far a lies from where h is least.
    offset_rounding: Array  # The norm of the rounding error in a.
    origin: Array | float = 0.0  # x₀
    own_rho: Array | None = None  # For the penalties, in place of the shared one.

    is_linear: bool = False  # Whether this is the derivative's system.
    has_offset: bool = True  # False promises that a is zero,
    has_linear: bool = True  # and that g is.
    penalty_decides: bool = False  # Whether A may leave parts of x to the penalty, however weak that is.
    # For the derivative: the largest 1/σ of a singular value of W₀ that is real. Far smaller ones count as zero.
    most_amplification: Array | float = math.inf
    enough: Array | None = None  # A residual that passes, whatever `tol` says.
    compensated: Compensated | None = None

    @property
    def system(self) -> ShiftedSystem:
        assert self.shared_system is not None
        return dataclasses.replace(self.shared_system, K=self.K)

    @property
    def factors(self) -> Factors:
        assert self.first_factors is not None
        return self.first_factors

    @property
    def interval(self) -> Interval:
        """For code that runs only if the penalty is one."""
        assert isinstance(self.penalty, Interval)
        return self.penalty

    @property
    def has_interval(self) -> bool:
        return isinstance(self.penalty, Interval)

    @property
    def has_force(self) -> Array:
        """For each signal. Without one, d = 0 is the solution, and no other start could get near enough to it."""
        return self.linear_norm + self.offset_norm > 0

    @property
    def precise(self) -> Compensated:
        """For code that runs only if the problem is `compensated`."""
        assert self.compensated is not None
        return self.compensated

    @property
    def machine_epsilon(self) -> float:
        return float(jnp.finfo(self.linear.dtype).eps)

    @property
    def response_epsilon(self) -> float:
        """The relative rounding error of a response."""
        return self.machine_epsilon if self.compensated is None else self.compensated.K_epsilon

    def for_each_signal(self, value: Any, dtype: Any = None) -> Array:
        return jnp.full_like(self.tol, value, dtype)

    def response_at(self, correction: Array) -> Array:
        return self.offset + self.K.apply(correction) if self.has_offset else self.K.apply(correction)

    def candidate(self, correction: Array, dual: Array, iterations: Array, converged: Array) -> Candidate:
        return Candidate(correction, dual, self.response_at(correction), iterations, converged)

    def cold(self) -> Warm:
        return Warm(jnp.zeros_like(self.linear), jnp.zeros_like(self.offset), self.for_each_signal(False, bool))

    def allowed_residual(self, dual_norm: Array) -> Array:
        """`tol` is relative to the correction, which ‖u‖ tracks when the penalty is weak, and ‖a‖ when it is strong."""
        allowed = self.tol * (self.linear_norm + jnp.minimum(dual_norm, self.offset_norm))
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
        if self.is_linear:
            return self
        # The largest dual that a term allows. A constraint allows any.
        far = self.penalty.project(jnp.full_like(self.offset, FAR))
        strength = highest(jnp.where(far < FAR, far, 0))
        return dataclasses.replace(self, tol=self.tol / jnp.clip(strength, 1, MOST_STRICTNESS))

    def dual_on_face(self, dual: Array, at_edge: Array) -> Array:
        """Exactly on an edge of its interval or strictly within it, whatever its rounding: the face is read so."""
        (lower, upper), inwards = self.interval.edges, 1 - 4 * self.machine_epsilon
        edge = jnp.where(upper - dual < dual - lower, upper, lower)
        return jnp.where(at_edge, edge, within(dual, inwards * lower, inwards * upper))

    def for_signals(self, indices: Array) -> "Problem":
        """For a part of the batch."""
        names = (
            "linear",
            "offset",
            "penalty",
            "tol",
            "linear_norm",
            "offset_norm",
            "offset_rounding",
            "origin",
            "own_rho",
            "most_amplification",
        )
        return dataclasses.replace(
            self,
            K=self.K.for_signals(indices),
            compensated=self.compensated and self.compensated.for_signals(indices),
            **{name: for_signals(getattr(self, name), indices) for name in names},
        )
