import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_gradient_matches, convolution_matrix, cvxpy_minimiser, relative_error

import jax_blorc as blorc
from experiments.speed.series import by_clarabel, make_series

LENGTH = 5000


def differences(order, weight):
    return weight * np.diff(np.eye(order + 1), order, axis=0)


def on_splines(values, knots, order):
    """The nearest series whose differences of this order vanish but at the `knots`."""
    basis = np.zeros((len(values), order + len(knots)))
    basis[np.r_[:order, knots + order], np.arange(basis.shape[1])] = 1
    for _ in range(order):
        basis = np.cumsum(basis, axis=0)
    orthonormal, _ = np.linalg.qr(basis / basis[-1])
    return orthonormal @ (values @ orthonormal)


@jax.jit
def solved_and_pulled_back(filters, y, cotangent):
    def minimiser(y):
        solution = blorc.solve(blorc.Convolution(filters), y)
        return solution.x, solution

    _, pullback, solution = jax.vjp(minimiser, y, has_aux=True)
    return solution, pullback(cotangent)[0]


@pytest.mark.parametrize(("order", "weight"), [(1, 0.5), (1, 20), (2, 50), (2, 3000), (3, 300)])
def test_trend_filtering_matches_clarabel_in_few_steps(rng, order, weight):
    filters, y, cotangent = differences(order, weight), make_series(LENGTH), rng.normal(size=LENGTH)
    solution, gradient = solved_and_pulled_back(filters, y, cotangent)
    assert solution.converged and solution.iterations < 50
    assert relative_error(solution.x, by_clarabel(filters[0], y, 1e-14)[0]) < 1e-6
    # While the knots stay, x is a spline on them, and its derivative is the projection on those splines.
    assert relative_error(gradient, on_splines(cotangent, np.flatnonzero(solution.sign[0]), order)) < 1e-6
    direction = 1e-5 * rng.normal(size=LENGTH)
    ahead, behind = (solved_and_pulled_back(filters, y + sign * direction, cotangent)[0] for sign in (1, -1))
    assert (ahead.sign == behind.sign).all()
    np.testing.assert_allclose(gradient @ direction, cotangent @ (ahead.x - behind.x) / 2, rtol=1e-4)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_an_overwhelming_penalty_fits_a_polynomial_and_so_does_its_derivative(rng, order):
    y, cotangent, time = make_series(LENGTH), rng.normal(size=LENGTH), np.linspace(-1, 1, LENGTH)
    solution, gradient = solved_and_pulled_back(differences(order, 1e14), y, cotangent)
    assert solution.converged and not solution.sign.any()
    for found, data in ((solution.x, y), (gradient, cotangent)):
        fitted = np.polyval(np.polyfit(time, data, order - 1), time)
        assert np.linalg.norm(found - fitted) < 1e-6 * np.linalg.norm(data)


def test_derivative_of_total_variation_averages_over_each_piece(rng):
    y, cotangent = make_series(LENGTH), rng.normal(size=LENGTH)
    solution, gradient = solved_and_pulled_back(differences(1, 3.0), y, cotangent)
    piece = np.cumsum(np.abs(np.diff(solution.x, prepend=solution.x[0])) > 1e-7)
    np.testing.assert_array_equal(solution.sign[0] != 0, np.diff(piece))
    np.testing.assert_allclose(gradient, (np.bincount(piece, cotangent) / np.bincount(piece))[piece], atol=1e-7)


def test_float32_without_x64_is_exact_to_its_rounding(rng):
    arrays = [a.astype(np.float32) for a in (differences(3, 300), 1e4 + make_series(LENGTH), rng.normal(size=LENGTH))]
    exact, exact_gradient = solved_and_pulled_back(*(a.astype(float) for a in arrays))
    with jax.enable_x64(False):
        solution, gradient = jax.device_get(solved_and_pulled_back(*arrays))
    assert solution.converged and solution.x.dtype == gradient.dtype == np.float32
    assert relative_error(solution.x, exact.x) < 1e-6 and relative_error(gradient, exact_gradient) < 1e-5
    assert np.linalg.norm(solution.x - exact.x) <= solution.error


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.partly_slow
def test_several_filters_with_weights_match_cvxpy(rng, masked):
    filters, y = np.array([[-1.0, 1, 0], [20, -40, 20]]), make_series(600).reshape(2, 300)
    observed = rng.random(y.shape) > 0.3 * masked
    observed[0, 100:140] = not masked
    weights = rng.uniform(0.2, 2, (2, 2, 298))

    @jax.jit
    def restored(y, weights):
        A = blorc.Mask(observed) if masked else None
        return blorc.reconstruct(blorc.Convolution(filters), y, A, weights=weights)

    matrix = convolution_matrix(filters, (300,))
    for x, signal, seen, own in zip(restored(y, weights), y, observed, weights, strict=True):
        exact = cvxpy_minimiser(matrix, signal * seen, np.diag(1.0 * seen), own.ravel())
        assert relative_error(x[seen], exact[seen]) < 1e-6
    loss = jax.jit(lambda point: jnp.sum(observed * jnp.sin(restored(*point))))
    direction = rng.normal(size=y.shape), rng.normal(size=weights.shape)
    assert_gradient_matches(loss, (y, weights), direction, step=1e-5, rtol=1e-4)


def test_a_batch_solved_in_groups_keeps_its_order_and_its_bad_signal(rng):
    y = rng.normal(size=(19, 1100)) * np.geomspace(1e-3, 1e3, 19)[:, None]
    y[17, 5] = np.nan
    solution = blorc.solve(blorc.Convolution(differences(1, 2.0)), y)
    assert solution.converged.tolist() == [index != 17 for index in range(19)]
    for index in (0, 9, 18):
        exact = by_clarabel(differences(1, 2.0)[0], y[index], 1e-14)[0]
        assert np.linalg.norm(solution.x[index] - exact) < 1e-6 * np.linalg.norm(y[index])


def test_what_float64_can_resolve_is_right_and_the_rest_is_flagged():
    y, time = make_series(LENGTH), np.linspace(-1, 1, LENGTH)
    for order, can_be_resolved in ((2, True), (6, False)):
        solution = blorc.solve(blorc.Convolution(differences(order, 1e25)), y)
        is_right = relative_error(solution.x, np.polyval(np.polyfit(time, y, order - 1), time)) < 1e-6
        assert solution.converged == is_right == can_be_resolved
