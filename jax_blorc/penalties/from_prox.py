"""All that the solver needs of a `Penalty`, from its proximal map P and the Jacobian J of that map.

Every t splits into a response and a subgradient there (Minty, 1962):

    z = P(t, σ)        u = (t − z)/σ        t = z + σu

So t is a coordinate for the pairs (z, u), and the minimiser's derivative follows from that of P. J is symmetric, with
eigenvalues between 0 and 1, and is itself the proximal map of a quadratic: the `Tangent` term.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jax_blorc.numerics.batch import each, peak, ratio, safe_norm, scrambled, total
from jax_blorc.penalties.base import ConvexTerm, DualStep, Face, Proximable, Scale
from jax_blorc.penalties.jacobian import Jacobian, MatrixFreeJacobian

STRETCHES = (0.75, 1.25)  # Of t, for the test of `value`.
VALUE_SLACK, VALUE_ROUNDING = 1e-2, 1e-5  # In that test: relative to the change of the value, and to the value.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FromProx(ConvexTerm):
    """h(unit·z)·step_factor/unit² for each signal's rows, or with smoothing, its Moreau envelope."""

    signal_value: Callable[[Array], Array] = dataclasses.field(metadata={"static": True})
    signal_prox: Callable[[Array, Array], Array] = dataclasses.field(metadata={"static": True})
    unit: Array
    step_factor: Array
    smoothing: Array

    @property
    def has_formulas(self) -> bool:
        return False

    def value(self, z: Array) -> Array:
        """Without the smoothing."""
        return jax.vmap(self.signal_value)(self.unit * z) * ratio(ratio(self.step_factor, self.unit), self.unit).ravel()

    def prox(self, z: Array, step: Array) -> Array:
        nearest = self._unsmoothed_prox(z, step + self.smoothing)
        return nearest + self.smoothing / (step + self.smoothing) * (z - nearest)

    def _unsmoothed_prox(self, z: Array, step: Array) -> Array:
        has_weight = self.unit > 0
        unit, steps = jnp.where(has_weight, self.unit, 1), step * jnp.where(has_weight, self.step_factor, 1)
        return jnp.where(has_weight, jax.vmap(self.signal_prox)(unit * z, _for_each_signal(steps, z)) / unit, z)

    def dual_prox(self, rho: Array) -> Callable[[Array], Array]:
        step = 1 / _one_for_all_rows(rho)

        def dual_at(point: Array) -> Array:
            t = step * point
            return (t - self.prox(t, step)) / step

        return dual_at

    def dual_step(self, multiplier: Array, response: Array, rho: Array, estimate: Array | None = None) -> DualStep:
        dual, product = jax.linearize(self.dual_prox(rho), _off_zero(multiplier + rho * response, multiplier))
        return DualStep(dual, dual - multiplier, jnp.zeros_like(dual, bool), _jacobian(product, rho, dual))

    def row_scales(self, norms: Array) -> Array:
        scale = each(safe_norm(norms), norms) / jnp.sqrt(jnp.maximum(jnp.sum(norms > 0, dtype=norms.dtype), 1))
        return jnp.where(scale > 0, scale, 1)

    def rescaled(self, rows: Scale = 1.0, gain: Scale = 1.0, size: Scale = 1.0) -> "FromProx":
        factor = rows / gain * rows
        return dataclasses.replace(
            self, unit=self.unit * rows * size, step_factor=self.step_factor * factor, smoothing=self.smoothing / factor
        )

    def face(self, response: Array, dual: Array) -> Face:
        """With the σ at which z and σu are alike in size, so that t keeps the digits of both."""
        step = each(jnp.clip(ratio(safe_norm(response), safe_norm(dual)), 1, 1e6), dual)
        t = response + step * dual
        z = self.prox(t, step)
        return Face(z, (t - z) / step, z == 0, step)

    def graph(self, face: Face, offset: Array) -> tuple[Array, Array]:
        step = jnp.asarray(face.step)
        t = _off_zero(face.response + step * face.dual, step * face.dual) + offset
        z = self.prox(t, step)
        return z, (t - z) / step

    def offset_for(self, face: Face, dz: Array, du: Array) -> Array:
        return dz + jnp.asarray(face.step) * du

    def linearised(self, face: Face) -> "Tangent":
        # The face may have been rounded since it was found.
        return Tangent(self, *self.graph(face, jnp.zeros_like(face.dual)))

    def agrees_with_value(self, face: Face) -> Array:
        """For two pairs (z, u) and (z', u') of a convex h:  uᵀ(z' − z) ≤ h(z') − h(z) ≤ u'ᵀ(z' − z)."""
        step = jnp.asarray(face.step)
        t = jnp.multiply.outer(jnp.asarray(STRETCHES, step.dtype), face.response + step * face.dual)
        z = jax.vmap(lambda t: self._unsmoothed_prox(t, step))(t)
        values, move = jax.vmap(self.value)(z), z[1] - z[0]
        low, high = (total(dual * move) for dual in (t - z) / step[None])
        rise, slack = values[1] - values[0], VALUE_SLACK * (jnp.abs(low) + jnp.abs(high))
        slack += VALUE_ROUNDING * (jnp.sum(jnp.abs(values), axis=0) + total(jnp.abs(t[1] * z[1]) / step))
        # Rounding may leave a projection just outside its set, where the value is infinite.
        return ((low - slack <= rise) & (rise <= high + slack)) | ~jnp.isfinite(rise)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tangent(Proximable):
    """The quadratic whose proximal map is J at a pair (z, u) of the `term`."""

    term: FromProx
    response: Array
    dual: Array

    @property
    def has_formulas(self) -> bool:
        return False

    def dual_prox(self, rho: Array) -> Callable[[Array], Array]:
        return jax.linearize(self.term.dual_prox(rho), _off_zero(self.dual + rho * self.response, self.dual))[1]

    def dual_step(self, multiplier: Array, response: Array, rho: Array, estimate: Array | None = None) -> DualStep:
        product = self.dual_prox(rho)
        dual = product(multiplier + rho * response)
        return DualStep(dual, dual - multiplier, jnp.zeros_like(dual, bool), _jacobian(product, rho, dual))

    def row_scales(self, norms: Array) -> Array:
        return self.term.row_scales(norms)

    def rescaled(self, rows: Scale = 1.0, gain: Scale = 1.0, size: Scale = 1.0) -> "Tangent":
        """A quadratic does not depend on `size`."""
        return Tangent(self.term.rescaled(rows, gain), self.response / rows, self.dual * (rows / gain))


def _jacobian(product: Callable[[Array], Array], rho: Array, like: Array) -> Jacobian:
    signs = jnp.sign(scrambled((1, *like.shape[1:]), like.dtype)) + jnp.zeros_like(like)
    return MatrixFreeJacobian(rho + jnp.zeros_like(like), lambda rows: product(rho * rows), signs)


def _off_zero(point: Array, like: Array) -> Array:
    """The automatic derivative of a norm is NaN at zero, though the prox has one there. So zeros move by a rounding."""
    size = each(peak(like), like)
    shift = jnp.finfo(like.dtype).eps * jnp.where(size > 0, size, 1) * scrambled((1, *like.shape[1:]), like.dtype)
    return point + jnp.where(point == 0, shift, 0)


def _one_for_all_rows(rho: Array) -> Array:
    return rho[(slice(None), *(slice(1),) * (rho.ndim - 1))] if jnp.ndim(rho) else rho


def _for_each_signal(values: Array, like: Array) -> Array:
    return jnp.broadcast_to(jnp.ravel(values), like.shape[:1])
