"""What goes into a solve and what comes out."""

import dataclasses
import enum
import math
import numbers
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

TRACED = "tol", "smoothing", "probe", "settle", "progress"
STATIC = "max_iter", "differentiation", "warn", "method", "accuracy"


class ConvergenceWarning(RuntimeWarning):
    """A solve, or the solve behind its derivative, stopped short of its tolerance."""


class Status(enum.IntEnum):
    """The values of `Solution.status`."""

    CONVERGED = 0
    MAX_ITER = 1  # Stopped short. If `iterations` is below `Options.max_iter`, raising that will not help.
    INVALID_INPUT = 2  # A NaN, an infinity, or a number out of its range. x is NaN for this signal.


def status_of(converged: Array) -> Array:
    return jnp.where(converged, jnp.int32(Status.CONVERGED), jnp.int32(Status.MAX_ITER))


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Options:
    """Solver settings. `tol`, `smoothing` and `settle` are traced, so changing them does not recompile.

    Attributes:
        tol: The optimality residual at which a signal stops, relative to the size of the correction
            x − y. None means 1e-8, which float32 reaches with residuals of twice its precision. A large float32 problem
            that is not differentiated stops at 1e-5. Rounding error is always allowed for. A large problem with bounds,
            groups or a data term stops at 1e-6 in place of 1e-8.
        max_iter: The most iterations that one signal gets, in the solve and again in its derivative.
            With 40 or less, it gets exactly that many of plain ADMM.
        smoothing: ε ≥ 0. Replaces |wᵢᵀx| by a Huber function, which is quadratic up to ε‖wᵢ‖² times the row's weight.
        differentiation: "reverse" for a custom VJP; "forward" also allows `jax.jvp` and higher derivatives.
        warn: Whether to warn of unconverged solves. False keeps the program free of host callbacks.
        probe: Has no effect on the result. In reverse mode, the gradient with respect to it is the
            number of backward solves that did not converge, which tells of them without a callback.
        settle: A looser test for large images, or None. ADMM also stops, and counts as converged, once as many
            iterations again would at the present pace move x by less than this fraction of its standard deviation,
            both within A's `field_of_view`.
        method: "auto" adds direct methods to ADMM where they pay. "admm" uses none, which is faster for many long
            filters under `smoothing`, but may not converge for an ill-conditioned W without it. "portable" runs
            on any device what "auto" runs on a GPU or TPU, and "portable admm" does so for "admm".
        accuracy, progress: None, or those of `Options.training`.
    """

    tol: float | Array | None = None
    max_iter: int = 10_000
    smoothing: float | Array = 0.0
    differentiation: Literal["reverse", "forward"] = "reverse"
    warn: bool = True
    probe: float | Array = 0.0
    settle: float | Array | None = None
    method: Literal["auto", "portable", "admm", "portable admm"] = "auto"
    accuracy: float | None = None
    progress: float | Array | None = None

    @classmethod
    def training(cls, accuracy: float = 1.0, progress: float | Array | None = None, **others: Any) -> "Options":
        """Cheap solves whose gradients are good for learning. They never warn, and need not count as converged.

        The penalty is smoothed, and the iterations are limited, by amounts that follow from the problem and not from
        its units. The gradient is that of the smoothed problem's minimiser, with the smoothing held fixed.

        Args:
            accuracy: A Python number. Twice as much gives a quarter of the smoothing, and about twice the iterations.
            progress: The fraction of training done, from 0 to 1, which may be traced. `fit` supplies it. The smoothing
                for a dense W then falls from 50 times the usual to a tenth, which finds a better W.
            others: Any other fields. A `smoothing` or a `tol` replaces the chosen one, and `max_iter` is a limit.
        """
        return dataclasses.replace(cls(accuracy=accuracy, progress=progress, warn=False), **others)

    def __post_init__(self) -> None:
        for name in ("tol", "settle"):
            if getattr(self, name) is not None:
                _check_scalar(name, getattr(self, name), zero_allowed=False)
        _check_scalar("smoothing", self.smoothing, zero_allowed=True)
        if self.progress is not None:
            _check_scalar("progress", self.progress, zero_allowed=True)
            if not isinstance(self.progress, jax.core.Tracer) and float(self.progress) > 1:
                raise ValueError(f"progress is a fraction from 0 to 1, but is {self.progress}. Give step / steps.")
        if isinstance(self.max_iter, bool) or not isinstance(self.max_iter, numbers.Integral) or self.max_iter < 1:
            raise ValueError(f"max_iter must be a Python integer of at least 1, but is {self.max_iter!r}.")
        if self.differentiation not in ("reverse", "forward"):
            raise ValueError(f'differentiation must be "reverse" or "forward", but is {self.differentiation!r}.')
        if self.method not in ("auto", "portable", "admm", "portable admm"):
            raise ValueError(f'method must be "auto", "portable", "admm" or "portable admm", but is {self.method!r}.')
        is_number = isinstance(self.accuracy, numbers.Real) and not isinstance(self.accuracy, bool)
        if self.accuracy is not None and not (is_number and 0 < self.accuracy < math.inf):
            raise ValueError(
                f"accuracy must be a finite Python number > 0, and no JAX array, but is {self.accuracy!r}."
            )
        if not isinstance(self.warn, bool):
            raise ValueError(f"warn must be True or False, but is {self.warn!r}.")

    @property
    def is_portable(self) -> bool:
        return self.method.startswith("portable")

    @property
    def is_admm_alone(self) -> bool:
        return self.method.endswith("admm")

    def made_portable(self) -> "Options":
        return dataclasses.replace(self, method="portable admm" if self.is_admm_alone else "portable")

    def made_admm_alone(self) -> "Options":
        return dataclasses.replace(self, method="portable admm" if self.is_portable else "admm")

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return tuple(getattr(self, name) for name in TRACED), tuple(getattr(self, name) for name in STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> "Options":
        # JAX rebuilds pytrees round placeholders and gradients, which must skip the checks.
        options = object.__new__(cls)
        options.__dict__.update(zip(TRACED + STATIC, (*leaves, *static), strict=True))
        return options


def _check_scalar(name: str, value: Any, *, zero_allowed: bool) -> None:
    if isinstance(value, jax.core.Tracer) and value.ndim == 0:
        return
    real = (
        isinstance(value, numbers.Real | np.ndarray | Array) and getattr(value, "ndim", 0) == 0 and jnp.isrealobj(value)
    )
    if not (real and math.isfinite(value) and (float(value) >= 0 if zero_allowed else float(value) > 0)):
        raise ValueError(f"{name} must be a finite number {'≥' if zero_allowed else '>'} 0, but is {value!r}.")


class WarmStart(NamedTuple):
    """The part of a `Solution` from which a solve can start."""

    x: Array
    dual: Array


def out_of_reach(dtype: Any) -> float | complex:
    """As the x of a `WarmStart`, this makes a signal start cold. Each part of a complex one is judged on its own."""
    largest = float(jnp.finfo(dtype).max)
    return complex(largest, largest) if jnp.issubdtype(dtype, jnp.complexfloating) else largest


class Solution(NamedTuple):
    """The result of `solve`. Every field has the batch axes of y; only `x` carries derivatives.

    Attributes:
        x: The minimiser.
        dual: u, shaped like Wx, with |u| ≤ weights and Aᵀ(Ax − y) + Wᵀu = 0. In a group, ‖u / weights‖ ≤ 1. A data
            term and bounds put their own forces into that sum.
        sign: The sign of Wx as int8; 0 marks the paper's rows W₀. For a complex x, `dual` and `sign` are complex,
            and hold those of each part.
        iterations: The steps taken: ADMM iterations, Newton steps, pivots, or blocks of cheaper steps.
        converged: Whether the method met `Options.tol`, and a separate test of the optimality conditions agrees.
        status: A `Status` value.
        error: √(2 · duality gap). In denoising this bounds ‖x − x*‖₂, converged or not, and is usually
            far above it. With a forward model, bounds, groups, a term or a data term, it measures
            the same two violations but bounds nothing.
    """

    x: Array
    dual: Array
    sign: Array
    iterations: Array
    converged: Array
    status: Array
    error: Array
