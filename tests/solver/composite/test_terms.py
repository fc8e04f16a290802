"""Bounds, groups, stacks and data terms, against CVXPY and finite differences."""

import dataclasses
import warnings

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_gradient_matches, complex_normal, matrix_of, random_like, relative_error, steps
from scipy import optimize, sparse

import jax_blorc as blorc
from experiments.exactness import composite
from experiments.exactness.composite_problems import DATAFITS, data_term
from jax_blorc import datafits
from jax_blorc.transforms import total_variation

CHAIN, SERIES = np.diff(np.eye(20), axis=0), blorc.Convolution(np.array([[-1.0, 1]]))


def least(x, cost, *constraints):
    with warnings.catch_warnings(action="ignore"):  # With cones, Clarabel can end just short of these.
        cvxpy.Problem(cvxpy.Minimize(cost), constraints).solve(cvxpy.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return x.value


SURVEYED = [("series", "Quantile"), ("group lasso", "Poisson")]
SURVEYED += [("matrix", "Huber"), ("fused lasso", "Logistic"), ("image", "Quadratic"), ("blurred image", "Poisson")]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "datafit"), SURVEYED)
def test_a_slice_of_the_survey(kind, datafit):
    for counts in composite.survey(kind, datafit, range(4)).values():
        assert counts["gradients"] >= 2
        assert counts["flagged"] == counts["x wrong"] == counts["gradient wrong"] == 0


@pytest.mark.core
def test_a_bounded_robust_trend_and_its_gradient_in_float32():
    (counts,) = composite.survey("series", "Huber", range(3), ["float32 auto"]).values()
    assert counts["gradients"] == 3 and counts["x wrong"] == counts["gradient wrong"] == 0


@pytest.mark.parametrize("name", DATAFITS)
def test_each_loss_is_the_documented_one(rng, name):
    y = rng.integers(2, size=9).astype(float)
    parameters, prediction = [0.3] * (name in ("Huber", "Quantile", "Poisson")), rng.uniform(0.1, 2, 9)
    # CVXPY's Poisson term differs by a constant.
    ours, theirs = (
        [loss(prediction + shift) for shift in (0, 1)]
        for loss in (
            lambda own: getattr(datafits, name)(*parameters).loss(own, y),
            lambda own: data_term(name, cvxpy.Constant(own), y, 0.3).value,
        )
    )
    np.testing.assert_allclose(ours[1] - ours[0], theirs[1] - theirs[0], atol=1e-12)


def test_bounds_are_met_exactly_and_may_be_infinite_or_equal(rng):
    A, y = rng.normal(size=(30, 20)), rng.normal(size=(2, 30))
    lower, upper = np.r_[np.full(10, -np.inf), np.zeros(10)], np.r_[np.full(19, 0.1), 0]
    x, variable = blorc.reconstruct(0.3 * CHAIN, y, A, bounds=(lower, upper)), cvxpy.Variable(20)
    cost = cvxpy.sum_squares(A @ variable - y[1]) / 2 + 0.3 * cvxpy.norm1(CHAIN @ variable)
    expected = least(variable, cost, variable[10:] >= 0, variable <= upper)
    np.testing.assert_allclose(x[1], expected, atol=1e-6)
    assert np.array_equal(x[1] == 0, abs(expected) < 1e-6) and np.array_equal(x[1] == 0.1, abs(expected - 0.1) < 1e-6)


def test_groups_take_any_labels_and_a_weight_each_and_give_exact_zeros(rng):
    A, labels, weights = rng.normal(size=(30, 12)), np.array([7, -2, 40] * 4), np.array([1.0, 30, 2])
    y, x = A @ rng.normal(size=12), cvxpy.Variable(12)
    found = blorc.solve(blorc.Grouped(np.eye(12), labels), y, A=A, weights=3 * weights)
    norms = [cvxpy.norm(x[labels == label]) for label in (-2, 7, 40)]
    expected = least(x, cvxpy.sum_squares(A @ x - y) / 2 + 3 * weights @ cvxpy.hstack(norms))
    np.testing.assert_allclose(found.x, expected, atol=1e-5)
    assert np.array_equal(found.x == 0, labels == 7) and np.array_equal(found.sign, np.sign(found.x))
    np.testing.assert_allclose(A.T @ (A @ found.x - y) + found.dual, 0, atol=1e-7)


@pytest.mark.parametrize("shape", [(18, 19), (5, 6), (3, 4, 3)])
@pytest.mark.partly_slow
def test_isotropic_total_variation(rng, shape):
    y, weights, x = rng.normal(size=shape), rng.uniform(0.2, 0.5, shape), cvxpy.Variable(np.prod(shape))
    W = total_variation(len(shape), isotropic=True)
    differences = (sparse.csr_array(matrix_of(W.apply, shape)) @ x).reshape((len(shape), -1), "C")
    expected = least(x, cvxpy.sum_squares(x - y.ravel()) / 2 + weights.ravel() @ cvxpy.norm(differences, axis=0))
    np.testing.assert_allclose(blorc.denoise(W, y, weights=weights).ravel(), expected, atol=1e-4)


def test_a_stack_of_different_kinds_with_weights_for_each(rng):
    y, pairs, x = steps(rng, 1, 20)[1][0] - 0.5, np.arange(20) // 2, cvxpy.Variable(20)
    W = blorc.Stacked(SERIES, sparse.eye_array(20), blorc.Grouped(np.eye(20), pairs))
    found = blorc.solve(W, y, weights=(0.2, np.linspace(0, 0.1, 20), 0.05))
    penalty = 0.2 * cvxpy.norm1(CHAIN @ x) + np.linspace(0, 0.1, 20) @ cvxpy.abs(x)
    penalty += 0.05 * cvxpy.sum(cvxpy.norm(x.reshape((10, 2), "C"), axis=1))
    np.testing.assert_allclose(found.x, least(x, cvxpy.sum_squares(x - y) / 2 + penalty), atol=1e-5)
    np.testing.assert_allclose(found.x - y + found.dual @ matrix_of(W.apply, (20,)), 0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "portable"])
def test_long_series_with_gaps_and_two_filters_take_tens_of_steps(rng, method):
    n, x = 3000, cvxpy.Variable(3000)
    y, seen = np.cumsum(rng.normal(size=n)) / 10 + rng.standard_t(2, n), rng.random(n) < 0.8
    W = blorc.Stacked(SERIES, blorc.Convolution(np.array([[30.0, -60, 30]])))
    problem = {"A": blorc.Mask(seen), "bounds": (None, 1.0), "datafit": datafits.Quantile(0.7)}
    found = blorc.solve(W, np.where(seen, y, np.nan), options=blorc.Options(method=method), **problem)
    cost = seen @ data_term("Quantile", x, y, 0.7) + cvxpy.tv(x) + 30 * cvxpy.norm1(cvxpy.diff(x, 2))
    least(x, cost, x <= 1)
    best, x.value = cost.value, np.asarray(found.x)
    assert found.converged and found.iterations < 70 and cost.value == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("kind", ["complex A", "real A", "real x"])
@pytest.mark.slow
def test_complex_data(rng, kind):
    """A group holds both parts, and Huber's loss takes each on its own."""
    sampled, parts = rng.random(20) < 0.7, [cvxpy.Variable(20), cvxpy.Variable(20)]
    A = {"complex A": complex_normal(rng, 20, 20), "real A": rng.normal(size=(20, 20))}.get(kind)
    matrix = sampled[:, None] * np.fft.fft(np.eye(20), norm="ortho") if A is None else A
    y = complex_normal(rng, 20) * (sampled if A is None else 1)
    residuals = (
        matrix.real @ parts[0] - matrix.imag @ parts[1] - y.real,
        matrix.imag @ parts[0] + matrix.real @ parts[1] - y.imag,
    )
    cost = sum(cvxpy.sum(cvxpy.huber(own, 0.8)) / 2 for own in residuals)
    cost += 0.3 * cvxpy.sum(cvxpy.norm(cvxpy.vstack([CHAIN @ own for own in parts]), axis=0))
    least(parts[0], cost, *([parts[1] == 0] if A is None else []))

    @jax.jit
    def solved(y):
        W = blorc.Grouped(0.3 * CHAIN, np.arange(19))
        return blorc.reconstruct(W, y, blorc.Fourier(sampled) if A is None else A, datafit=datafits.Huber(0.8))

    np.testing.assert_allclose(solved(y), parts[0].value + 1j * parts[1].value, atol=1e-4)
    assert_gradient_matches(lambda y: jnp.sum(jnp.abs(solved(y)) ** 3), y, random_like(rng, y), rtol=1e-4)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LogRate(datafits.Datafit):
    exposure: jax.Array

    def loss(self, prediction, y):
        return self.exposure * jnp.exp(prediction) - y * prediction


@pytest.mark.slow
def test_a_datafit_of_ones_own_needs_only_its_loss(rng):
    y, x = rng.poisson(np.repeat([3.0, 80], 10)).astype(float), cvxpy.Variable(20)
    solved = jax.jit(lambda exposure: blorc.denoise(SERIES, y, weights=4.0, datafit=LogRate(exposure)))
    expected = least(x, cvxpy.sum(2 * cvxpy.exp(x)) - y @ x + 4 * cvxpy.tv(x))
    np.testing.assert_allclose(solved(np.full(20, 2.0)), expected, atol=1e-4)
    assert_gradient_matches(lambda own: jnp.sum(solved(own) ** 2), np.full(20, 2.0), rng.normal(size=20))


@pytest.mark.slow
def test_a_weight_of_zero_has_its_one_sided_derivative(rng):
    y, off = steps(rng, 1, 20)[1][0], np.arange(20) % 5 != 2

    @jax.jit
    def loss(weights, options):
        W = blorc.Stacked(0.2 * CHAIN, blorc.Grouped(np.eye(20)), 0.043 * np.eye(20))
        datafit = datafits.Huber(0.137, weights=weights[0])
        return jnp.sum(jnp.sin(blorc.denoise(W, y, weights=(1.0, *weights[1:]), datafit=datafit, options=options)))

    point = 1.0 * off, 0.0, np.roll(1.0 * off, 2)
    slopes, exact = jax.grad(loss)(point, blorc.Options()), blorc.Options(tol=1e-13)  # The differences divide by 1e-7.
    for index, direction in enumerate((1.0 * ~off, 1.0, np.roll(1.0 * ~off, 2))):
        moved = tuple(own + 1e-7 * direction * (place == index) for place, own in enumerate(point))
        difference = (loss(moved, exact) - loss(point, exact)) / 1e-7
        np.testing.assert_allclose(np.sum(slopes[index] * direction), difference, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [0.0, 0.3])
def test_forward_mode_and_second_derivatives(rng, smoothing):
    A, options = rng.random((30, 12)), blorc.Options(differentiation="forward", smoothing=smoothing)
    y = rng.poisson(A @ np.repeat([0.0, 0, 3, 5], 3)).astype(float)

    def loss(point):
        W = blorc.Stacked(
            blorc.Grouped(point["W"][0] * np.eye(12), np.arange(12) // 3), point["W"][1] * CHAIN[:11, :12]
        )
        datafit = datafits.Poisson(point["background"])
        return jnp.sum(blorc.reconstruct(W, y, A, bounds=(0, point["top"]), datafit=datafit, options=options) ** 3)

    point = {"W": np.array([0.4, 0.1]), "background": np.array(0.5), "top": np.linspace(3, 4, 12)}
    direction = random_like(rng, point)
    slope = jax.jit(lambda point: jax.jvp(loss, (point,), (direction,))[1])
    assert_gradient_matches(jax.jit(loss), point, direction)
    assert_gradient_matches(slope, point, direction, rtol=1e-4)


@pytest.mark.slow
def test_without_extras_it_agrees_with_the_plain_solver(rng):
    y, options = steps(rng, 3, 20)[1], blorc.Options(smoothing=0.5)
    plain, stacked = (blorc.solve(W, y, weights=0.2, options=options) for W in (CHAIN, blorc.Stacked(CHAIN)))
    np.testing.assert_allclose(stacked.x, plain.x, atol=1e-8)
    np.testing.assert_allclose(stacked.dual, plain.dual, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "portable"])
def test_float32_with_an_offset_and_in_any_units(rng, method):
    y = np.float32(np.cumsum(rng.normal(size=300)) + 1e4)
    units = np.float32([2.0**-30, 1, 2.0**30])[:, None]

    def solved(y, unit, method):
        W, datafit = blorc.Convolution(np.array([[1.0, -2, 1]])), datafits.Huber(unit)
        return blorc.denoise(W, y, weights=20 * unit[..., None], datafit=datafit, options=blorc.Options(method=method))

    expected = solved(np.float64(y), np.ones(1), "auto")
    with jax.enable_x64(False):
        found = solved(units * y, units, method)
    assert found.dtype == np.float32 and np.abs(found / units - expected[None]).max() < 5e-3


@pytest.mark.slow
def test_a_warm_start_saves_steps_and_a_wild_one_is_dropped(rng):
    W, y = total_variation(2, 0.1, isotropic=True), rng.random((2, 12, 12))
    cold = blorc.solve(W, y, bounds=(0.3, None))
    mixed, wild = (
        blorc.solve(W, y, bounds=(0.3, None), warm_start=cold._replace(x=cold.x.at[first:].set(1e300)))
        for first in (1, 0)
    )
    assert mixed.iterations[0] < cold.iterations[0] and relative_error(mixed.x, cold.x) < 1e-7
    np.testing.assert_array_equal(wild.iterations, cold.iterations)


@pytest.mark.slow
def test_nonnegative_least_squares_needs_no_penalty(rng):
    A, y = rng.normal(size=(30, 20)), rng.normal(size=30)
    x = blorc.reconstruct(np.zeros((0, 20)), y, A, bounds=(0, None))
    np.testing.assert_allclose(x, optimize.nnls(A, y)[0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "isotropic"), [((20, 20), True), ((400,), False)])
def test_the_size_of_outliers_and_of_samples_without_weight_does_not_matter(rng, shape, isotropic):
    y, kind, W = rng.random(shape), rng.integers(20, size=shape), total_variation(len(shape), 0.2, isotropic)
    spoilt = np.float32([np.select([kind == 0, kind == 1], [size, -size], y) for size in (10, 1e4, 1e12)])
    with jax.enable_x64(False):
        found = blorc.denoise(
            W, spoilt, datafit=datafits.Huber(0.1, weights=(kind != 1) * rng.uniform(0.8, 1.2, shape))
        )
    assert np.abs(found[1:] - found[:1])[:, kind != 1].max() < 1e-3 and np.abs(found - 0.5).max() < 0.5


@pytest.mark.slow
def test_a_row_without_weight_is_not_zeroed_with_its_group():
    x = blorc.denoise(blorc.Grouped(np.eye(3)), np.array([1.0, 2, 3]), weights=np.array([9.0, 9, 0]))
    assert x.tolist() == [0, 0, pytest.approx(3)]


@pytest.mark.slow
def test_groups_in_units_whose_squares_float32_cannot_hold(rng):
    y, units = np.float32(steps(rng, 1, 20)[1]), np.float32([1, 2.0**-80, 2.0**70])[:, None]
    W, options = blorc.Grouped(CHAIN, np.arange(19) // 2), blorc.Options(method="portable")
    with jax.enable_x64(False):
        found = blorc.solve(W, units * y, weights=0.2 * units, options=options)
    is_right = np.abs(found.x / units - found.x[:1]).max(axis=1) < 1e-4
    assert found.converged[0] and (is_right | ~found.converged).all()


@pytest.mark.slow
def test_a_weak_penalty_with_bounds_through_few_projections(rng):
    shape, A = (20, 20), blorc.Radon(20, np.linspace(0, 180, 12, endpoint=False))
    y = rng.normal(A.apply(np.kron(rng.random((4, 4)) < 0.5, np.ones((5, 5)))), 0.05)
    W, x = total_variation(2, 0.02), cvxpy.Variable(400)
    cost = cvxpy.sum_squares(matrix_of(A.apply, shape) @ x - y.ravel()) / 2
    exact = least(x, cost + cvxpy.norm1(sparse.csr_array(matrix_of(W.apply, shape)) @ x), x >= 0)
    found = blorc.solve(W, y, A=A, bounds=(0, None))
    assert found.converged and relative_error(found.x.ravel(), exact) < 1e-5
