"""How large a held-out loss noise can explain."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jax_blorc.datafits import Quadratic
from jax_blorc.tuning.family import Family, for_each_signal

# Over the usual loss. Gaussian noise goes so far once in 2,000 samples.
UNPREDICTABLE = 12.0  # Fitted on tuning problems.
NEIGHBOURS = 65  # Over twice the samples that a narrow peak or a jump disturbs.
MEDIAN_OF_SQUARE, QUARTILE_OF_SQUARE = 0.455, 0.1015  # Of a standard Gaussian.
MOST_UNEVEN = 6.0  # The variance of noise anywhere, over that in the quiet parts. A louder burst counts as signal.
ORDER = 4  # Of the differences, which must cancel the flank of a peak.
HELD_OUT_VARIANCE = 2.0  # Of noise less one neighbour, whose value a weak penalty may copy.


class NoiseFloor:
    """Signal raises held-out losses, as on a steep flank, and raises differences of y, as in a table.

    So the lesser of the two estimates is taken. Differences tell nothing of a loss that is not least squares.
    """

    def __init__(self, family: Family, is_scored: np.ndarray) -> None:
        self.is_scored = is_scored
        self.least: np.ndarray | float = family.data_term.usual_loss
        self.most: np.ndarray | float = math.inf
        if isinstance(family.data_term, Quadratic):
            y = for_each_signal(family.y, family.batch).astype(np.promote_types(family.y.dtype, float))
            weights = for_each_signal(family.sample_weights, family.batch)
            # In rounded data most losses may be zero, while a miss by one step is still noise.
            self.least = weights.max(axis=-1, keepdims=True) * _rounding_step(y.real) ** 2 / UNPREDICTABLE
            per_variance = weights * HELD_OUT_VARIANCE / 2
            self.most = np.minimum(
                _mean_of_noise(per_variance * _variances(y, weights > 0), is_scored),
                MOST_UNEVEN * _quiet_loss(y, per_variance),
            )

    def limit(self, held_out_losses: np.ndarray) -> np.ndarray:
        """For each sample."""
        usual = np.minimum(_mean_of_noise(held_out_losses, self.is_scored), self.most)
        return UNPREDICTABLE * np.maximum(usual, self.least)


def _variances(y: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """Squared differences, whose mean is the variance of the noise where the signal is smooth."""
    squares = np.where(is_seen, np.inf, 0)
    for signal in np.ndindex(y.shape[:-1]):
        if len(seen := y[signal][is_seen[signal]]) > ORDER:
            squares[signal][is_seen[signal]] = np.pad(np.abs(np.diff(seen, ORDER)) ** 2, ORDER // 2, "edge")
    return squares / math.comb(2 * ORDER, ORDER)


def _quiet_loss(y: np.ndarray, per_variance: np.ndarray) -> np.ndarray:
    """From the smallest steps between neighbours, which peaks leave alone even where they crowd."""
    losses = np.full((*y.shape[:-1], 1), np.inf)
    for signal in np.ndindex(y.shape[:-1]):
        is_seen = per_variance[signal] > 0
        factors = per_variance[signal][is_seen]
        steps = np.abs(np.diff(y[signal][is_seen])) ** 2 / (1 / factors[1:] + 1 / factors[:-1])
        if np.count_nonzero(steps) >= NEIGHBOURS:
            losses[signal] = np.quantile(steps[steps > 0], 0.25) / QUARTILE_OF_SQUARE
    return losses


def _rounding_step(y: np.ndarray) -> np.ndarray:
    """The least gap between values. With only two values, that gap may be the signal."""
    gaps = np.diff(np.sort(y))
    least = np.min(gaps, axis=-1, where=gaps > 0, initial=np.inf, keepdims=True)
    return np.where(np.count_nonzero(gaps, axis=-1, keepdims=True) > 1, least, 0)


def _mean_of_noise(losses: np.ndarray, is_scored: np.ndarray) -> np.ndarray:
    """For each sample, from the median of all, or where the noise is stronger, from that of its neighbours."""
    medians = np.zeros_like(losses)
    for signal in np.ndindex(losses.shape[:-1]):
        scored = losses[signal][is_scored[signal]]
        medians[signal] = np.median(scored) if len(scored) else 0
        if len(scored) >= 2 * NEIGHBOURS:
            local = np.pad(np.median(sliding_window_view(scored, NEIGHBOURS), axis=-1), NEIGHBOURS // 2, "edge")
            medians[signal][is_scored[signal]] = np.maximum(local, np.median(scored))
    return medians / MEDIAN_OF_SQUARE
