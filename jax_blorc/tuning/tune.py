"""`tune`."""

import dataclasses
import warnings
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.datafits import Datafit
from jax_blorc.numerics.arrays import is_concrete
from jax_blorc.solver.api import DEFAULTS, which_method
from jax_blorc.solver.options import ConvergenceWarning, Options, Solution, WarmStart
from jax_blorc.tuning.family import Family
from jax_blorc.tuning.freedom import Fitter
from jax_blorc.tuning.path import Walker, taken
from jax_blorc.tuning.scores import CrossValidation, Stein

PATH_TOL, FOLD_TOL = 1e-4, 1e-3  # For methods that pay for each digit.
SMOOTHING_WIDTH = 0.8  # In the logarithm of the strength. Fitted on tuning problems.
HOLDING = 10.0  # In a refit, the strength on the rows that stay zero, over the one that makes x flat.


class Path(NamedTuple):
    """Every strength that was tried, from the strongest down, along the axis that follows the batch.

    Attributes:
        strengths: The factors on W. At the first, x is flat.
        scores: Stein's estimate of the mean squared error of Ax, or the mean loss on held-out samples, where
            those of a peak count by their misfit. NaN where a solve did not converge.
        standard_errors: Of the scores.
        degrees_of_freedom: The trace of ∂(Ax)/∂y.
        x: The minimisers. Those of large images are solved only to about 1e-4.
    """

    strengths: np.ndarray
    scores: np.ndarray
    standard_errors: np.ndarray
    degrees_of_freedom: np.ndarray
    x: np.ndarray


class Tuned(NamedTuple):
    """The result of `tune`. Every field has the batch axes of y.

    Attributes:
        x: The minimiser at `strength`, or its refit.
        strength: The chosen factor on W.
        degrees_of_freedom: Those of that minimiser.
        solution: Its `Solution`, whose `sign` holds the pattern.
        path: All that was tried.
    """

    x: Array
    strength: np.ndarray
    degrees_of_freedom: np.ndarray
    solution: Solution
    path: Path


def tune(
    W: Any,
    y: Any,
    *,
    A: Any = None,
    datafit: Datafit | None = None,
    sigma: Any = None,
    weights: Any = None,
    bounds: tuple[Any, Any] | None = None,
    rule: Literal["best", "one-standard-error"] = "best",
    refit: bool = False,
    folds: int = 10,
    options: Options = DEFAULTS,
) -> Tuned:
    """Choose for each signal the multiple of W that predicts best. It loops in Python, so not under `jit` or `grad`.

    Args:
        W, y, A, datafit, weights, bounds, options: As for `solve`. The scales of W and of y do not matter.
        sigma: The level of Gaussian noise in y, or in each part of a complex y, broadcast against it. Strengths are
            then scored by Stein's unbiased risk estimate, and without it by cross-validation.
        rule: "one-standard-error" takes the strongest penalty whose score is within one standard error of the best.
        refit: Whether x is fitted again without shrinkage: rows that are zero stay so, and the others are free.
        folds: For cross-validation. Of a large signal, only as many are solved as hold out 5,000 samples.
    """
    if rule not in ("best", "one-standard-error"):
        raise ValueError(f'rule must be "best" or "one-standard-error", but is {rule!r}.')
    if not is_concrete((W, y, A, datafit, sigma, weights, bounds, options)):
        raise TypeError(
            "tune loops in Python, so not under jit, vmap or grad. Tune outside, and solve at its strength."
        )
    family = Family.of(W, y, A, weights, bounds, datafit, options)
    quiet = on_path = for_folds = dataclasses.replace(options, warn=False)
    method = which_method(*family[:2], A=family.A, bounds=family.bounds, datafit=family.datafit, options=options)
    if options.tol is None and method in ("ADMM", "ADMM, then Newton-CG"):
        on_path, for_folds = (dataclasses.replace(quiet, tol=tol) for tol in (PATH_TOL, FOLD_TOL))
    scorer = CrossValidation(family, folds, for_folds) if sigma is None else Stein(family, sigma)
    strengths, fits, scores = Walker(Fitter(family, on_path), scorer).walked()

    errors = scores.spread / np.sqrt(scores.samples)
    path = Path(strengths, scores.mean, errors, fits.degrees_of_freedom, np.asarray(fits.solution.x))
    index = _chosen(path, rule)
    strength, (solution, freedom) = taken((strengths, fits), index)
    if on_path is not quiet:
        solution = family.solved(strength, WarmStart(*solution[:2]), quiet)
    solution = result = jax.tree.map(jnp.asarray, solution)
    if refit:
        held = family._replace(weights=jnp.where(solution.sign == 0, family.weights, 0), even_weight=None)
        result = held.solved(HOLDING * path.strengths[..., 0], WarmStart(*solution[:2]), quiet)
    if options.warn:
        _warn_if_unconverged(path, index, solution.converged & result.converged)
    return Tuned(result.x, strength, freedom, solution, path)


def _chosen(path: Path, rule: str) -> np.ndarray:
    """The index of a strength for each signal."""
    scores = _smoothed(path)
    best = np.argmin(scores, axis=-1, keepdims=True)
    if rule == "best":
        return best[..., 0]
    return np.asarray(np.argmax(scores <= np.take_along_axis(scores + path.standard_errors, best, -1), axis=-1))


def _smoothed(path: Path) -> np.ndarray:
    """A score jumps whenever a row enters or leaves, so each is read from a parabola through those near it."""
    usable, logarithms = np.isfinite(path.scores), np.log(path.strengths)
    offsets = (logarithms[..., None, :] - logarithms[..., :, None]) / SMOOTHING_WIDTH
    roots = np.exp(-(offsets**2) / 4) * usable[..., None, :]
    shares = np.linalg.pinv(roots[..., None] * offsets[..., None] ** np.arange(3))[..., 0, :] * roots
    smoothed = np.sum(shares * np.where(usable, path.scores, 0)[..., None, :], axis=-1)
    # Beside a steep rise a parabola overshoots, by more than noise can explain.
    leeway = path.standard_errors / 4
    return np.where(usable, np.clip(smoothed, path.scores - leeway, path.scores + leeway), np.inf)


def _warn_if_unconverged(path: Path, index: np.ndarray, converged: Array) -> None:
    is_near = np.abs(np.arange(path.scores.shape[-1]) - index[..., None]) <= 1
    if not np.all(converged) or np.any(is_near & np.isnan(path.scores)):
        message = (
            "A solve at or next to the chosen strength did not converge, so a better one may have been passed over. "
            "See path.scores, and raise Options.max_iter or Options.tol, or use float64."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
