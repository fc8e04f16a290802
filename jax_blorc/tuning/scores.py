"""Estimates of how well a fit predicts: Stein's, and cross-validation."""

import math
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.operators.parts import by_parts
from jax_blorc.solver.options import Options, WarmStart
from jax_blorc.tuning.family import Family, for_each_signal
from jax_blorc.tuning.freedom import Fit

ENOUGH_HELD_OUT = 5000  # Samples. Further folds would only cost time.
# Over the usual loss. Gaussian noise goes so far once in 2,000 samples.
UNPREDICTABLE = 12.0  # Fitted on tuning problems.


class Scores(NamedTuple):
    """For each signal, along a last axis of strengths."""

    mean: np.ndarray  # NaN if a solve did not converge.
    spread: np.ndarray  # The standard deviation of one sample's share.
    samples: np.ndarray


class Scorer(Protocol):
    def cold_starts(self) -> list[WarmStart]:
        """For its own solves."""

    def losses(self, strength: np.ndarray, fit: Fit, starts: list[WarmStart]) -> tuple[np.ndarray, list[WarmStart]]:
        """Each sample's share of the score, flattened, and the starts for the next strength."""

    def scores(self, strengths: np.ndarray, losses: np.ndarray) -> Scores:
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

    def losses(self, strength: np.ndarray, fit: Fit, starts: list[WarmStart]) -> tuple[np.ndarray, list[WarmStart]]:
        family, samples = self.family, np.maximum(self.seen.sum(axis=-1, keepdims=True), 1)
        squares = np.abs(for_each_signal(family.y - family.A.apply(fit.solution.x), self.batch) / self.sigma) ** 2
        risks = (squares + 2 * fit.degrees_of_freedom[..., None] / samples) / (1 + jnp.iscomplexobj(family.y)) - 1
        return risks * samples / np.maximum(np.sum(self.sigma**-2.0, axis=-1, keepdims=True), np.finfo(float).tiny), []

    def scores(self, strengths: np.ndarray, losses: np.ndarray) -> Scores:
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
        self.weights = for_each_signal(family.sample_weights * np.any(self.held_out, axis=0), self.batch)

    def cold_starts(self) -> list[WarmStart]:
        return [self.family.cold_start()] * len(self.folds)

    def losses(self, strength: np.ndarray, fit: Fit, starts: list[WarmStart]) -> tuple[np.ndarray, list[WarmStart]]:
        family, each_fold = self.family, zip(self.folds, starts, strict=True)
        found = [fold.solved(self.share * strength, start, self.options) for fold, start in each_fold]
        predicted = np.select(self.held_out, [np.asarray(family.A.apply(own.x)) for own in found])
        losses = by_parts(self._excess_loss, jnp.asarray(predicted, family.y.dtype), family.y)
        losses = self.weights * for_each_signal(losses.real + losses.imag, self.batch)
        converged = np.all([own.converged for own in found], axis=0)
        return np.where(converged[..., None], losses, np.nan), [WarmStart(*own[:2]) for own in found]

    def scores(self, strengths: np.ndarray, losses: np.ndarray) -> Scores:
        """A sample that the weakest penalties do not predict is left out, since its loss would drown the others.

        It is an outlier, or lies at a jump, where any value between the two sides is a minimiser.
        """
        weakest = np.take_along_axis(losses, np.argsort(strengths)[..., :3, None], axis=-2)
        typical, counts = np.median(np.nan_to_num(weakest), axis=-2), self.weights > 0
        for _ in range(4):
            usual = _averaged(typical[..., None, :], counts).mean
            counts = counts & ~(typical > UNPREDICTABLE * np.maximum(usual, self.family.data_term.usual_loss))
        return _averaged(losses, counts)

    def _excess_loss(self, prediction: Array, y: Array) -> Array:
        """Without the part that depends on y alone, which would pass for scatter."""
        datafit = self.family.data_term
        return datafit.held_out_loss(prediction, y) - datafit.loss(datafit.first_prediction(y), y)


def _averaged(losses: np.ndarray, counts: np.ndarray) -> Scores:
    counts = counts[..., None, :]
    samples = np.broadcast_to(np.maximum(counts.sum(axis=-1), 1), losses.shape[:-1])
    with np.errstate(over="ignore", invalid="ignore"):  # A user's loss may be infinite.
        mean = np.sum(losses, axis=-1, where=counts) / samples
        return Scores(mean, np.sqrt(np.sum((losses - mean[..., None]) ** 2, axis=-1, where=counts) / samples), samples)
