"""The gradient of a loss on `deconvolve`'s rounds, with respect to its network.

The number of rounds and their lengths vary, so the way back is a Python loop over a few compiled parts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.restoring.counts import rounds
from jax_blorc.restoring.counts.descent import Counts, Motion, Penalty, descended
from jax_blorc.restoring.counts.optics import middle_of
from jax_blorc.restoring.counts.weights import Network, penalty_of

FLUX_SLACK = 0.04  # An error of this share of the flux costs 1 dB.
EARLY_WEIGHT = 0.05  # In the loss, of a round that is far from settled.
CARRIED = 0.85  # Of the gradient, from one round to the one before. It damps what is chaotic.


class Round(NamedTuple):
    penalty: Penalty
    motions: list[Motion]  # Before each step, and after the last.
    change: float


def rounds_of(network: Network, counts: Counts, most: int) -> list[Round]:
    """They go on a little longer than those of `deconvolve`."""
    motion, done = rounds.start_of(counts, np.float32(np.nan)), []
    for steps in rounds.STEPS[:most]:
        penalty, motions = _penalty(network, counts, motion, np.int32(steps)), [motion]
        for _ in range(steps):
            motions.append(_step(counts, penalty, motions[-1]))
        motion, change = _end(counts, motions[0], motions[-1])
        done.append(Round(penalty, motions, float(change)))
        if len(done) > rounds.FEWEST_ROUNDS and change < rounds.SETTLED:
            break
    return done


def gradient_of(network: Network, counts: Counts, truth: Array, most: int) -> tuple[Network, float]:
    """With the last round's error in dB."""
    done = rounds_of(network, counts, most)
    weights = np.array([1 if own.change < 2 * rounds.SETTLED else EARLY_WEIGHT for own in done], np.float32)
    weights[:2], weights[-1] = EARLY_WEIGHT, 1
    gradient, back = jax.tree.map(np.zeros_like, (network, done[0].motions[0]))
    errors = []
    for (penalty, motions, _), weight in zip(done[::-1], weights[::-1] / weights.sum(), strict=True):
        back, error = _through_end(counts, motions[-1], truth, weight, back)
        of_penalty = jax.tree.map(jnp.zeros_like, (penalty.weights, penalty.bound))
        for motion in motions[-2::-1]:
            back, of_penalty = _through_step(counts, penalty, motion, back, of_penalty)
        steps = np.int32(len(motions) - 1)
        gradient, back = _through_penalty(network, counts, motions[0], steps, of_penalty, (gradient, back))
        errors.append(error)
    return jax.device_get(gradient), float(errors[0])


@jax.jit
def _penalty(network: Network, counts: Counts, motion: Motion, steps: Array) -> Penalty:
    return penalty_of(network, counts, motion.estimate, steps, jnp.float32(1))


@jax.jit
def _step(counts: Counts, penalty: Penalty, motion: Motion) -> Motion:
    return descended(counts, penalty, motion, 1, jnp.bool(False))


@jax.jit
def _end(counts: Counts, first: Motion, last: Motion) -> tuple[Motion, Array]:
    new = rounds.ended(counts, last)
    return new, rounds.change_of(counts, first.estimate, new.estimate)


@jax.jit
def _through_end(counts: Counts, motion: Motion, truth: Array, weight: Array, back: Motion) -> tuple[Motion, Array]:
    def with_loss(motion: Motion) -> Any:
        new = rounds.ended(counts, motion)
        errors = (
            new.estimate.x[middle_of(counts.y.shape, truth.shape)] + new.estimate.background - truth
        ) / truth.mean()
        decibels = 10 * jnp.log10(jnp.mean(errors**2))
        flux_error = jnp.mean(errors) / (FLUX_SLACK + 3 / jnp.sqrt(truth.sum()))
        return (new, decibels + jnp.log2(1 + flux_error**2)), decibels

    _, pull, decibels = jax.vjp(with_loss, motion, has_aux=True)
    return pull((jax.tree.map(lambda own: CARRIED * own, back), weight))[0], decibels


@jax.jit
def _through_step(counts: Counts, penalty: Penalty, motion: Motion, back: Motion, total: Any) -> tuple[Motion, Any]:
    def step(motion: Motion, learned: Any) -> Motion:
        return _step(counts, penalty._replace(weights=learned[0], bound=learned[1]), motion)

    back, own = jax.vjp(step, motion, (penalty.weights, penalty.bound))[1](back)
    return back, jax.tree.map(jnp.add, total, own)


@jax.jit
def _through_penalty(network: Network, counts: Counts, motion: Motion, steps: Array, back: Any, total: Any) -> Any:
    def learned(network: Network, motion: Motion) -> Any:
        penalty = _penalty(network, counts, motion, steps)
        return penalty.weights, penalty.bound

    return jax.tree.map(jnp.add, total, jax.vjp(learned, network, motion)[1](back))
