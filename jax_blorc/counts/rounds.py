"""Rounds of `descent.py`, each with its own weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.counts.descent import TINY, Counts, Estimate, Motion, descended
from jax_blorc.counts.optics import filtered
from jax_blorc.counts.weights import Network, weights_of

# The shipped network depends on all of these.
ROUNDS = 5
STEPS, CONTRASTS = (4, 8, 14, 24), (15, 60, 240)  # Of a round, and the signal-to-noise ratios that lie between them.
KEPT_AGE = 0.3  # Of the momentum, under new weights.
FIRST_BACKGROUND = 0.8  # Of the darkest region.


class Settings(NamedTuple):
    strength: Array  # A factor on the weights that smooth.
    background: Array  # In counts, or NaN to fit it.


def steps_for(contrast: float) -> int:
    """The more clearly a signal stands above its noise, the finer the detail that can be found, and the slower."""
    return STEPS[np.searchsorted(CONTRASTS, contrast)]


@jax.jit
def contrast_of(counts: Counts) -> Array:
    """The range of the data over its noise, as the PSF gathers both."""
    gathered, inside = counts.optics.gathered(counts.y) / counts.coverage, counts.seen > 0
    high = jnp.max(gathered, where=inside, initial=TINY)
    return (high - jnp.min(gathered, where=inside, initial=high)) * jnp.sqrt(counts.optics.spread / high)


def deconvolved(network: Network, counts: Counts, settings: Settings, steps: Array | int) -> Estimate:
    def one_round(last: Motion, progress: Array) -> tuple[Motion, None]:
        weights = weights_of(network, counts, last.estimate, progress, steps).smoother_by(settings.strength)
        new = descended(counts, weights, last, steps, ~jnp.isnan(settings.background))
        factor = _flux_factor(counts, new.estimate)
        estimate, ahead = (own._replace(x=factor * own.x) for own in (new.estimate, new.ahead))
        return Motion(estimate, ahead, KEPT_AGE * new.age), None

    start, progress = _start(counts, settings.background), jnp.linspace(0, 1, ROUNDS, dtype=np.float32)
    return lax.scan(one_round, Motion(start, start, jnp.zeros_like(start.background)), progress)[0].estimate


def _start(counts: Counts, given: Array) -> Estimate:
    """The smoothed data above its darkest region, and less of that where the data sees little."""
    y, seen, optics = counts.y, counts.seen, counts.optics
    regions = filtered(y, optics.far) / jnp.maximum(filtered(seen, optics.far), TINY)
    darkest = jnp.maximum(jnp.min(regions, where=seen > 0, initial=jnp.inf), TINY * counts.mean)
    background = jnp.where(jnp.isnan(given), FIRST_BACKGROUND * darkest, given)
    above = optics.gathered(y) / counts.coverage - background
    least = 0.1 * jnp.maximum(counts.mean - background, TINY * counts.mean)
    return Estimate(jnp.maximum(above, least) * jnp.minimum(2 * counts.coverage, 1), background)


def _flux_factor(counts: Counts, estimate: Estimate) -> Array:
    """The penalties dim x. Scaled by this, it explains as many counts as there are."""
    wanted = jnp.sum(counts.y - counts.seen * estimate.background)
    explained = jnp.sum(counts.coverage * estimate.x) + TINY * counts.mean
    return jnp.clip(wanted / explained, 0.5, 2)
