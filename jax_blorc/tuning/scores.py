"""Estimates of how well a fit predicts: Stein's, and cross-validation."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.datafits import Logistic, Poisson, Quadratic
from jax_blorc.numerics.arrays import cast_floats
from jax_blorc.operators.parts import by_parts
from jax_blorc.solver.options import Options, WarmStart
from jax_blorc.tuning.family import Family, for_each_signal
from jax_blorc.tuning.freedom import Fit
from jax_blorc.tuning.noise_floor import NoiseFloor

ENOUGH_HELD_OUT = 5000  # Samples. Further folds would only cost time.
MUCH_WORSE = 2.0  # At a jump, either side is twice as far from the other as the middle is.


class Losses(NamedTuple):
    """Of each sample, flattened."""

    expected: np.ndarray  # Its share of the score.
    fitted: np.ndarray  # The misfit of the fit to all samples, in the same units.


class Scores(NamedTuple):
    """For each signal, along a last axis of strengths."""

    mean: np.ndarray  # NaN if a solve did not converge.
    spread: np.ndarray  # The standard deviation of one sample's share.
    samples: np.ndarray
    misfit: np.ndarray  # The mean of `Losses.fitted`.


class Scorer(Protocol):
    def cold_starts(self) -> list[WarmStart]:
        """For its own solves."""

    def losses(self, strength: np.ndarray, fit: Fit, starts: list[WarmStart]) -> tuple[Losses, list[WarmStart]]:
        """With the starts for the next strength."""

    def scores(self, strengths: np.ndarray, losses: Losses) -> Scores:
        """From the `losses` at all strengths so far, as (*batch, strengths, samples)."""


class Stein:
    """For Gaussian noise, ‖y − Ax‖² + σ²·(2·degrees of freedom − samples) is unbiased for the squared error of Ax."""

    def __init__(self, family: Family, sigma: Any) -> None:
        try:
            sigma = np.broadcast_to(np.asarray(sigma, float), family.y.shape)
        except ValueError:
            raise ValueError(f"sigma must be a number or broadcast to y's shape {family.y.shape}.") from None
        self.family, self.batch = family, family.batch
        self.seen, sigma = (for_each_signal(own, self.batch) for own in (family.sample_weights > 0, sigma))
        if not np.all((sigma[self.seen] > 0) & (sigma[self.seen] < math.inf)):
            raise ValueError("sigma must be positive and finite, or None for cross-validation.")
        self.sigma = np.where(self.seen, sigma, math.inf)

    def cold_starts(self) -> list[WarmStart]:
        return []

    def losses(self, strength: np.ndarray, fit: Fit, starts: list[WarmStart]) -> tuple[Losses, list[WarmStart]]:
        family, samples = self.family, np.maximum(self.seen.sum(axis=-1, keepdims=True), 1)
        squares = np.abs(for_each_signal(family.y - family.A.apply(fit.solution.x), self.batch) / self.sigma) ** 2
        risks = (squares + 2 * fit.degrees_of_freedom[..., None] / samples) / (1 + jnp.iscomplexobj(family.y)) - 1
        precision = np.maximum(np.sum(self.sigma**-2.0, axis=-1, keepdims=True), np.finfo(float).tiny)
        return Losses(risks * samples / precision, squares * samples / precision), []

    def scores(self, strengths: np.ndarray, losses: Losses) -> Scores:
        return _averaged(losses, self.seen)


class CrossValidation:
    """The data term's loss on held-out samples. Each run of `folds` samples in a row has one in every fold."""

    def __init__(self, family: Family, folds: Any, options: Options) -> None:
        if isinstance(folds, bool) or not isinstance(folds, int | np.integer) or folds < 2:
            raise ValueError(f"folds must be an integer of at least 2, but is {folds!r}.")
        self.family, self.batch, self.options = family, family.batch, options
        shape = family.y.shape[len(self.batch) :]
        if (samples := math.prod(shape)) < 2:
            raise ValueError("One sample cannot be cross-validated. Give sigma.")
        folds = min(folds, samples)
        labels = np.random.default_rng(0).permuted(np.tile(np.arange(folds), (-(-samples // folds), 1)), axis=1)
        used = min(folds, math.ceil(ENOUGH_HELD_OUT * folds / samples))
        self.held_out = [labels.ravel()[:samples].reshape(shape) == fold for fold in range(used)]
        self.folds = list(map(family.without, self.held_out))
        self.share = math.sqrt(1 - 1 / folds)  # The noise's pull on a fit grows with the root of the samples.
        self.weights = for_each_signal(family.sample_weights, self.batch)
        self.is_scored = (self.weights > 0) & np.any(self.held_out, axis=0).ravel()
        self.noise_floor = NoiseFloor(family, self.is_scored)
        # In a regression the other rows tell of each one's signal, so a row that they miss is an outlier.
        self.has_no_outliers = isinstance(family.data_term, Quadratic | Poisson) and not family.is_regression()

    def cold_starts(self) -> list[WarmStart]:
        return [self.family.cold_start()] * len(self.folds)

    def losses(self, strength: np.ndarray, fit: Fit, starts: list[WarmStart]) -> tuple[Losses, list[WarmStart]]:
        family, each_fold = self.family, zip(self.folds, starts, strict=True)
        found = [fold.solved(self.share * strength, start, self.options) for fold, start in each_fold]
        fitted = np.asarray(family.A.apply(fit.solution.x))
        predicted = np.select(self.held_out, [np.asarray(family.A.apply(own.x)) for own in found], fitted)
        converged = np.all([own.converged for own in found], axis=0)
        misfit = self._excess_loss(fitted) + self._lost_height(fitted)
        losses = Losses(np.where(converged[..., None], self._excess_loss(predicted), np.nan), misfit)
        return losses, [WarmStart(*own[:2]) for own in found]

    def scores(self, strengths: np.ndarray, losses: Losses) -> Scores:
        """The held-out loss of a sample that the weakest penalties do not predict would drown the others.

        It lies on a narrow peak, or at a jump, where any value between the two sides is a minimiser, or it is an
        outlier. If there are no outliers, it is signal, and counts by how far the fit to all samples misses it.
        Otherwise it counts where a strength predicts it much worse than the weakest, or than most. An outlier is
        missed alike by all.
        """
        order = np.argsort(np.where(np.isnan(losses.expected).any(axis=-1), np.inf, strengths))
        weakest = np.nan_to_num(np.take_along_axis(losses.expected, order[..., :3, None], axis=-2))
        typical = np.median(weakest, axis=-2, keepdims=True)
        limit = self.noise_floor.limit(typical[..., 0, :])[..., None, :]
        if not self.has_no_outliers:
            usual = np.median(np.nan_to_num(losses.expected), axis=-2, keepdims=True)
            excess = np.maximum(losses.expected - MUCH_WORSE * np.minimum(weakest.max(-2, keepdims=True), usual), 0)
            shares = np.where(typical > limit, excess, losses.expected)
            return _averaged(Losses(shares, losses.fitted), self.is_scored)
        shares = np.where((typical > limit) & ~np.isnan(losses.expected), losses.fitted, losses.expected)
        scores = _averaged(Losses(shares, losses.fitted), self.is_scored)
        # A peak may lie wholly in the folds that are not solved.
        missed = np.mean(np.maximum(losses.fitted - limit, 0) * ~self.is_scored[..., None, :], axis=-1)
        return scores._replace(mean=scores.mean + missed)

    def _lost_height(self, fitted: np.ndarray) -> np.ndarray | float:
        """Poisson's loss makes little of a peak's height. So a miss beyond its noise counts as at the usual level."""
        if not (self.has_no_outliers and isinstance(datafit := self.family.data_term, Poisson)):
            return 0.0
        y, mean = (
            for_each_signal(own, self.batch).astype(float) for own in (self.family.y, fitted + datafit.background)
        )
        usual = np.maximum(np.median(y, axis=-1, keepdims=True), 1)
        return self.weights * np.maximum((y - mean) ** 2 - np.maximum(y, mean), 0) / (2 * usual)

    def _excess_loss(self, prediction: np.ndarray) -> np.ndarray:
        """Without the part that depends on y alone, which would pass for scatter."""
        datafit, y = self.family.data_term, np.asarray(self.family.y)

        def excess(prediction: Array, y: Array) -> Array:
            # No finite prediction reaches the least loss of a label.
            least = 0 if isinstance(datafit, Logistic) else datafit.loss(datafit.first_prediction(y), y)
            return datafit.held_out_loss(prediction, y) - least

        with jax.enable_x64(True):  # The square of a float32 may lie outside its range.
            datafit, wide = cast_floats(datafit, jnp.float64), np.promote_types(y.dtype, float)
            losses = np.asarray(by_parts(excess, jnp.asarray(prediction, wide), jnp.asarray(y, wide)))
        return self.weights * for_each_signal(losses.real + losses.imag, self.batch)


def _mean(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.sum(values, axis=-1, where=counts) / np.maximum(counts.sum(axis=-1), 1)


def _averaged(losses: Losses, counts: np.ndarray) -> Scores:
    counts = counts[..., None, :]
    with np.errstate(over="ignore", invalid="ignore"):  # A user's loss may be infinite.
        mean = _mean(losses.expected, counts)
        spread = np.sqrt(_mean((losses.expected - mean[..., None]) ** 2, counts))
    samples = np.broadcast_to(np.maximum(counts.sum(axis=-1), 1), mean.shape)
    return Scores(mean, spread, samples, _mean(losses.fitted, counts))
