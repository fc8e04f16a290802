"""Fit how a model's strength should follow the noise level."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jax_blorc.model_training.pairing import checked_signals
from jax_blorc.models.model import Model
from jax_blorc.restoring.correction import Task, correction, detail_of

LOG_FACTORS = np.linspace(np.log(0.25), np.log(2.5), 11)  # The factors on W that are tried.
KNOTS = np.array([0.0, 0.04, 0.12, 0.3, 0.7, 1.4, 2.5])  # Levels of detail, closer where the best factor changes fast.
BALLOTS = 5  # Rounds in which each knot takes the best factor of its signals.


def calibrate(model: Model, clean: Sequence[Any], *, key: Array, sigmas: Sequence[float] | None = None) -> Model:
    """The model with a `strength` curve that maximises the mean PSNR on clean validation signals.

    The best factor on W falls as detail rises above the noise. The curve takes that ratio, and not σ itself,
    so that it holds in any units. `sigmas` are the noise levels to try, in the units of `clean`; the default
    is from a fifth of `model.sigma` to twice it.
    """
    levels = model.sigma * np.array([0.2, 0.4, 0.6, 1, 2]) if sigmas is None else np.asarray(sigmas, float)
    if levels.ndim != 1 or not levels.size or not (np.isfinite(levels) & (levels > 0)).all():
        raise ValueError(f"sigmas must be a list of positive numbers, but is {sigmas!r}.")
    signals = checked_signals("clean", clean)
    if signals[0].ndim != model.axes:
        raise ValueError(f"The model is for signals of {model.axes} axes, but clean[0] has shape {signals[0].shape}.")
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    details, scores = [], []
    for signal in signals:
        for sigma in levels:
            noise = sigma * random.standard_normal((1, *signal.shape))
            noisy, units = signal[None] + noise, sigma * np.exp(LOG_FACTORS)
            errors = [noise + unit * correction(model, Task(noisy, unit))[0] for unit in units]
            details.append(detail_of(noisy, sigma))
            scores.append([-np.log(np.mean(error**2)) for error in errors])
    return dataclasses.replace(model, strength=_best_curve(np.array(details), np.array(scores)))


def _best_curve(details: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Knots and factors, from each case's level of detail and its scores at `LOG_FACTORS`."""
    # Each case votes at the two knots round its level of detail, with the weights of linear interpolation.
    votes = np.array([np.interp(details, KNOTS, indicator) for indicator in np.eye(len(KNOTS))])
    used = votes.sum(axis=1) >= min(1, votes.sum(axis=1).max())
    logs = np.zeros(used.sum())
    # Shared votes flatten the curve, so the cases vote again on changes to it.
    for _ in range(BALLOTS):
        present = np.log(np.interp(details, KNOTS[used], np.exp(logs)))
        changed = [np.interp(own + LOG_FACTORS, LOG_FACTORS, row) for own, row in zip(present, scores, strict=True)]
        logs = np.clip(logs + [summit(total) for total in votes[used] @ changed], *LOG_FACTORS[[0, -1]])
    return np.array([KNOTS[used], np.exp(logs)])


def summit(scores: np.ndarray) -> float:
    """The top of the parabola through the best of `LOG_FACTORS` and its neighbours."""
    best = int(np.argmax(scores))
    if best in (0, len(scores) - 1):
        return LOG_FACTORS[best]
    curvature, slope, _ = np.polyfit(LOG_FACTORS[best - 1 : best + 2], scores[best - 1 : best + 2], 2)
    return -slope / (2 * curvature)
