"""A convex function h, which the solver knows by its proximal map

    prox(z, σ) = argmin over v of  h(v) + ‖v − z‖² / 2σ

A `Penalty` has no more than that and its value. The solver's methods work on a batch, and with the dual u, a
subgradient of h. What they ask for is listed in `Proximable` and `ConvexTerm`. `from_prox.py` derives all of it from
`prox`. The other modules here write it out for the library's own terms, which is faster and rounds less.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jax_blorc.penalties.jacobian import Jacobian

Scale = Array | float  # Broadcast against a batch of rows.


class Penalty(abc.ABC):
    """The base of a convex function of one signal's z = Wx. Subclass it as a pytree, and use it in a `Term`.

    Its float leaves get gradients. The derivative of the minimiser is built from that of `prox`.

    Attributes:
        any_precision: Whether a CPU may solve a float32 problem in float64, and so call both methods in it.
    """

    any_precision: ClassVar[bool] = True

    @abc.abstractmethod
    def value(self, z: Array) -> Array:
        """A number. It may be infinite, which makes the penalty a constraint."""

    @abc.abstractmethod
    def prox(self, z: Array, step: Array) -> Array:
        """The v that minimises value(v) + ‖v − z‖² / (2·step), for a scalar step > 0."""


class DualStep(NamedTuple):
    """The update of the method of multipliers: u⁺ = `dual_prox` at u + ρr, for a response r."""

    dual: Array  # u⁺
    change: Array  # u⁺ − u, without the rounding of u.
    active: Array  # See `Face`.
    jacobian: Jacobian  # Θ = ∂u⁺/∂r


class Barrier(NamedTuple):
    """For the interior-point method: h*(u) = ½·smoothing·u² − counts·log(upper − u), for lower ≤ u ≤ upper."""

    lower: Array | None  # None stands for −upper.
    upper: Array
    smoothing: Scale
    counts: Array | None = None
    is_smooth: Array | None = None  # Rows that have another form, and no kink. Their interval is empty.


class Subspace(NamedTuple):
    """For a quadratic term: h*(u) = ½·smoothing·‖u‖² on a subspace."""

    project: Callable[[Array], Array]
    smoothing: Scale


class Face(NamedTuple):
    """Where a solution lies on a term. While its active rows stay the same, the minimiser is a smooth function."""

    response: Array  # The argument z of h,
    dual: Array  # and the subgradient u there.
    active: Array  # The rows that a kink or a constraint holds, whose dual is free to move: the paper's W₀.
    step: Array | None = None  # For each signal, the σ of `from_prox.py`.


class Proximable(abc.ABC):
    """What the methods need. It is a pytree, whose arrays are broadcast against a batch of rows."""

    @property
    def has_formulas(self) -> bool:
        """Whether the dual and its Jacobian are written out, and so keep their digits at any ρ."""
        return True

    @abc.abstractmethod
    def dual_prox(self, rho: Array) -> Callable[[Array], Array]:
        """The proximal map of ρh*. By Moreau's identity it takes s to s − ρ·prox(s/ρ, 1/ρ)."""

    @abc.abstractmethod
    def dual_step(self, multiplier: Array, response: Array, rho: Array, estimate: Array | None = None) -> DualStep:
        """Beyond a kink Θ is zero, and Newton's step would not see the kink that it is about to cross. Given an
        `estimate` of the final dual, Θ may instead be the slope of the secant from there."""

    @abc.abstractmethod
    def rescaled(self, rows: Scale = 1.0, gain: Scale = 1.0, size: Scale = 1.0) -> Self:
        """The function h(rows·size·z) / (gain·size²)."""

    def row_scales(self, norms: Array) -> Array:
        """The nearest `rows` that `rescaled` can take. Rows that h couples must share one."""
        return norms

    def project(self, dual: Array) -> Array:
        """The nearest point at which h* is finite, if that is known."""
        return dual

    def barrier(self, like: Array) -> Barrier | None:
        """If h is a sum over the rows. `like` is a batch of them."""
        return None

    def subspace(self) -> Subspace | None:
        """Only asked of a `linearised` term."""
        return None


class ConvexTerm(Proximable, Penalty):
    """What the derivative needs besides. `value` and `prox` take a batch here."""

    def prox(self, z: Array, step: Array) -> Array:
        return z - step * self.dual_prox(1 / step)(z / step)

    @abc.abstractmethod
    def face(self, response: Array, dual: Array) -> Face: ...

    @abc.abstractmethod
    def graph(self, face: Face, offset: Array) -> tuple[Array, Array]:
        """A pair (z, u) with u a subgradient at z, as a smooth function of `offset` and of the term's own arrays.

        At an offset of zero it is the pair of the `face`.
        """

    @abc.abstractmethod
    def offset_for(self, face: Face, dz: Array, du: Array) -> Array:
        """The offset that moves that pair by (dz, du), to first order. It is linear and symmetric in each."""

    @abc.abstractmethod
    def linearised(self, face: Face) -> Proximable:
        """The quadratic term whose pairs are those (dz, du)."""

    def exact_dual(self, face: Face) -> Array:
        """Without the rounding that a change of units has left."""
        return face.dual

    def agrees_with_value(self, face: Face) -> Array:
        """For each signal, whether `prox` is that of `value` near this face."""
        return jnp.ones_like(face.dual, bool, shape=face.dual.shape[:1])
