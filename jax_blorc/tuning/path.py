"""Walk from the strength at which x is flat down to where it only follows the noise."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jax_blorc.solver.options import WarmStart
from jax_blorc.tuning.family import along, for_each_signal
from jax_blorc.tuning.freedom import Fit, Fitter
from jax_blorc.tuning.scores import Scorer, Scores

CLIMB, MOST_CLIMBS = 10.0, 30
STEP, MOST_STEPS = 2.0, 100
BETWEEN = 2.0 ** (np.array([2, 1, -1, -2]) / 3)  # The strengths that are added round the best.
SETTLED = 0.05  # A step's change of Ax, over its distance from the best.
FAR_WORSE = 0.2  # A score's excess over the best, in spreads of one sample's share.
LONGEST_FLAT = 12  # Steps. The first strength may lie some way above the least that makes x flat.
MOST_RISES = 5  # With an A, whose problem gets harder as the penalty fades.


class Point(NamedTuple):
    """Several of them are stacked along the axis that follows the batch."""

    strength: np.ndarray
    fit: Fit
    losses: np.ndarray


class Walker:
    def __init__(self, fitter: Fitter, scorer: Scorer) -> None:
        self.fitter, self.scorer, self.family, self.batch = fitter, scorer, fitter.family, fitter.batch
        self.points: list[Point] = []
        self.predictions: list[np.ndarray] = []
        self.starts: list[list[WarmStart]] = []

    def walked(self) -> tuple[np.ndarray, Fit, Scores]:
        """The strengths from the strongest down, with their fits and scores. A batch waits for its last signal."""
        strength, start = self._flat_strength()
        self._visit(strength, [start, *self.scorer.cold_starts()])
        while len(self.points) < 3 or not (len(self.points) == MOST_STEPS or self._is_done().all()):
            self._visit(self.points[-1].strength / STEP, _scaled(self.starts[-1], 1 / STEP))
        best = np.argmin(_trusted(self._scores()), axis=-1)
        strength, starts = taken(
            self._stacked([(own.strength, starts) for own, starts in zip(self.points, self.starts, strict=True)]), best
        )
        for factor in BETWEEN:
            self._visit(strength * factor, _scaled(starts, factor))
        strengths, fits, _ = self._stacked(self.points)
        order = np.argsort(-strengths, axis=-1)
        results = strengths, fits, self._scores()
        return jax.tree.map(lambda leaf: np.take_along_axis(leaf, along(order, leaf), len(self.batch)), results)

    def _visit(self, strength: np.ndarray, starts: list[WarmStart]) -> None:
        fit = self.fitter(strength := np.asarray(strength), starts[0])
        losses, own_starts = self.scorer.losses(strength, fit, starts[1:])
        fit = jax.device_get(fit)
        self.points.append(Point(strength, fit, np.where(fit.solution.converged[..., None], losses, np.nan)))
        self.predictions.append(self._prediction(fit))
        self.starts.append([WarmStart(*fit.solution[:2]), *jax.device_get(own_starts)])

    def _stacked(self, trees: list[Any]) -> Any:
        return jax.tree.map(lambda *leaves: np.stack(leaves, len(self.batch)), *trees)

    def _scores(self) -> Scores:
        return self.scorer.scores(*self._stacked([(point.strength, point.losses) for point in self.points]))

    def _prediction(self, fit: Fit) -> np.ndarray:
        predicted = for_each_signal(self.family.A.apply(fit.solution.x), self.batch)
        return predicted.astype(np.promote_types(predicted.dtype, float))

    def _flat_strength(self) -> tuple[np.ndarray, WarmStart]:
        """Climb until no row responds. The dual there shows how much of that strength is needed."""
        family, strength = self.family, np.asarray(self.family.likely_strength())
        start, earlier = family.cold_start(), []
        for _ in range(MOST_CLIMBS):
            fit = self.fitter(strength, start)
            start, solution = WarmStart(*fit.solution[:2]), fit.solution
            earlier.append(self._prediction(fit))
            is_flat = ~for_each_signal((np.asarray(solution.sign) != 0) & self.fitter.penalised, self.batch).any(-1)
            # Bounds or smoothing may keep x from ever being flat.
            has_settled = len(earlier) > 2 and _distance(*earlier[-2:]) <= 1e-3 * _distance(earlier[0], earlier[-1])
            if np.all(is_top := is_flat | has_settled | ~np.asarray(solution.converged)):
                break
            strength = np.asarray(np.where(is_top, strength, CLIMB * strength))
        dual = np.asarray(solution.dual)
        forces = np.maximum(np.abs(dual.real), np.abs(dual.imag)) / np.where(self.fitter.penalised, family.weights, 1)
        needed = for_each_signal(forces, self.batch).max(axis=-1) * 1.001
        needed *= 1 if family.W.is_plain else np.sqrt(2 * family.W.channel_count)  # A group's norm exceeds its entries.
        return np.where(is_flat & (needed > 0), np.minimum(needed, strength), strength), start

    def _is_done(self) -> np.ndarray:
        """A score that rises a little may still fall far, when the fit reaches a fine oscillation."""
        scores, (first, *_, before, last) = self._scores(), self.predictions
        means = _trusted(scores)
        index = np.argmin(means, axis=-1)
        best, predicted = taken((scores, self._stacked(self.predictions)), index)
        moved = _distance(last, before)
        has_settled = moved < SETTLED * _distance(last, predicted)
        has_stopped = (moved <= 1e-4 * _distance(last, first)) & (len(self.points) > LONGEST_FLAT)
        falls = means[..., 1:] < means[..., :-1]
        rises = np.where(falls.any(axis=-1), np.argmax(falls[..., ::-1], axis=-1), falls.shape[-1])
        is_far_worse = (means[..., -1] > best.mean + FAR_WORSE * best.spread) & (rises >= 2)
        has_risen = (rises >= MOST_RISES) & np.isfinite(best.mean) & (moved > 0) & (not self.family.A.picks_samples)
        return has_settled | has_stopped | is_far_worse | has_risen


def taken(stacked: Any, index: np.ndarray) -> Any:
    """For each signal, the entry at its own `index` along the axis that follows the batch."""
    axis = np.ndim(index)
    return jax.tree.map(lambda leaf: np.take_along_axis(leaf, along(index, leaf), axis).squeeze(axis)[()], stacked)


def _trusted(scores: Scores) -> np.ndarray:
    return np.where(np.isnan(scores.mean), np.inf, scores.mean)


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.linalg.norm(first - second, axis=-1)


def _scaled(starts: list[WarmStart], factor: float) -> list[WarmStart]:
    return [start._replace(dual=start.dual * start.dual.real.dtype.type(factor)) for start in starts]
