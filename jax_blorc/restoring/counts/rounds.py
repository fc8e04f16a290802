"""Rounds of `descent.py`, each with its own weights and longer than the last, until the result has settled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.restoring.counts.descent import TINY, Counts, Estimate, Motion, descended
from jax_blorc.restoring.counts.weights import Network, penalty_of

# The shipped network depends on all of these.
STEPS = (4, 8, 12, 20, 32, 48, 72, 108)  # Of each round.
KEPT_AGE = 0.3  # Of the momentum, under new weights.
FIRST_BACKGROUND = 0.8  # Of the darkest region.
SETTLED = 0.0025  # The `change_of` a round that is the last.
FEWEST_ROUNDS = 3  # The first ones are short, and may change little before the result has sharpened.


class Settings(NamedTuple):
    strength: Array  # A factor on the weights that smooth.
    background: Array  # In counts, or NaN to fit it.


def deconvolved(network: Network, counts: Counts, settings: Settings) -> Estimate:
    motion = start_of(counts, settings.background)
    for done, steps in enumerate(STEPS, 1):
        motion, change = one_round(network, counts, settings, motion, np.int32(steps))
        if done >= FEWEST_ROUNDS and change < SETTLED:
            break
    return motion.estimate


@jax.jit
def one_round(network: Network, counts: Counts, settings: Settings, last: Motion, steps: Array) -> tuple[Motion, Array]:
    penalty = penalty_of(network, counts, last.estimate, steps, settings.strength)
    new = ended(counts, descended(counts, penalty, last, steps, ~jnp.isnan(settings.background)))
    return new, change_of(counts, last.estimate, new.estimate)


def ended(counts: Counts, motion: Motion) -> Motion:
    factor = _flux_factor(counts, motion.estimate)
    estimate, ahead = (own._replace(x=factor * own.x) for own in (motion.estimate, motion.ahead))
    return Motion(estimate, ahead, KEPT_AGE * motion.age)


def change_of(counts: Counts, old: Estimate, new: Estimate) -> Array:
    """Its mean square, over the variance of the result."""
    before, after = ((own.x + own.background) / counts.mean for own in (old, new))
    mean = counts.seen_mean
    return mean((after - before) ** 2) / (mean((after - mean(after)) ** 2) + TINY**2)


@jax.jit
def start_of(counts: Counts, given: Array) -> Motion:
    """The smoothed data above its darkest region, and less of that where the data sees little."""
    background = jnp.where(jnp.isnan(given), FIRST_BACKGROUND * counts.darkest, given)
    above = counts.optics.gathered(counts.y) / counts.coverage - background
    least = 0.1 * jnp.maximum(counts.mean - background, TINY * counts.mean)
    start = Estimate(jnp.maximum(above, least) * jnp.minimum(2 * counts.coverage, 1), background)
    return Motion(start, start, jnp.zeros_like(background))


def _flux_factor(counts: Counts, estimate: Estimate) -> Array:
    """The penalties dim x. Scaled by this, it explains as many counts as there are."""
    wanted = jnp.sum(counts.y - counts.seen * estimate.background)
    explained = jnp.sum(counts.coverage * estimate.x) + TINY * counts.mean
    return jnp.clip(wanted / explained, 0.5, 2)
