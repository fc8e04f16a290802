"""Tables in their own units: the result may not depend on the scale, the origin or the order of the features."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from references import cvxpy_minimiser, relative_error
from scipy import sparse
from sklearn import datasets
from statsmodels.datasets import longley

import jax_blorc as blorc
from experiments.exactness import tables

ROWS, COLUMNS = 80, 8
FUSED = np.vstack([np.eye(COLUMNS), np.diff(np.eye(COLUMNS)[1:], axis=0)])
SETTINGS = [(np.float64, "auto"), (np.float64, "portable"), (np.float32, "auto"), (np.float32, "portable")]
DATAFITS = {"squares": None, "Huber": blorc.datafits.Huber(0.3)}


def drawn(seed):
    """Correlated features after an intercept. They are multiples of 1/64, so that float32 can shift them exactly."""
    rng = np.random.default_rng(seed)
    X = np.round(64 * (rng.normal(size=(ROWS, COLUMNS)) + rng.normal(size=(ROWS, 1)))) / 64
    X[:, 0] = 1
    y = X @ (rng.normal(size=COLUMNS) * (rng.random(COLUMNS) < 0.5)) + 0.5 * rng.normal(size=ROWS)
    return X, y, np.append(0, rng.uniform(0.5, 3, len(FUSED) - 1)), rng


@functools.partial(jax.jit, static_argnums=(0, 1))
def _with_gradients(datafit, method, W, X, y, weights, cotangent):
    def loss(y, weights, probe):
        options = blorc.Options(method=method, probe=probe, warn=False)
        found = blorc.solve(W, y, A=X, weights=weights, datafit=DATAFITS[datafit], options=options)
        return jnp.vdot(found.x, cotangent), found

    return jax.grad(loss, (0, 1, 2), has_aux=True)(y, weights, 0.0)


def outcome(datafit, dtype, method, W, X, y, weights):
    """Ax, the penalty, and the gradients of a linear function of Ax."""
    arrays = [own.astype(dtype) for own in (W, X, y, weights, np.cos(np.arange(ROWS)).round() @ X)]
    (in_y, in_weights, failures), found = _with_gradients(datafit, method, *arrays)
    assert found.converged and not failures
    x = np.asarray(found.x, float)
    return X @ x, weights @ np.abs(W @ x), in_y, in_weights[1:]


@pytest.mark.partly_slow
@pytest.mark.parametrize(("dtype", "method"), SETTINGS)
@pytest.mark.parametrize("datafit", DATAFITS)
def test_scales_origins_and_order_change_nothing(datafit, dtype, method):
    for seed in range(5):
        X, y, weights, rng = drawn(seed)
        expected = outcome(datafit, np.float64, "auto", FUSED, X, y, weights)
        if datafit == "squares":
            assert relative_error(expected[0], X @ cvxpy_minimiser(FUSED, y, X, weights)) < 1e-7
        scales, order = 10 ** rng.uniform(-9, 9, COLUMNS), rng.permutation(COLUMNS)
        origins = np.append(0, np.round(10 ** rng.uniform(0, 7 if dtype == np.float64 else 2.5, COLUMNS - 1)))
        for W, table in [(FUSED * scales, X * scales), (FUSED, X + origins), (FUSED[:, order], X[:, order])]:
            for own, other in zip(outcome(datafit, dtype, method, W, table, y, weights), expected, strict=True):
                assert relative_error(own, other) < (1e-5 if dtype == np.float64 else 2e-3)


@pytest.mark.partly_slow
@pytest.mark.parametrize("method", ["auto", "portable"])
def test_least_squares_on_longleys_data(method):
    data = longley.load_pandas()
    X = np.insert(data.exog.to_numpy(), 0, 1, axis=1)
    found = blorc.solve(np.eye(7), data.endog.to_numpy(), A=X, weights=0.0, options=blorc.Options(method=method))
    # The certified values of NIST's Statistical Reference Datasets.
    certified = [-3482258.63459582, 15.0618722713733, -0.0358191792925910, -2.02022980381683, -1.03322686717359]
    assert found.converged
    np.testing.assert_allclose(found.x, [*certified, -0.0511041056535807, 1829.15146461355], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", tables.PENALTIES)
def test_real_tables_with_an_added_column(penalty):
    datafit = tables.DATAFITS[-1 - tables.PENALTIES.index(penalty)]
    counts = tables.survey(penalty, datafit, range(8), ["float64 auto", "float32 portable"])
    assert counts["float64 auto"]["flagged"] == counts["float64 auto"]["gradient flagged"] == 0
    for own in counts.values():
        assert own["wrong"] == own["gradient wrong"] == 0 and own["gradients"] >= 4


@pytest.mark.slow
def test_a_group_whose_weights_undo_the_units_of_its_columns():
    """One column of each of these is in nanomoles, and another in thousands."""
    for counts in tables.survey("groups", "Huber", [1008, 1011], ["float64 auto", "float32 portable"]).values():
        assert counts["flagged"] == counts["wrong"] == counts["gradient wrong"] == 0 < counts["gradients"]


@pytest.mark.slow
@pytest.mark.parametrize("C", [1, 10, 1000])
def test_logistic_regression_on_the_raw_breast_cancer_table(C):
    X, y = datasets.load_breast_cancer(return_X_y=True)
    X, weights = np.insert(X, 0, 1, axis=1), np.append(0, np.full(30, 1 / C))
    found = blorc.solve(np.eye(31), 1.0 * y, A=X, weights=weights, datafit=blorc.datafits.Logistic())
    x = np.asarray(found.x)
    forces = X.T @ (y - jax.nn.sigmoid(X @ x))
    np.testing.assert_allclose(forces[x != 0], (weights * np.sign(x))[x != 0], atol=1e-4 / C)
    assert found.converged and np.all(np.abs(forces[x == 0]) <= 1 / C)


def times_table(x, X):
    return X @ x


FORMS = {
    "wide": lambda X: {"A": X[:6]},
    "sparse": lambda X: {"A": sparse.csr_array(X)},
    "function": lambda X: {"A": blorc.LinearFunction(times_table, (COLUMNS,), (X,))},
    "smoothed": lambda X: {"A": X, "options": blorc.Options(smoothing=0.1)},
}


@pytest.mark.partly_slow
@pytest.mark.parametrize("form", FORMS)
def test_a_unix_time_in_each_form_of_problem(form):
    X, y, weights, _ = drawn(0)
    X[:, 1], y, origins = 1e7 * X[:, 1], y[: 6 if form == "wide" else None], 1.7e9 * np.eye(COLUMNS)[1]
    near, far = (blorc.solve(FUSED, y, weights=weights / 10, **FORMS[form](own)) for own in (X, X + origins))
    assert near.converged and far.converged
    np.testing.assert_allclose(((X + origins) @ far.x)[: len(y)], (X @ near.x)[: len(y)], atol=1e-6)
    if form != "smoothed":
        scales = np.abs(X).max(axis=0)
        expected = X / scales @ cvxpy_minimiser(FUSED / scales, y, X[: len(y)] / scales, weights / 10)
        np.testing.assert_allclose((X @ near.x)[: len(y)], expected[: len(y)], atol=1e-5)


def test_a_large_mean_of_the_target_changes_only_the_intercept():
    X, y, weights, _ = drawn(0)
    near, far = (blorc.solve(FUSED, y + mean, A=X, weights=weights) for mean in (0, 1e9))
    np.testing.assert_allclose(far.x[1:], near.x[1:], atol=1e-6)
    assert far.converged and far.sign[1:].tolist() == near.sign[1:].tolist()


@pytest.mark.slow
def test_large_numbers_in_float32_are_right_flagged_or_refused():
    days, weights = np.arange(200), np.array([0, 1.0])
    with jax.enable_x64(False):
        frame = pd.DataFrame({"one": 1, "ms": 1_700_000_000_000 + 86_400_000 * days})
        found = blorc.solve(np.eye(2), pd.Series(3_000_000_000 * days), A=frame, weights=weights)
        assert found.converged and float(found.x[1]) == pytest.approx(3e9 / 86_400_000, rel=1e-4)
        for seconds in (0.1, 3):
            table = np.c_[np.ones(200), 1.7e9 + seconds * days]
            with pytest.raises(ValueError, match=r"Column 1 of A .* Subtract"):
                blorc.solve(np.eye(2), 0.05 * days, A=table, weights=weights)
        found = blorc.solve(np.eye(2), 0.05 * days, A=np.float32(table), weights=weights)
        assert not found.converged and float(found.x[1]) == pytest.approx(0.05 / 3, rel=0.1)


@pytest.mark.slow
def test_a_warm_start_is_in_the_users_variables():
    X, y, weights, _ = drawn(0)
    X[:, 1], options = 1.7e9 + 1e7 * X[:, 1], blorc.Options(method="admm")
    cold = blorc.solve(FUSED, y, A=X, weights=weights, options=options)
    warm = blorc.solve(FUSED, y, A=X, weights=weights, options=options, warm_start=cold)
    assert warm.converged and warm.iterations < cold.iterations / 2


@pytest.mark.partly_slow
@pytest.mark.parametrize(("dtype", "method"), SETTINGS)
def test_nearly_equal_features_are_right_or_flagged(dtype, method):
    """Such as the times at which a record was opened and closed, where only their difference predicts."""
    converged = []
    for seconds in (1e6, 1e4, 1e2, 1) if dtype == np.float64 else (1e6, 1e4, 1e2):  # Less would round to zero.
        X, y, weights, _ = drawn(1)
        y, X[:, 1] = y + X[:, 2], 1.7e9 + 1e7 * X[:, 1]
        X[:, 2] = X[:, 1] + seconds * X[:, 2]
        arrays = [own.astype(dtype) for own in (np.eye(COLUMNS), X, y, weights[:COLUMNS])]
        W, X, y, weights = arrays
        found = blorc.solve(W, y, A=X, weights=weights, options=blorc.Options(method=method, warn=False))
        W, X, y, weights = (own.astype(float) for own in arrays)
        whitening = np.linalg.inv(np.linalg.qr(X, "r"))
        best = whitening @ cvxpy_minimiser(whitening, y, X @ whitening, weights)
        costs = [np.sum((X @ x - y) ** 2) / 2 + weights @ np.abs(x) for x in (np.asarray(found.x, float), best)]
        assert not found.converged or costs[0] / costs[1] - 1 < (1e-6 if dtype == np.float64 else 1e-3)
        converged.append(bool(found.converged))
    assert all(converged[: 2 if dtype == np.float64 else 1])
