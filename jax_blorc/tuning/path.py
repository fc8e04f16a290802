"""Walk from the strength at which x is flat down to where it only follows the noise."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jax_blorc.solver.options import Solution, WarmStart
from jax_blorc.tuning.family import along, for_each_signal
from jax_blorc.tuning.freedom import Fit, Fitter
from jax_blorc.tuning.scores import Losses, Scorer, Scores

CLIMB, MOST_CLIMBS = 10.0, 30
STEP, MOST_STEPS = 2.0, 100
BETWEEN = 2.0 ** (np.array([2, 1, -1, -2]) / 3)  # The strengths that are added round the best.
SETTLED = 0.05  # A step's change of Ax, over its distance from the best.
FAR_WORSE = 0.2  # A score's excess over the best, in spreads of one sample's share.
LONGEST_FLAT = 12  # Steps. The first strength may lie some way above the least that makes x flat.
NEGLIGIBLE = 1e-4  # A step's change of Ax over the residual, and the misfit over the score.
REACHED = 1.5  # A row's scaled dual over the strength. Beyond it, the row has had its chance to enter.
MOST_RISES = 5  # With an A, whose problem gets harder as the penalty fades.


class Point(NamedTuple):
    """Several of them are stacked along the axis that follows the batch."""

    strength: np.ndarray
    fit: Fit
    losses: Losses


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
        while (factor := self._next_factor()) is not None:
            self._visit(self.points[-1].strength * factor, _scaled(self.starts[-1], factor))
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
        losses = losses._replace(expected=np.where(fit.solution.converged[..., None], losses.expected, np.nan))
        self.points.append(Point(strength, fit, losses))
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
        needed = self._scaled_duals(solution).max(axis=-1) * 1.001
        needed *= np.sqrt(2 * family.W.channel_count) if family.has_groups else 1  # A group's norm exceeds its entries.
        return np.where(is_flat & (needed > 0), np.minimum(needed, strength), strength), start

    def _scaled_duals(self, solution: Solution) -> np.ndarray:
        """For each row, the least strength that could hold its dual. Zero for one whose weight is 0 or infinite."""
        dual, weights = np.asarray(solution.dual), np.abs(np.asarray(self.family.weights)).astype(float)
        scaled = np.maximum(np.abs(dual.real), np.abs(dual.imag)) / np.where(self.fitter.penalised, weights, np.inf)
        return for_each_signal(scaled, self.batch)

    def _next_factor(self) -> np.ndarray | None:
        """On each signal's last strength, or None at the end of the path."""
        if len(self.points) < 3:
            return np.full(self.batch, 1 / STEP)
        scores = self._scores()
        best = np.argmin(_trusted(scores), axis=-1)
        has_stalled, entry = self._has_stalled(scores, best), self._next_entry(scores, best)
        is_interpolating = np.abs(scores.misfit[..., -1]) <= NEGLIGIBLE * scores.mean[..., -1]
        if len(self.points) == MOST_STEPS or np.all(is_interpolating | has_stalled & (entry == 0)):
            return None
        return np.where(has_stalled & (entry > 0), np.minimum(entry / self.points[-1].strength, 1), 1) / STEP

    def _has_stalled(self, scores: Scores, index: np.ndarray) -> np.ndarray:
        """A score that rises a little may still fall far, when the fit reaches a fine oscillation."""
        means, (first, *_, before, last) = _trusted(scores), self.predictions
        best, predicted = taken((scores, self._stacked(self.predictions)), index)
        moved, y = _distance(last, before), for_each_signal(self.family.y, self.batch)
        has_settled = moved < SETTLED * _distance(last, predicted)
        rounding = 4 * np.finfo(y.dtype).eps * np.linalg.norm(last, axis=-1)
        least = np.maximum(NEGLIGIBLE * np.minimum(_distance(last, first), _distance(last, y)), rounding)
        has_stopped = (moved <= least) & (len(self.points) > LONGEST_FLAT)
        falls = means[..., 1:] < means[..., :-1]
        rises = np.where(falls.any(axis=-1), np.argmax(falls[..., ::-1], axis=-1), falls.shape[-1])
        is_far_worse = (means[..., -1] > best.mean + FAR_WORSE * best.spread) & (rises >= 2)
        has_risen = (rises >= MOST_RISES) & np.isfinite(best.mean) & (moved > 0) & (not self.family.A.picks_samples)
        return has_settled | has_stopped | is_far_worse | has_risen

    def _next_entry(self, scores: Scores, index: np.ndarray) -> np.ndarray:
        """The strength at which the next row that has had no chance yet would enter the fit, or 0 if there is none.

        Features in small units, or rows with large weights, enter long after the others have settled. A row is judged
        by its largest dual so far, since one may be small by chance, scaled down to the residual of the best fit.
        """
        least, entries = taken(scores.misfit, index), np.zeros(())
        for point, misfit in zip(self.points, np.moveaxis(scores.misfit, -1, 0), strict=True):
            share = np.sqrt(np.divide(least, misfit, out=np.ones(self.batch), where=(misfit > least) & (least > 0)))
            entries = np.fmax(entries, share[..., None] * self._scaled_duals(point.fit.solution))
        strength, fit, _ = self.points[-1]
        is_waiting = (for_each_signal(fit.solution.sign, self.batch) == 0) & (entries < REACHED * strength[..., None])
        return np.max(entries, axis=-1, where=is_waiting, initial=0)


def taken(stacked: Any, index: np.ndarray) -> Any:
    """For each signal, the entry at its own `index` along the axis that follows the batch."""
    axis = np.ndim(index)
    return jax.tree.map(lambda leaf: np.take_along_axis(leaf, along(index, leaf), axis).squeeze(axis)[()], stacked)


def _trusted(scores: Scores) -> np.ndarray:
    return np.where(np.isnan(scores.mean), np.inf, scores.mean)


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.linalg.norm(first - second, axis=-1)


def _scaled(starts: list[WarmStart], factor: Any) -> list[WarmStart]:
    return [
        start._replace(dual=start.dual * along(factor, start.dual).astype(start.dual.real.dtype)) for start in starts
    ]
