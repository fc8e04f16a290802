"""The one problem that the solver knows.

    minimise over d:  ½ dᵀQd − gᵀd + Σᵢ cᵢ |(a + Wd)ᵢ|

W has unit rows. A reconstruction takes this form with x = x₀ + d, so that rounding scales with the
correction d and not with an offset in the data. The system behind the derivative takes it with c = ∞ on
the free rows and 0 on the others.

In the code, d is `correction`, g is `linear`, a is `offset`, c is `bound`, and the multiplier u is `dual`.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import each, norm, ratio, total
from jax_blorc.operators.regularizers.base import Regularizer
from jax_blorc.operators.systems.shifted import ShiftedSystem

ROUNDING_ALLOWED = 3e-7  # Relative to the correction. A result that rounding moves by more has not converged.
LEAST_SIZE = 1e-2  # Of the likely size of the correction, which is 1.


@dataclasses.dataclass(frozen=True)
class Problem:
    system: ShiftedSystem  # W and Q.
    linear: Array
    offset: Array
    bound: Array
    smoothing: Array  # ε: the dual cost gains ½ε‖u‖²
    noise: Array  # Per signal, the norm of the rounding error in a.
    tol: Array  # Per signal.
    linear_norm: Array
    offset_norm: Array
    has_offset: bool = True  # False promises that a is zero.
    leverage: Array | float = math.inf  # For the derivative: singular values of W₀ far below 1 over this count as zero.
    origin: Array | float = 0.0  # x₀
    settle: Array | None = None  # See `Options`.
    may_finish: bool = True  # Whether Newton's method may take over from ADMM.

    @property
    def W(self) -> Regularizer:
        return self.system.W

    @property
    def is_denoising(self) -> bool:
        """Whether Q is the identity."""
        return self.system.A.isometric

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.linear.dtype).eps)

    def allowance(self, dual_norm: Array, signal: Array | slice = slice(None)) -> Array:
        """The residual that `tol` allows, given ‖u‖."""
        # ‖u‖ tracks the correction when the penalty is weak, and ‖a‖ when it is strong.
        return self.tol[signal] * (self.linear_norm[signal] + jnp.minimum(dual_norm, self.offset_norm[signal]))

    # For `Options.settle`.

    def rms_in_view(self, values: Array) -> Array:
        return jnp.sqrt(self._mean_in_view(values**2))

    def deviation(self, correction: Array) -> Array:
        """The standard deviation of x."""
        x = self.origin + correction
        return self.rms_in_view(x - each(self._mean_in_view(x), x))

    def _mean_in_view(self, values: Array) -> Array:
        in_view = jnp.broadcast_to(self.system.A.field_of_view(self.W.shape), values.shape).astype(values.dtype)
        return ratio(total(in_view * values), total(in_view))

    # For the methods of a `banded` system, which measure the error by the length of a Newton step.

    @property
    def diagonal(self) -> Array:
        """That of Q."""
        return self.system.apply_Q(jnp.ones_like(self.linear))

    def seen_norm(self, correction: Array) -> Array:
        """The norm of what A sees. The rest need not be unique."""
        return jnp.sqrt(total(self.diagonal * correction**2))

    def step_allowance(self, correction: Array, dual: Array) -> Array:
        """The step that `tol` allows, and the rounding in Wᵀu, up to a limit."""
        size = self.linear_norm + self.seen_norm(correction)
        if not self.is_denoising:  # A flat signal with gaps is corrected only where A does not see it.
            size = jnp.maximum(size, LEAST_SIZE)
        return self.tol * size + jnp.minimum(self.eps * norm(dual), ROUNDING_ALLOWED * size) + self.noise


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
