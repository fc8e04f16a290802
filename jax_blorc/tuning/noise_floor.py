"""How large a held-out loss noise can explain."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jax_blorc.datafits import Quadratic
from jax_blorc.tuning.family import Family, for_each_signal

# Over the usual loss. Gaussian noise goes so far once in 2,000 samples.
UNPREDICTABLE = 12.0  # Fitted on tuning problems.
NEIGHBOURS = 33  # Over twice the samples that a peak or a jump disturbs.
MEDIAN_OF_SQUARE = 0.455  # Of a standard Gaussian.


def least_noise_loss(family: Family) -> np.ndarray:
    """For each signal. In rounded data most losses may be zero, while a miss by one step is still noise."""
    if not isinstance(family.data_term, Quadratic):
        return np.full(family.batch, family.data_term.usual_loss)
    gaps = np.diff(np.sort(for_each_signal(family.y.real, family.batch).astype(float)))
    step = np.where(np.count_nonzero(gaps, axis=-1) > 1, np.min(gaps, axis=-1, where=gaps > 0, initial=np.inf), 0)
    return for_each_signal(family.sample_weights, family.batch).max(axis=-1) * step**2 / UNPREDICTABLE


def largest_noise_loss(losses: np.ndarray, is_scored: np.ndarray, least: np.ndarray) -> np.ndarray:
    """For each sample, from the median loss of all, or where the noise is stronger, from that of its neighbours."""
    medians = np.zeros_like(losses)
    for signal in np.ndindex(losses.shape[:-1]):
        own = losses[signal][is_scored[signal]]
        medians[signal] = np.median(own) if len(own) else 0
        if len(own) >= 2 * NEIGHBOURS:
            local = np.pad(np.median(sliding_window_view(own, NEIGHBOURS), axis=-1), NEIGHBOURS // 2, "edge")
            medians[signal][is_scored[signal]] = np.maximum(local, np.median(own))
    return UNPREDICTABLE * np.maximum(medians / MEDIAN_OF_SQUARE, least[..., None])
