"""Trends at uneven times, and banded matrices."""

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from references import assert_gradient_matches, cvxpy_minimiser, relative_error
from scipy import sparse

import jax_blorc as blorc
from jax_blorc import trends
from jax_blorc.transforms import trend


def written_out(times, degree):
    D = np.diff(np.eye(len(times)), axis=0)
    for k in range(1, degree + 1):
        D = np.diff(D * (k / (times[k:] - times[:-k]))[:, None], axis=0)
    return D


def series(rng, n, *batch):
    times = np.cumsum(rng.exponential(size=(*batch, n)) + 0.1, axis=-1)
    return times, rng.normal(np.sin(9 * times / n) + (times > n / 2), 0.2)


@pytest.mark.parametrize("degree", range(4))
def test_it_is_the_documented_matrix(rng, degree):
    (times, x), u = series(rng, 12), rng.normal(size=11 - degree)
    W, D = trend(times, degree, 3.0), 3 * written_out(times, degree)
    np.testing.assert_allclose(W.apply(x), D @ x)
    np.testing.assert_allclose(W.adjoint(u), u @ D)
    np.testing.assert_allclose(W.squared_row_norms()[0], np.sum(D**2, axis=1))


@pytest.mark.partly_slow
@pytest.mark.parametrize(("degree", "method"), [(2, "auto"), (1, "portable"), (0, "auto"), (2, "portable")])
def test_float32_with_a_clocks_times(rng, degree, method):
    times, y = series(rng, 400)
    times, y, weight = 1.7e9 + np.round(1e3 * times), np.float32(y + 100), 2 * 2e3**degree
    with jax.enable_x64(False):
        found = blorc.solve(trend(times, degree, weight), y, options=blorc.Options(method=method))
    exact = cvxpy_minimiser(weight * written_out(times, degree), y - 100.0)
    assert found.converged and found.iterations < 40 and relative_error(found.x - 100, exact) < 1e-4


@pytest.mark.slow
def test_each_signal_has_its_own_times_and_their_gradient(rng):
    times, y = series(rng, 40, 3)
    solved = jax.jit(lambda times: blorc.solve(trend(times, 1, 2.0), y))
    assert relative_error(solved(times).x[2], cvxpy_minimiser(2 * written_out(times[2], 1), y[2])) < 1e-6
    loss = jax.jit(lambda times: jnp.sum(jnp.sin(solved(times).x)))
    assert_gradient_matches(loss, times, rng.normal(size=times.shape), rtol=1e-4)
    times[1, 5] = times[1, 4]
    assert solved(times).status.tolist() == [0, blorc.Status.INVALID_INPUT, 0]


@pytest.mark.partly_slow
@pytest.mark.parametrize("is_robust", [False, True])
def test_repeated_and_unsorted_times(rng, is_robust):
    times = rng.integers(60, size=150).astype(float)
    y, (distinct, ties) = rng.normal(np.abs(times - 20) / 10, 0.3), np.unique(times, return_inverse=True)
    x, weights, lower = cvxpy.Variable(len(distinct)), rng.uniform(0.5, 2, 150), rng.uniform(0, 0.5, 150)
    extras = {"datafit": blorc.datafits.Huber(0.2, weights=weights), "bounds": (lower, None)} if is_robust else {}
    misfit = weights @ cvxpy.huber(x[ties] - y, 0.2) if is_robust else cvxpy.sum_squares(x[ties] - y)
    cost = misfit / 2 + 3 * cvxpy.norm1(written_out(distinct, 1) @ x)
    cvxpy.Problem(cvxpy.Minimize(cost), [x[ties] >= lower] * is_robust).solve(cvxpy.CLARABEL)
    assert blorc.which_method(trend(times, 1), y, **extras).startswith("interior point")
    assert relative_error(blorc.denoise(trend(times, 1, 3.0), y, **extras), x.value[ties]) < 1e-5


@pytest.mark.partly_slow
@pytest.mark.parametrize(("form", "method"), [(sparse.csr_array, "portable"), (np.asarray, "auto")])
def test_a_banded_matrix_is_recognised_in_any_order(rng, form, method):
    (times, y), options = series(rng, 200), blorc.Options(method=method)
    W = rng.permutation(np.vstack([5 * written_out(times, 2), 0.1 * written_out(times, 0), np.zeros((2, 200))]))
    assert blorc.which_method(form(W), y, options=options) == "interior point"
    x = jax.jit(lambda y: blorc.denoise(form(W), y, options=options))(y)
    assert relative_error(x, cvxpy_minimiser(W, y)) < 1e-6
    assert blorc.which_method(form(W), y, options=blorc.Options(max_iter=12)) == "plain ADMM"
    W[0, [0, 100]] = 1
    assert blorc.which_method(form(W), y) == "ADMM, then Newton"


@pytest.mark.parametrize("degree", range(4))
def test_a_polynomial_is_predicted_exactly(rng, degree):
    times, at = rng.integers(30, size=40), np.array([[-3.5, 7.25], [12.0, 41.0]])
    polynomial = np.polynomial.Polynomial(rng.normal(size=degree + 1))
    for order in range(3):
        found = trends.predict(times + 1.7e9, degree, np.outer([1, 2], polynomial(times)), at + 1.7e9, derivative=order)
        np.testing.assert_allclose(found, np.multiply.outer([1, 2], polynomial.deriv(order)(at)), atol=1e-8)


def test_dates_give_knots_as_dates_and_slopes_for_each_second():
    days = np.array([0, 1, 4, 6, 7, 11, 12])
    dates, x = pd.Timestamp("2024-03-01") + pd.to_timedelta(days, "D"), np.abs(days - 6.0)
    sign = np.sign(np.round(86_400 * trend(dates.tz_localize("UTC"), 1).apply(x), 6))
    assert list(trends.knots(dates, sign)) == [np.datetime64("2024-03-07")]
    assert np.isclose(trends.predict(dates, 1, x, np.datetime64("2024-04-01"), derivative=1), 1 / 86_400)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: trend([0, 1, np.nan, 3], 1), "NaN"),
        (lambda: trend([0, 1, 1], 1), "3 distinct times"),
        (lambda: trend([0, 1, 2], 0.5), "degree"),
        (lambda: trend([[0, 1, 2], [0, 2, 1]], 0), "strictly increasing"),
        (lambda: blorc.denoise(trend([0, 1, 2], 0), np.ones(4)), "3 times"),
        (lambda: blorc.denoise(trend([0, 2, 1], 0), np.ones(4)), "3 times"),
        (lambda: blorc.denoise(trend([[0, 1, 2]] * 2, 0), np.ones((3, 3))), "batch of shape"),
        (lambda: blorc.denoise(blorc.Stacked(trend([0, 2, 1], 0)), np.ones(3)), "Sort them"),
    ],
)
def test_bad_times_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("start", "step"), [(1.7e9, 1), (1.7e9, 60), (1.7e9, 3600), (-1.7e12, 1e6), (2020, 1e-4)])
def test_times_that_float32_has_merged_or_shifted_are_refused(start, step):
    exact, x = start + step * np.arange(50.0), np.ones(50, np.float32)
    rounded = jnp.float32(exact)
    for call in (
        lambda: trend(rounded, 1),
        lambda: trend(np.stack([np.arange(50, dtype=np.float32), rounded]), 0),
        lambda: trends.knots(rounded, np.zeros(10)),
        lambda: trends.predict(rounded, 1, x, exact),
        lambda: trends.predict(exact, 1, x, rounded[3]),
        lambda: jax.jit(lambda at: trends.predict(exact, 1, x, at))(rounded),
    ):
        with pytest.raises(ValueError, match=r"rounded to float32.*Subtract the first"):
            call()
    assert np.isnan(jax.jit(lambda times: trends.predict(times, 0, x, times))(rounded)).all()


def test_traced_times_that_float32_has_shifted_are_invalid_input():
    with jax.enable_x64(False):
        times = jnp.asarray(np.add.outer([0, 1.7e9], 300.0 * np.arange(50)))
        status = jax.jit(lambda times: blorc.solve(trend(times, 1), jnp.ones((2, 50))).status)(times)
    assert status.tolist() == [0, blorc.Status.INVALID_INPUT]


def test_ordinary_float32_times_are_accepted(rng):
    for times in (
        np.arange(10**6),
        np.linspace(0, 1, 10**6),
        rng.random(10**5),
        rng.integers(60, size=500),
        np.repeat(np.linspace(0, 1, 50), 3),
        2000 + np.arange(3000) / 365.25,
        rng.uniform(1990, 2020, 2000),
        1e7 + np.arange(500),
        2_460_000.5 + np.cumsum(rng.integers(3, size=500)),
        1.7e9 + 86_400 * np.cumsum(rng.integers(3, size=500)),
    ):
        assert trend(np.float32(times), 1).shape == times.shape


def test_dates_and_numbers_do_not_mix():
    days, x = np.arange(4), np.arange(4.0)
    dates = np.datetime64("2024-03-01") + days
    for times, at in ((dates, 2.0), (days, dates), (dates, dates - dates[0]), (dates - dates[0], days)):
        with pytest.raises(TypeError, match="cannot be read at"):
            trends.predict(times, 1, x, at)
    for at in (pd.Timestamp("2024-03-03 01:00", tz="Europe/Paris"), dates[2].item(), [pd.Timestamp(dates[2])]):
        assert trends.predict(dates, 1, x, at) == 2
