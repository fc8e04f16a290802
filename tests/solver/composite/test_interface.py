"""Bad input, failures, transformations, and the choice of method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from references import steps

import jax_blorc as blorc
from jax_blorc import Status
from jax_blorc.datafits import Huber, Logistic, Poisson, Quadratic, Quantile
from jax_blorc.transforms import total_variation

CHAIN, SERIES = 0.2 * np.diff(np.eye(8), axis=0), blorc.Convolution(np.array([[-0.2, 0.2]]))
RAMP = np.arange(8.0)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"bounds": (2, 1)}, ValueError, "between the lower bound 2.0 and the upper bound 1.0"),
        ({"bounds": (np.nan, None)}, ValueError, "No number lies"),
        ({"bounds": (None, -np.inf)}, ValueError, "No number lies"),
        ({"bounds": 0}, TypeError, "pair"),
        ({"bounds": (np.zeros(7), None)}, ValueError, r"shape \(7,\).*shape of x"),
        ({"bounds": (0, None), "y": RAMP + 1j}, TypeError, "no order"),
        ({"datafit": Poisson(), "y": RAMP - 1}, ValueError, "counts must be ≥ 0"),
        ({"datafit": Poisson(-1)}, ValueError, "background must be"),
        ({"datafit": Poisson(), "y": RAMP + 1j}, TypeError, "needs real data"),
        ({"datafit": Logistic()}, ValueError, "labels must be 0 or 1"),
        ({"datafit": Quantile(1)}, ValueError, "tau must lie"),
        ({"datafit": Huber(0)}, ValueError, "delta must be"),
        ({"datafit": Huber([1.0, 2])}, ValueError, r"Huber.delta has shape \(2,\)"),
        ({"datafit": Quadratic(weights=RAMP - 1)}, ValueError, "weights must be ≥ 0"),
        ({"datafit": Poisson}, TypeError, "an object such as"),
        ({"W": blorc.Grouped(CHAIN, [0, 1])}, ValueError, "each of the 7 rows"),
        ({"W": blorc.Grouped(CHAIN, np.ones(7))}, ValueError, "one integer"),
        ({"W": blorc.Grouped(CHAIN, np.arange(7) // 3), "weights": np.ones(2)}, ValueError, "2 weights.*3 groups"),
        ({"W": blorc.Grouped(blorc.Stacked(CHAIN))}, TypeError, "stack them last"),
        ({"W": blorc.Stacked()}, ValueError, "at least one"),
        ({"W": blorc.Stacked(CHAIN, total_variation(2))}, ValueError, "same number of axes"),
        ({"W": blorc.Stacked(CHAIN, np.eye(5))}, ValueError, "does not fit a stack"),
        ({"W": blorc.Stacked(CHAIN, SERIES), "weights": (1, 2, 3)}, ValueError, "tuple of 3"),
        ({"channel_axis": 1}, ValueError, "must be an axis"),
        ({"channel_axis": 0}, ValueError, "besides the channels"),
        ({"channel_axis": 0, "A": np.eye(8)}, ValueError, "for denoising"),
    ],
)
def test_bad_input_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        blorc.solve(**{"W": CHAIN, "y": RAMP} | arguments)


def test_known_parameters_are_checked_while_the_data_is_traced():
    with pytest.raises(ValueError, match="tau must lie"):
        jax.jit(lambda y: blorc.denoise(CHAIN, y, datafit=Quantile(50)))(RAMP)


def test_under_jit_bad_input_spoils_only_its_own_signal():
    def loss(W, y, lower, background):
        found = blorc.solve(W, y, bounds=(lower, 5.0), datafit=Poisson(background))
        return jnp.nansum(found.x), found

    y, lower, background = np.tile(RAMP, (5, 1)), np.zeros((5, 1)), np.zeros((5, 1))
    y[1, 0], y[2, 0], lower[3], background[4] = -1, np.nan, 6, -1
    gradient, found = jax.jit(jax.grad(loss, has_aux=True))(CHAIN, y, lower, background)
    assert found.status.tolist() == [Status.CONVERGED] + [Status.INVALID_INPUT] * 4
    assert np.isnan(found.x[1:]).all() and np.isfinite(gradient).all() and gradient.any()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.partly_slow
def test_a_problem_without_a_minimiser_is_not_converged(rng, dtype):
    """The first labels can be separated, and the second only in part, by a feature that has no penalty."""
    A, options = np.c_[np.arange(40) < 10, rng.normal(size=(40, 2))], blorc.Options(method="portable")
    y = np.array([A[:, 1] > 0, np.r_[np.ones(10), rng.random(30) < 0.5], rng.random(40) < 0.5], dtype)
    found = blorc.solve(np.eye(3)[2:], y, A=A, datafit=Logistic(), options=options)
    assert found.converged.tolist() == [False, False, True]


@pytest.mark.slow
def test_counts_that_the_bounds_cannot_explain_are_not_converged():
    with pytest.warns(blorc.ConvergenceWarning, match="did not converge for 2 of 3"):
        blorc.denoise(SERIES, np.tile(RAMP, (3, 1)), bounds=(None, np.c_[[-1.0, 0, 1]]), datafit=Poisson())


@pytest.mark.slow
def test_flat_and_empty_data():
    y = np.array([np.zeros(8), np.full(8, 3.0)])
    for datafit in (Poisson(), Quantile(0.3)):
        x = blorc.denoise(SERIES, y, datafit=datafit)
        assert not x[0].any() and np.allclose(x[1], 3, rtol=1e-9)
    assert blorc.denoise(CHAIN, y[:0], bounds=(0, 1)).shape == (0, 8)


@pytest.mark.slow
def test_a_minimiser_that_is_not_unique_has_no_gradient():
    """Any number between the middle two is a median."""
    with pytest.warns(blorc.ConvergenceWarning, match="solve for the derivative"):
        jax.block_until_ready(jax.grad(lambda y: blorc.denoise(100 * CHAIN, y, datafit=Quantile(0.5)).sum())(RAMP))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "portable"])
def test_vmap_and_sharding_change_nothing(rng, method):
    y, deltas, options = steps(rng, 4, 8)[1], np.linspace(0.05, 0.2, 4), blorc.Options(method=method)

    def loss(scale, y, delta):
        W = blorc.Stacked(scale * CHAIN, blorc.Grouped(0.01 * np.eye(8)))
        return jnp.sum(blorc.denoise(W, y, bounds=(0.3, None), datafit=Huber(delta), options=options) ** 2)

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    in_scale, in_y = gradient(1.0, y, deltas[:, None])
    sharding = NamedSharding(jax.make_mesh((4,), ("data",), (AxisType.Explicit,)), PartitionSpec("data"))
    with jax.set_mesh(sharding.mesh):
        sharded = gradient(1.0, *jax.device_put((y, deltas[:, None]), sharding))
    for scales, each_y in (jax.vmap(gradient)(np.ones(4), y, deltas), jax.device_get(sharded)):
        np.testing.assert_allclose(each_y, in_y, atol=1e-7)
        assert np.sum(scales) == pytest.approx(in_scale)


@pytest.mark.parametrize(
    ("W", "shape", "settings", "name"),
    [
        (CHAIN, (8,), {"bounds": (0, None)}, "ADMM, then Newton"),
        (CHAIN, (8,), {"bounds": (0, None), "platform": "gpu"}, "ADMM, then interior point, then Newton"),
        (SERIES, (10**5,), {"datafit": Huber(1)}, "interior point, then Newton"),
        (blorc.Grouped(CHAIN), (8,), {}, "ADMM, then Newton"),
        (total_variation(2, isotropic=True), (64, 64), {}, "ADMM, then Newton-CG"),
        (SERIES, (8,), {"datafit": Quadratic(), "bounds": (None, None)}, "interior point"),
    ],
)
def test_which_method(W, shape, settings, name):
    assert blorc.which_method(W, np.ones(shape), **settings) == name


@pytest.mark.parametrize(("axis", "isotropic"), [(-1, False), (1, True)])
@pytest.mark.partly_slow
def test_each_channel_is_denoised_apart_with_its_own_weight(rng, axis, isotropic):
    """Two channels, two images and two directions, so that no shape tells them apart."""
    y, W = rng.random((2, 2, 5, 6)), total_variation(2, isotropic=isotropic)
    found = blorc.denoise(W, np.moveaxis(y, 1, axis), weights=np.array([0.0, 0.1]), channel_axis=axis)
    expected = blorc.denoise(W, y, weights=np.reshape([0.0, 0.1], (1, 2, 1, 1, 1)))
    np.testing.assert_allclose(np.moveaxis(found, axis, 1), expected, atol=1e-7)
    assert np.allclose(expected[:, 0], y[:, 0]) and not np.allclose(expected[:, 1], y[:, 1], atol=0.05)


@pytest.mark.slow
def test_the_columns_of_a_table_with_a_bound_each(rng):
    y, upper = rng.random((8, 3)), np.array([0.2, 0.5, np.inf])
    found = blorc.denoise(CHAIN, y, weights=np.array([1.0, 0.5, 0]), bounds=(None, upper), channel_axis=1)
    expected = blorc.denoise(CHAIN, y.T, weights=np.c_[[1.0, 0.5, 0]], bounds=(None, upper[:, None]))
    np.testing.assert_allclose(found, expected.T, atol=1e-9)
