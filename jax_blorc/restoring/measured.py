"""Apply a model that knows white noise to noise that was measured."""

import warnings
from collections.abc import Sequence

import numpy as np

from jax_blorc.models.model import Model
from jax_blorc.restoring.coloured import coloured_correction
from jax_blorc.restoring.correction import Task, correction, strength_at
from jax_blorc.restoring.noise.spectrum import power_of
from jax_blorc.restoring.stacks.harm import HarmWarning
from jax_blorc.restoring.stacks.resampling import despiked, doubled, halved

SMALLEST_COPY = 16  # A smaller one is all edge.
# For each scale of the pyramid, from the finest: the factor on the noise's amplitude there, and the power
# of its rise from the band above. Noise that rises towards low frequencies needs a stronger penalty.
GAINS = np.array([1.0, 0.87, 0.97])  # Fitted on simulated noise.
RISE_POWERS = np.array([0.27, 0.3, 0.45])  # Fitted on simulated noise.
# For noise that follows the intensity: its tails are heavier.
VARYING_GAINS = (1.15, 1.06, 1.0)  # Fitted on simulated noise.
# Half-sized copies are less smooth than the images that a model learned from, so it is too strong for them.
SINGLE_SCALE_GAINS = np.array([1.0, 0.6, 0.5])  # Fitted on simulated noise.
# A model that takes more than this times the noise's power from a copy does not suit it.
MOST_REMOVED = 1.5  # Fitted on simulated noise.
# A change of over twice the noise's variance leaves more error than it removes. Correlated noise is read too low.
HARMFUL, HARMFUL_IF_CORRELATED = 2.0, 6.0  # Fitted on harm scenes.
# In σ: how far a sample may stand out from all its neighbours when a copy is made.
SPIKE = 8.0  # Fitted on simulated noise.
# The share of a series' noise that is removed, over which its change comes to be trusted.
CROWDED = (0.5, 0.7)  # Fitted on synthetic series.
# The size of the extra noise, in σ, with which a series' response to noise is probed.
PROBE = 0.5  # Fitted on synthetic series.


def white_equivalents(spectrum: np.ndarray) -> np.ndarray:
    """The level of white noise that the model is told of at each scale of the pyramid, from the finest."""
    amplitudes = np.maximum(spectrum[3::-1], np.finfo(float).tiny)
    return GAINS * amplitudes[1:] * np.clip(amplitudes[1:] / amplitudes[:-1], 1, np.e) ** RISE_POWERS


def measured_correction(model: Model, tasks: Sequence[Task], spectra: np.ndarray) -> np.ndarray:
    """As `correction`. Each task's unit is the level of its noise, and its row of `spectra` is relative to that."""
    if tasks[0].planes.ndim == 3:  # Images, or the frames of a volume.
        gains = np.array([white_equivalents(spectrum) for spectrum in spectra]) / model.noise_gain
        if not model.multiscale:
            gains = gains * SINGLE_SCALE_GAINS if np.ptp(spectra, axis=1).any() else gains[:, :1]
        return _within_the_noise(model, tasks, spectra, _pyramid(model, tasks, gains.T))
    if model.axes == 1 and np.ptp(spectra, axis=1).any():
        return np.array([coloured_correction(model, *own) for own in zip(tasks, spectra, strict=True)])
    gains = np.sqrt(np.mean(spectra**2, axis=1))
    changes = _at_gains(model, tasks, gains)
    if model.axes == 1:
        return changes * _safe_shares(model, tasks, gains, changes)
    return _within_the_noise(model, tasks, spectra, changes)


def _within_the_noise(model: Model, tasks: Sequence[Task], spectra: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Test what was removed. Of a change that far exceeds the noise, only the share that can be noise is kept."""
    if not model.ignores_offset:  # It pulls the data towards zero on purpose.
        return changes
    for task, spectrum, change in zip(tasks, spectra, changes, strict=True):
        noise = power_of(spectrum) * (1 if task.scale is None else np.mean(task.scale**2))
        removed = np.mean(np.square(change if task.trust is None else change * (task.trust == 1)))
        if removed > (HARMFUL_IF_CORRELATED if np.ptp(spectrum) else HARMFUL) * noise:
            change *= noise / removed
            message = (
                f"The model would remove {removed / noise:.1f} times the variance of the noise, so it does not suit "
                "this data, and its change is scaled back. Try another model."
            )
            warnings.warn(message, HarmWarning, stacklevel=2)
    return changes


def _at_gains(model: Model, tasks: Sequence[Task], gains: np.ndarray, if_varying: float = 1.0) -> np.ndarray:
    """The corrections for noise that is so many times stronger, in the tasks' own units.

    `if_varying` is one more gain for uneven noise. It comes after the strength curve, which would amplify it.
    """

    def times(factors: np.ndarray) -> list[Task]:
        return [task._replace(unit=factor * task.unit) for task, factor in zip(tasks, factors, strict=True)]

    gains = gains * [strength_at(model, task) for task in times(gains)]
    gains = gains * [1 if task.scale is None else if_varying for task in tasks]
    changes = correction(model, *times(gains))
    changes *= gains.reshape(-1, *(1,) * (changes.ndim - 1))
    return changes


def _pyramid(model: Model, tasks: Sequence[Task], gains: np.ndarray, depth: int = 0) -> np.ndarray:
    """Small filters miss blotches of noise, so the low frequencies come from a denoised half-sized copy.

    `gains` has a row for each scale, and a column for each task.
    """
    changes, shape = _at_gains(model, tasks, gains[0], VARYING_GAINS[depth]), tasks[0].planes.shape[1:]
    if len(gains) == 1 or min(shape) < 2 * SMALLEST_COPY or model.patch == shape:
        return changes
    copies = [_half_sized(task, gain) for task, gain in zip(tasks, gains[0], strict=True)]
    # A mean of four samples halves the level of noise of the same amplitude.
    coarse_changes = _pyramid(model, copies, gains[1:] / 2, depth + 1)
    for change, coarse, copy, gain in zip(changes, coarse_changes, copies, gains[1] / 2, strict=True):
        noise_power = gain**2 * (1 if copy.scale is None else np.mean(copy.scale**2))
        if model.multiscale or np.mean(coarse**2) < MOST_REMOVED * noise_power:
            change += doubled(coarse - halved(change, sharp=True), change.shape)
    return changes


def _half_sized(task: Task, gain: float) -> Task:
    # A hot pixel would ring far into the copy, and the ringing would pass for detail.
    planes = halved(despiked(task.planes, SPIKE * gain * task.unit), sharp=True)
    return Task(planes, task.unit, None if task.scale is None else np.sqrt(halved(task.scale**2)))


def _safe_shares(model: Model, tasks: Sequence[Task], gains: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """How much of its change each series gets: all, unless it clearly holds signal that the model cannot follow.

    For noise n, the error ‖n + α·change‖² is least at α = −⟨n, change⟩ / ‖change‖², and any α up to twice
    that does no harm. By Stein's lemma, the response to a little more noise gives the mean of ⟨n, change⟩.
    """
    sigma, trust, length = np.ones(changes.shape), np.ones(changes.shape), changes.shape[-1]
    for index, (task, gain) in enumerate(zip(tasks, gains, strict=True)):
        sigma[index] = gain * (1 if task.scale is None else np.maximum(task.scale, np.finfo(np.float32).tiny))
        trust[index] = 1 if task.trust is None else task.trust
    probe = PROBE * np.random.default_rng(0).choice([-1.0, 1.0], (len(tasks), 1, length)) * trust
    probed = [
        task._replace(planes=task.planes + task.unit * extra) for task, extra in zip(tasks, sigma * probe, strict=True)
    ]
    response = _at_gains(model, probed, gains) - changes
    removed_noise = -np.sum(probe * response / sigma, axis=-1) / PROBE**2
    removed = np.sum((changes / sigma * trust) ** 2, axis=-1)
    margin = np.clip(1 + 5 / np.sqrt(length), 1.3, 1.8)  # For the error of these estimates.
    # A model that finds little to remove sees signal at every frequency, so the measured noise may hold some too.
    # Half the best α keeps three quarters of the gain, and does no harm even if the variance is overstated fourfold.
    margin = np.interp(removed_noise / np.maximum(trust.sum(axis=-1), 1), CROWDED, (0.5, margin))
    return np.clip(margin * removed_noise / np.maximum(removed, 1e-30), 0, 1)[..., None].astype(np.float32)
