"""All that the solver needs of a `Penalty`, from its proximal map P and the Jacobian J of that map.

Every t splits into a response and a subgradient there (Minty, 1962):

    z = P(t, σ)        u = (t − z)/σ        t = z + σu

So t is a coordinate for the pairs (z, u), and the minimiser's derivative follows from that of P. J is symmetric, with
eigenvalues between 0 and 1, and is itself the proximal map of a quadratic: the `Tangent` term.

That u is a difference, whose rounding error is that of z over σ. Under a weak penalty or a short step, nothing else is
left of it. But z + σu splits into the same pair for every σ, so splitting it again with a longer step restores u.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import each, peak, ratio, safe_norm, scrambled, total
from jax_blorc.penalties.base import ConvexTerm, DualStep, Face, Proximable, Scale
from jax_blorc.penalties.jacobian import Jacobian, MatrixFreeJacobian

SPLITS = 3  # Each but the first gains half the digits of the float type.
# Of z. A σu of this size shows in a float32 t. A longer σ would only amplify the error of the derivative's solve.
VISIBLE = 1e-3
STRETCHES = (-1.0, 0.75, 1.25)  # Of t, for the test of `value`.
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

    def split(self, t: Array, step: Array) -> tuple[Array, Array, Array]:
        """z and u, and the σ at which they are alike in size, so that z + σu keeps the digits of both."""
        growth = float(jnp.finfo(t.dtype).eps) ** -0.5

        def again(old: tuple[Array, Array, Array], is_first: Array) -> tuple[tuple[Array, Array, Array], Array]:
            z, t, step = old
            nearest = self.prox(t, step)
            z, dual = jnp.where(is_first, nearest, z), (t - nearest) / step
            z_norm, dual_norm = map(safe_norm, lax.stop_gradient((z, dual)))
            longer = jnp.clip(each(jnp.where(dual_norm > 0, ratio(z_norm, dual_norm), 0), t), step, growth * step)
            return (z, z + longer * dual, longer), dual

        step = each(_for_each_signal(step, t), t) + jnp.zeros_like(t, shape=())
        (z, _, step), duals = lax.scan(again, (t, t, step), jnp.arange(SPLITS) == 0)
        return z, duals[-1], step

    def linearised_dual(self, point: Array, like: Array, rho: Array) -> tuple[Array, Callable[[Array], Array]]:
        """`dual_prox` at this point to its last digits, and its Jacobian. `like` is a dual."""
        step = 1 / _one_for_all_rows(rho)
        return jax.linearize(lambda point: self.split(step * point, step)[1], _off_zero(point, like))

    def dual_step(self, multiplier: Array, response: Array, rho: Array, estimate: Array | None = None) -> DualStep:
        dual, product = self.linearised_dual(multiplier + rho * response, multiplier, rho)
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
        z, dual, step = self.split(response + dual, jnp.ones_like(dual, shape=()))
        return Face(z, dual, z == 0, jnp.maximum(VISIBLE * step, 1))

    def graph(self, face: Face, offset: Array) -> tuple[Array, Array]:
        step = jnp.asarray(face.step)
        at_face = _off_zero(face.response + step * face.dual, step * face.dual)
        z, z_at_face = self.prox(at_face + offset, step), lax.stop_gradient(self.prox(at_face, step))
        return z, face.dual + (offset - (z - z_at_face)) / step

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
        values, duals, moves = jax.vmap(self.value)(z), (t - z) / step[None], jnp.diff(z, axis=0)
        low, high = (jax.vmap(total)(own * moves) for own in (duals[:-1], duals[1:]))
        rise, slack = jnp.diff(values, axis=0), VALUE_SLACK * (jnp.abs(low) + jnp.abs(high))
        slack += VALUE_ROUNDING * (
            jnp.abs(values[:-1]) + jnp.abs(values[1:]) + total(jnp.abs(t[-1] * z[-1]) / step)[None]
        )
        # Rounding may leave a projection just outside its set, where the value is infinite.
        return jnp.all(((low - slack <= rise) & (rise <= high + slack)) | ~jnp.isfinite(rise), axis=0)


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
        _, product = self.term.linearised_dual(self.dual + rho * self.response, self.dual, rho)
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
