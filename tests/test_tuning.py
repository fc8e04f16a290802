"""`tune`, and the estimators that are built on it."""

import jax
import numpy as np
import pandas as pd
import pytest
from references import relative_error, rms, steps
from scipy import ndimage
from sklearn.linear_model import Lasso, LassoCV
from sklearn.utils.estimator_checks import check_estimator

import jax_blorc as blorc
from jax_blorc import datafits
from jax_blorc.estimators import GeneralizedLasso, TrendFilter
from jax_blorc.transforms import total_variation, trend


def decibels_lost(tuned, clean):
    return 20 * np.log10(rms(tuned.x, clean) / min(rms(x, clean) for x in tuned.path.x))


@pytest.fixture
def regression(rng):
    A, clean = rng.normal(size=(80, 40)), 1.0 * (np.arange(40) < 5)
    return A, clean, rng.normal(A @ clean)


@pytest.mark.parametrize("sigma", [1.0, None])
def test_a_lasso_from_zero_downwards_with_a_refit(regression, sigma):
    (A, clean, y), W = regression, np.eye(40)
    tuned = blorc.tune(W, y, A=A, sigma=sigma)
    assert decibels_lost(tuned, clean) < 1 and tuned.path.strengths[0] == pytest.approx(np.abs(y @ A).max(), rel=0.01)
    assert tuned.path.degrees_of_freedom.tolist() == np.count_nonzero(tuned.path.x, axis=1).tolist()
    assert relative_error(tuned.x, Lasso(tuned.strength / 80, fit_intercept=False, tol=1e-12).fit(A, y).coef_) < 1e-6
    simple = blorc.tune(W, y, A=A, sigma=sigma, rule="one-standard-error", refit=True)
    kept = np.asarray(simple.solution.x) != 0
    assert simple.strength > tuned.strength and not np.any(simple.x[~kept])
    np.testing.assert_allclose(simple.x[kept], np.linalg.lstsq(A[:, kept], y)[0], atol=1e-6)


@pytest.mark.partly_slow
@pytest.mark.parametrize("sigma", [0.1, None])
def test_each_signal_gets_its_own_strength_in_any_units(rng, sigma):
    clean, y = (own.ravel() for own in steps(rng, 1, 60))
    clean, y, units = clean.repeat(5), np.float32(rng.normal(clean.repeat(5), 0.1)), np.float32([[1], [2.0**-40]])
    with jax.enable_x64(False):
        tuned = blorc.tune(total_variation(1, 1e6), units * y, sigma=sigma and sigma * units)
    assert tuned.x.dtype == np.float32 and tuned.strength[1] / tuned.strength[0] == pytest.approx(2.0**-40, rel=1e-3)
    assert rms(tuned.x[0], clean) < 1.1 * min(rms(x, clean) for x in tuned.path.x[0]) < 0.07


def test_it_compiles_once(rng, caplog):
    y = rng.normal(np.sin(np.arange(151) / 9), 0.1)
    with jax.log_compiles():
        blorc.tune(trend(np.arange(151), 1), y, sigma=0.1)
    assert sum("Compiling jit(_solve)" in line for line in caplog.messages) == 1


@pytest.mark.slow
def test_held_out_samples_at_jumps_do_not_drown_the_others(rng):
    clean = steps(rng, 1, 60)[0].ravel().repeat(5)
    assert decibels_lost(blorc.tune(total_variation(1), rng.normal(clean, 0.003)), clean) < 0.5


TIMES = np.arange(500)


def peaks(height, width):
    return sum(height * np.exp(-(((TIMES - centre) / width) ** 2) / 2) for centre in (150.3, 340))


@pytest.mark.partly_slow
@pytest.mark.parametrize(
    ("clean", "degree"),
    [
        pytest.param(peaks(30, 1), 1, id="narrow"),
        pytest.param(peaks(30, 3), 1, id="wide"),
        pytest.param(peaks(10, 1), 2, id="low"),
        pytest.param(peaks(1e5, 2), 0, id="tall"),
        pytest.param(peaks(1000, 10), 0, id="long flanks"),
        pytest.param(30.0 * (TIMES % 250 == 99), 1, id="spikes"),
        pytest.param(30.0 * (TIMES % 250 // 2 == 50), 0, id="boxes"),
    ],
)
def test_cross_validation_keeps_peaks(rng, clean, degree):
    y = rng.normal(clean)
    tuned = blorc.tune(trend(TIMES, degree), y)
    assert rms(tuned.x, clean) < 0.75 * rms(y, clean) and decibels_lost(tuned, clean) < 2


@pytest.mark.slow
@pytest.mark.parametrize("degree", [0, 1])
def test_peaks_that_crowd_do_not_pass_for_noise(rng, degree):
    is_inside = np.abs(TIMES - 230) < 30
    for clean in (
        40 * is_inside * (TIMES % 4 == 0),
        50 * (rng.random(500) < 0.25),
        40 * is_inside * np.sin(2.1 * TIMES),
    ):
        y = rng.normal(clean)
        assert rms(blorc.tune(trend(TIMES, degree), y).x, clean) < 1.1 * rms(y, clean)


@pytest.mark.slow
def test_bright_peaks_of_counts_keep_their_height(rng):
    for clean in (3 + 100 * (TIMES == 250), 3 + 250 * (TIMES % 7 == 3)):
        y = 1.0 * rng.poisson(clean)
        assert rms(blorc.tune(total_variation(1), y, datafit=blorc.datafits.Poisson()).x, clean) < 1.2 * rms(y, clean)


@pytest.mark.slow
def test_a_peak_in_a_fold_that_is_not_solved_is_kept(rng):
    clean = 300.0 * (np.arange(30_000) == 12_345)
    y = rng.normal(clean)
    assert rms(blorc.tune(total_variation(1), y).x, clean) < 0.3 * rms(y, clean)


@pytest.mark.slow
def test_a_matrix_that_blurs_little_keeps_peaks(rng):
    clean, A = 30.0 * (np.arange(100) % 40 == 30), ndimage.gaussian_filter1d(np.eye(100), 0.4, axis=0)
    y = rng.normal(A @ clean)
    assert rms(blorc.tune(np.diff(np.eye(100), axis=0), y, A=A, folds=5).x, clean) < rms(y, clean)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["even", "uneven", "long tails", "outliers"])
def test_noise_does_not_pass_for_peaks(rng, kind):
    clean, datafit = 3 * np.sin(TIMES / 40), datafits.Huber(1.0) if kind == "outliers" else None
    y = rng.laplace(clean) if kind == "long tails" else rng.normal(clean, 1 + 4 * (kind == "uneven") * (TIMES > 400))
    y += (kind == "outliers") * rng.choice([-30, 0, 30], 500, p=[0.025, 0.95, 0.025])
    assert rms(blorc.tune(trend(TIMES, 1), y, datafit=datafit).x, clean) < 0.3 * rms(y, clean)


@pytest.mark.partly_slow
@pytest.mark.parametrize(("factor", "sigma"), [(1e3, None), (1e3, 1.0), (1e9, None)])
def test_a_useless_feature_in_large_units_does_not_hide_the_others(regression, factor, sigma):
    A, clean, y = regression
    units = np.where(np.arange(40) == 20, factor, 1)
    tuned, plain = (blorc.tune(np.eye(40), y, A=table, sigma=sigma) for table in (A * units, A))
    assert rms(tuned.x * units, clean) < 1.25 * rms(plain.x, clean)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [1.0, None])
def test_the_units_of_y_do_not_matter_in_float32(regression, sigma):
    A, _, y = map(np.float32, regression)
    with jax.enable_x64(False):
        plain = blorc.tune(np.eye(40), y, A=A, sigma=sigma)
        for unit in (1e-20, 1e20):
            tuned = blorc.tune(np.eye(40), np.float32(unit) * y, A=A, sigma=sigma and unit)
            assert relative_error(np.float64(tuned.x) / unit, plain.x) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "datafit",
    [None, datafits.Huber(1.0), datafits.Quantile(0.5), datafits.Poisson(), datafits.Logistic()],
    ids=lambda datafit: type(datafit).__name__,
)
def test_a_raw_table_with_an_intercept_and_features_held_at_zero(rng, datafit):
    features = rng.normal(size=(300, 10))
    clean = 2 * features[:, :4].sum(axis=1) + (0 if isinstance(datafit, datafits.Logistic) else 20)
    draw = {datafits.Poisson: rng.poisson, datafits.Logistic: lambda mean: rng.logistic(mean) > 0}
    y = 1.0 * draw.get(type(datafit), rng.normal)(clean)
    X = np.c_[1.7e9 + 3e7 * features[:, 0], 2010 + 8 * features[:, 1], features[:, 2:], np.ones(300)]
    weights = np.array([1, 1, 1, 1, 1, 1, 1e6, np.inf, np.inf, np.inf, 0])
    tuned = blorc.tune(np.eye(11), y, A=X, weights=weights, datafit=datafit, folds=4)
    assert rms(X @ tuned.x, clean) < 0.3 * clean.std() and not tuned.x[7:10].any()


def test_weights_that_leave_nothing_to_choose_are_refused():
    with pytest.raises(ValueError, match="no strength to choose"):
        blorc.tune(np.eye(2), np.ones(2), weights=np.array([0, np.inf]))


@pytest.mark.slow
def test_a_fine_oscillation_is_not_passed_over(rng):
    clean = np.sin(np.arange(3000) / 3) + np.arange(3000) / 1000
    assert rms(blorc.tune(trend(np.arange(3000), 1), rng.normal(clean, 0.3), sigma=0.3).x, clean) < 0.2


@pytest.mark.slow
def test_the_degrees_of_freedom_of_an_image_are_its_regions(rng):
    clean = np.kron(rng.random((2, 2)), np.ones((5, 5)))
    tuned = blorc.tune(total_variation(2), rng.normal(clean, 0.1), sigma=0.1)
    for x, freedom in zip(tuned.path.x, tuned.path.degrees_of_freedom, strict=True):
        assert freedom == pytest.approx(1 + np.sum(np.diff(np.sort(x, None)) > 1e-6), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counts", "gaps", "blur", "complex", "groups"])
def test_other_problems(rng, kind):
    clean, W, problem = np.repeat([2.0, 12, 8, 0.5, 5, 10, 3, 7, 12, 6], 20), total_variation(1), {}
    y = rng.normal(clean, 2)
    if kind == "counts":
        y, problem = rng.poisson(clean), {"datafit": blorc.datafits.Poisson(), "bounds": (0, None)}
    elif kind == "gaps":
        y = np.where(rng.random(200) < 0.9, y, np.nan)
        problem = {"A": blorc.Mask(np.isfinite(y)), "sigma": 2.0}
    elif kind == "blur":
        y, problem = rng.normal(ndimage.uniform_filter1d(clean, 3, mode="wrap"), 2), {"A": blorc.Blur(np.ones(3) / 3)}
    elif kind == "complex":
        y, problem = y + 1j * rng.normal(0, 2, 200), {"sigma": 2.0}
    else:
        W, problem = blorc.Grouped(np.diff(np.eye(200), axis=0), np.arange(199) // 2), {"sigma": 2.0}
    tuned = blorc.tune(W, y, **problem)
    errors = [np.linalg.norm(x - clean) for x in (tuned.x, *tuned.path.x)]
    assert np.ptp(tuned.path.x[0].real) < 1e-4 and errors[0] < 1.15 * min(errors)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sigma": 0}, "positive"),
        ({"sigma": np.ones(3)}, "broadcast"),
        ({"rule": "1se"}, "rule"),
        ({"folds": 1}, "folds"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        blorc.tune(np.eye(4), np.ones(4), **arguments)


def test_nan_and_tracers_are_refused():
    with pytest.raises(ValueError, match="Mask"):
        blorc.tune(np.eye(2), np.array([1, np.nan]))
    with pytest.raises(TypeError, match="not under jit"):
        jax.jit(blorc.tune)(np.eye(2), np.ones(2))


def test_the_lasso_estimator_agrees_with_scikit_learn(regression):
    A, _, y = regression
    ours, theirs = GeneralizedLasso(0.1).fit(A + 1, y + 3), Lasso(0.1, tol=1e-12).fit(A + 1, y + 3)
    assert relative_error(ours.predict(A), theirs.predict(A)) < 1e-7


@pytest.mark.parametrize("alpha", [0.01, None])
@pytest.mark.parametrize("feature", [0, 20], ids=["useful", "useless"])
def test_a_feature_in_large_units_does_not_hurt_the_lasso_estimator(regression, alpha, feature):
    A, _, y = regression
    X = A * np.where(np.arange(40) == feature, 1e8, 1)
    reference = (LassoCV() if alpha is None else Lasso(alpha)).fit(A, y).score(A, y)
    assert GeneralizedLasso(alpha).fit(X, y).score(X, y) > reference - (0.03 if alpha is None else 1e-3)


@pytest.mark.slow
def test_the_trend_estimator_finds_a_knot(rng):
    times = rng.uniform(0, 10, (300, 1))
    fitted = TrendFilter().fit(times, rng.normal(np.abs(times[:, 0] - 4), 0.1))
    assert np.abs(fitted.knots_ - 4).min() < 0.2
    np.testing.assert_allclose(fitted.predict([[2], [7]], derivative=1), [-1, 1], atol=0.1)
    assert fitted.predict([[11]]) == pytest.approx(7, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [GeneralizedLasso(), TrendFilter(0.01)])
def test_scikit_learns_own_checks(estimator):
    results = check_estimator(estimator, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.slow
def test_the_freedom_of_a_logistic_lasso_is_its_number_of_features(rng):
    A = rng.normal(size=(100, 12))
    labels = 1.0 * (rng.logistic(2 * A[:, :3].sum(axis=1)) > 0)
    tuned = blorc.tune(np.eye(12), labels, A=A, datafit=blorc.datafits.Logistic(), folds=3)
    assert tuned.degrees_of_freedom == pytest.approx(np.count_nonzero(tuned.x), abs=0.01)


def test_the_trend_estimator_reads_dates_in_any_unit_zone_or_table():
    dates, y = np.datetime64("2024-03-01", "s") + 3600 * np.arange(30), np.abs(np.arange(30.0) - 12)
    fitted = TrendFilter(1.0).fit(dates[:, None], y)
    assert fitted.knots_[0] == dates[12]
    for unit in ("h", "ns"):
        np.testing.assert_allclose(fitted.predict(dates.astype(f"M8[{unit}]")[:, None]), y, atol=0.01)
    with pytest.raises(TypeError, match="times are dates"):
        fitted.predict([[1.7e9]])

    zoned = pd.DatetimeIndex(dates, tz="UTC").as_unit("ns").tz_convert("Asia/Tokyo")
    table = pd.DataFrame({"site": "a", "time": zoned, "hour": np.arange(30)})
    for X in (table, table.to_numpy()):
        other = TrendFilter(1.0, column=1).fit(X, y)
        assert other.knots_[0] == zoned[12]
        np.testing.assert_allclose(other.predict(X), fitted.values_)
    in_utc = TrendFilter(1.0, column=1).fit(table, y).predict(table.assign(time=dates))
    np.testing.assert_allclose(in_utc, fitted.values_)
    assert TrendFilter(1e-3, column=2).fit(table, y).knots_[0] == 12
    with pytest.raises(ValueError, match="rounded to float32"):
        TrendFilter(1.0).fit(np.float32(1.7e9 + 60 * np.arange(30))[:, None], y)
