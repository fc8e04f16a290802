"""scikit-learn estimators. This module needs the `sklearn` extra, and `import jax_blorc` does not load it.

They work in float64, and average the loss over the samples as scikit-learn does.
"""

import math
import numbers
import warnings
from typing import Any, Self

import jax
import numpy as np

from jax_blorc import trends
from jax_blorc.numerics.times import as_times, kind_of_times
from jax_blorc.solver.api import solve
from jax_blorc.solver.options import Solution
from jax_blorc.transforms import trend
from jax_blorc.tuning.tune import tune

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError('jax_blorc.estimators needs scikit-learn: pip install "jax-blorc[sklearn]"') from error

__all__ = ["GeneralizedLasso", "TrendFilter"]


class GeneralizedLasso(RegressorMixin, BaseEstimator):
    """Minimises ‖y − Xw − b‖² / 2n + alpha·‖Dw‖₁.

    Args:
        alpha: The strength, or None to choose it by cross-validation.
        penalty: D: a matrix with a column for each feature, or any other W of `solve`. None gives the lasso.
        fit_intercept: Whether there is a b, which is not penalised.

    Attributes:
        coef_, intercept_: w and b.
        alpha_: The strength that was used.
    """

    def __init__(self, alpha: float | None = 1.0, *, penalty: Any = None, fit_intercept: bool = True) -> None:
        self.alpha, self.penalty, self.fit_intercept = alpha, penalty, fit_intercept

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        means, mean = (X.mean(axis=0), y.mean()) if self.fit_intercept else (np.zeros(X.shape[1]), 0.0)
        with jax.enable_x64(True):
            W = np.eye(X.shape[1]) if self.penalty is None else self.penalty
            solution, self.alpha_ = _fitted(W, y - mean, X - means, self.alpha)
        self.coef_ = np.array(solution.x)
        self.intercept_ = float(mean - means @ self.coef_)
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_ + self.intercept_


class TrendFilter(RegressorMixin, BaseEstimator):
    """Minimises ‖y − x‖² / 2n + alpha·‖Dx‖₁, where D is `transforms.trend` at the times in one column of X.

    Args:
        alpha: The strength, or None to choose it by cross-validation.
        degree: Of the pieces.
        column: The index of the times among the features. They may be unsorted or repeated. They are numbers, or
            dates or durations, which count in seconds.

    Attributes:
        times_, values_: The distinct times, as dates if X has dates, and the fit there.
        knots_: The times at which the pieces meet.
        alpha_: The strength that was used.
    """

    def __init__(self, alpha: float | None = None, *, degree: int = 1, column: int = 0) -> None:
        self.alpha, self.degree, self.column = alpha, degree, column

    def fit(self, X: Any, y: Any) -> Self:
        y = validate_data(self, y=y, y_numeric=True)
        times = self._times(X, reset=True)
        check_consistent_length(times, y)
        first = np.unique(as_times("X", times), return_index=True)[1]
        self.times_ = np.asarray(times)[first]
        with jax.enable_x64(True):
            solution, self.alpha_ = _fitted(trend(times, self.degree), y, None, self.alpha)
        self.values_, self.knots_ = np.asarray(solution.x)[first], trends.knots(times, solution.sign)
        return self

    def predict(self, X: Any, derivative: int = 0) -> np.ndarray:
        """The fit, or this `derivative` of it in time."""
        check_is_fitted(self)
        at = self._times(X, reset=False)
        with jax.enable_x64(True):
            return np.array(trends.predict(self.times_, self.degree, self.values_, at, derivative=derivative))

    def _times(self, X: Any, reset: bool) -> Any:
        """scikit-learn would turn dates into counts of their own unit, and hide that times were float32."""
        checks: dict[str, Any] = {"dtype": (np.float64, np.float32), "ensure_min_samples": 2 if reset else 1}
        is_frame = hasattr(X, "iloc") or hasattr(X, "get_column")  # Of pandas, or of Polars.
        table = X if is_frame else np.asarray(X)
        if len(table.shape) != 2 or not (is_frame or table.dtype.kind in "OMm"):
            return validate_data(self, X, reset=reset, **checks)[:, self.column]
        validate_data(self, X, reset=reset, skip_check_array=True)
        times = getattr(table, "iloc", table)[:, self.column]
        return check_array(times, ensure_2d=False, **checks) if kind_of_times(times) == "numbers" else times

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # It reads one feature.
        return tags


def _fitted(W: Any, y: np.ndarray, A: np.ndarray | None, alpha: Any) -> tuple[Solution, float]:
    y = np.asarray(y, np.float64)
    if alpha is None:
        tuned = tune(W, y, A=A)
        return tuned.solution, float(tuned.strength) / len(y)
    if not (isinstance(alpha, numbers.Real) and 0 <= float(alpha) < math.inf):
        raise ValueError(f"alpha must be a finite number ≥ 0, or None to choose it, but is {alpha!r}.")
    solution = solve(W, y, A=A, weights=len(y) * float(alpha))
    if not solution.converged:
        warnings.warn("The solve did not converge. Raise alpha.", ConvergenceWarning, 3)
    return solution, float(alpha)
