"""Minimise, over x ≥ 0 and a background b ≥ 0, with m = Ax + b:

    Σ seen·(m − y·log m)  +  Σ variation·huber(‖∇x‖)  +  Σ bending·(Δx)²/2  +  Σ guiding·∇xᵀ·directions·∇x/2
      +  Σ sparsity·x  +  darkness·b  −  glow·log b

A step divides the gradient by a bound on each sample's curvature. For the data term that is Aᵀseen / x, so without
the penalties the step is Richardson and Lucy's. It follows the huge range of the curvature between bright and dark
samples, which the one ρ of ADMM cannot. Nesterov's momentum then takes about the root of their number of steps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.arrays import Shape
from jax_blorc.numerics.hints import stored
from jax_blorc.restoring.counts.directions import Directions, guiding_bound, guiding_force
from jax_blorc.restoring.counts.halves import wide_mean
from jax_blorc.restoring.counts.optics import Optics, middle_of
from jax_blorc.restoring.counts.stencil import Around, kept

# The shipped network depends on all of these.
LEAST_SHARE = 0.1  # Of its value, a sample keeps this much in one step, so that m stays positive.
TINY = 1e-4  # Of the mean count. It keeps m above the rounding of the FFT.
LIFT = 0.3  # The share of the background that counts towards a sample's step, so that it can rise from zero.
BACKGROUND_STEP = 0.2  # Of Newton's step. That of x moves the mean of m too.


class Counts(NamedTuple):
    """On the grid of the `optics`."""

    y: Array  # Zero where nothing is seen.
    seen: Array  # 1 or 0.
    coverage: Array  # Aᵀseen: the share of each sample's light that is measured.
    mean: Array  # Of y where it is seen.
    darkest: Array  # The mean of y in its darkest region.
    flatness: Array  # That over the harmonic mean of all regions. Near 1, much of the field is empty.
    optics: Optics

    @staticmethod
    @functools.partial(jax.jit, static_argnames="grid")
    def of(data: Array, optics: Optics, grid: Shape) -> "Counts":
        """`data` is NaN where it is missing."""
        margins = [(own.start, side - own.stop) for own, side in zip(middle_of(grid, data.shape), grid, strict=True)]
        y, seen = (jnp.pad(own, margins) for own in (jnp.nan_to_num(data), 1 - jnp.isnan(data).astype(data.dtype)))
        mean = jnp.maximum(jnp.sum(y), 1) / jnp.maximum(jnp.sum(seen), 1)
        regions = jnp.maximum(wide_mean(y, optics.far) / jnp.maximum(wide_mean(seen, optics.far), TINY), TINY * mean)
        darkest = jnp.min(regions, where=seen > 0, initial=mean)
        flatness = jnp.sum(seen * darkest / regions) / jnp.sum(seen)
        return Counts(y, seen, jnp.maximum(optics.gathered(seen), TINY), mean, darkest, flatness, optics)

    def seen_mean(self, values: Array) -> Array:
        return jnp.sum(stored(self.seen * values)) / jnp.sum(self.seen)

    def predicted(self, blurred: Array, background: Array) -> Array:
        return jnp.maximum(blurred + background, TINY * self.mean)


class Weights(NamedTuple):
    """For each sample, apart from the last two."""

    variation: Array
    corner: Array  # The slope below which the Huber function is a parabola.
    bending: Array
    guiding: Array
    sparsity: Array
    darkness: Array  # The data cannot tell b from a constant in x. This, `sparsity` and `glow` decide between them.
    glow: Array


class Penalty(NamedTuple):
    weights: Weights
    directions: Directions
    bound: Array  # On each sample's curvature from the bending and the guiding, which do not depend on x.

    @classmethod
    def of(cls, optics: Optics, weights: Weights, directions: Directions) -> "Penalty":
        bound = _bending_bound(optics, weights.bending) + guiding_bound(optics, directions, weights.guiding)
        return cls(weights, directions, kept(bound.reshape(weights.bending.shape)))


class Estimate(NamedTuple):
    x: Array
    background: Array


class Motion(NamedTuple):
    estimate: Estimate
    ahead: Estimate  # Where the momentum carries it.
    age: Array  # In steps. The momentum grows with it.


def descended(counts: Counts, penalty: Penalty, start: Motion, steps: Array | int, is_known: Array) -> Motion:
    """`is_known` holds the background where it is."""

    def step(_: Array, old: Motion) -> Motion:
        new, momentum = _improved(counts, penalty, old.ahead, is_known), (old.age + 1) / (old.age + 4)
        pairs = zip(new, old.estimate, strict=True)
        ahead = Estimate(*(jnp.maximum(own + momentum * (own - last), LEAST_SHARE * own) for own, last in pairs))
        return Motion(new, ahead, old.age + 1)

    return lax.fori_loop(0, steps, step, start)


def _improved(counts: Counts, penalty: Penalty, old: Estimate, is_known: Array) -> Estimate:
    (x, background), optics, weights = old, counts.optics, penalty.weights
    blurred = optics.blurred(x)
    predicted = counts.predicted(blurred, background)
    ratios = counts.y / predicted
    pull, push = optics.gathered(ratios), counts.coverage + weights.sparsity
    force, stiffness = _of_smoothness(optics, penalty, x)
    # Over a background the data term curves less, by the share of m that the `scale` explains.
    usual = jnp.mean(blurred) + TINY * counts.mean
    lift = LIFT * background + TINY * usual
    scale, share = x + lift, (blurred + lift + usual) / (predicted + usual)
    move = scale * (push - pull + force) / (share * jnp.maximum(push, pull) + scale * (stiffness + penalty.bound))
    slope, curvature = (jnp.sum(stored(own)) for own in (counts.seen - ratios, counts.seen / predicted))
    level = background + TINY**2 * counts.mean
    slope += weights.darkness - weights.glow / level
    lowering = slope / (curvature / BACKGROUND_STEP + weights.glow / level / level)
    lowered = jnp.maximum(background - jnp.where(is_known, 0, lowering), LEAST_SHARE * background)
    return Estimate(kept(jnp.maximum(x - move, LEAST_SHARE * x)), lowered)


def _of_smoothness(optics: Optics, penalty: Penalty, x: Array) -> tuple[Array, Array]:
    """The gradient of the variation, the bending and the guiding, and a diagonal bound on the curvature of the first.

    A parabola that touches the Huber function from above acts as springs between neighbours.
    """
    around = functools.partial(Around.of, grid=x.shape, slopes=optics.slopes)
    here, weights = around(x), penalty.weights
    springs = around(
        weights.variation.ravel() * lax.rsqrt(jnp.maximum(here.squared_slope(), weights.corner.ravel() ** 2))
    )
    sides = zip(here.before, here.after, springs.before, strict=True)
    force = here.weighed(
        [spring * (here.own - before) + springs.own * (here.own - after) for before, after, spring in sides]
    )
    force += around(weights.bending.ravel() * here.laplacian()).laplacian()
    force += guiding_force(optics, penalty.directions, weights.guiding, here)
    stiffness = 2 * here.weighed([spring + springs.own for spring in springs.before])
    return force.reshape(x.shape), stiffness.reshape(x.shape)


def _bending_bound(optics: Optics, bending: Array) -> Array:
    """The absolute sums of the rows of Δ·bending·Δ."""
    middle, around = 2 * jnp.sum(optics.slopes**2), Around.of(bending, bending.shape, optics.slopes)
    return 2 * middle * (middle * around.own + around.neighbours())
