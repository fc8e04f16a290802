"""float32 with default options, by both methods. The judge is a certificate of optimality in NumPy."""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from references import complex_normal, cvxpy_minimiser, relative_error, steps

import jax_blorc as blorc
from experiments.exactness import real_sizes
from experiments.exactness.certificate import certified
from experiments.exactness.large_problems import large_batch, rounded
from experiments.speed.series import by_clarabel, make_series
from jax_blorc.solver.inputs.padding import good_length

PORTABLE = blorc.Options(method="portable")


def pulled_back(W, y, cotangent, A=None, options=PORTABLE):
    """The solution, the gradients in W and y, and the number of those that are flagged."""

    def loss(W, y, probe):
        solution = blorc.solve(W, y, A=A, options=dataclasses.replace(options, warn=False, probe=probe))
        return jnp.vdot(cotangent, solution.x).real, solution

    gradients, solution = jax.device_get(jax.grad(loss, (0, 1, 2), has_aux=True, allow_int=True)(W, y, 0.0))
    return solution, *gradients


def in_float32(*arguments, **more):
    with jax.enable_x64(False):
        return pulled_back(*arguments, **more)


def exact_for(W, y, cotangent, A=None):
    dual = np.asarray(blorc.solve(W, y, A=A).dual)
    return certified(W, np.eye(len(y)) if A is None else A, y, np.ones(len(W)), dual, cotangent)


@pytest.mark.core
def test_weak_lassos_on_the_portable_path(rng):
    A = rounded(rng.normal(size=(100, 300)))
    y, cotangent = rounded(A[:, :10].sum(1) + rng.normal(size=100)), rounded(rng.normal(size=300))
    for strength in (1e-2, 1e-4, 1e-6):
        W = rounded(strength * np.abs(y @ A).max() * np.eye(300))
        (solution, in_W, in_y, flagged), exact = in_float32(W, y, cotangent, A), exact_for(W, y, cotangent, A)
        assert solution.converged and not flagged and solution.x.dtype == np.float32
        assert np.count_nonzero(solution.sign) <= 100 and relative_error(solution.x, exact.x) < 1e-5
        assert relative_error(in_y, exact.gradients["y"]) < 1e-3 > relative_error(in_W, exact.gradients["W"])


@pytest.mark.core
def test_trends_on_the_portable_path(rng):
    y, cotangent = rounded(make_series(5000)), rounded(rng.normal(size=5000))
    for order, weight in ((1, 20), (2, 50), (3, 300)):
        taps = np.pad(weight * np.diff(np.eye(order + 1), order, axis=0), ((0, 0), (0, 3 - order)))
        solution, *gradients, flagged = in_float32(blorc.Convolution(taps), y, cotangent)
        _, in_W, in_y, _ = pulled_back(blorc.Convolution(taps), y, cotangent, options=blorc.Options())
        assert solution.converged and solution.iterations < 40 and not flagged
        assert relative_error(solution.x, by_clarabel(taps[0], y, 1e-14)[0]) < 1e-6
        assert relative_error(gradients[0].filters, in_W.filters) < 1e-3 > relative_error(gradients[1], in_y)

    # Pieces of a thousand samples are beyond float32, and it says so.
    too_strong = blorc.Convolution(1e9 * np.array([[-1.0, 3, -3, 1]]))
    solution, *_, flagged = in_float32(too_strong, y, cotangent)
    assert not solution.converged and flagged


@pytest.mark.parametrize(
    ("kind", "indices"),
    [
        ("W 300×250", range(5)),
        ("A 25×50", range(12)),
        ("A 80×60", range(12)),
        ("masked series 200", range(6)),
        ("image 16×16", range(3)),
        ("blurred image 40×40", [0]),
    ],
)
@pytest.mark.slow
def test_a_part_of_the_survey(kind, indices):
    counts, settings = collections.Counter(), real_sizes.SETTINGS[2:]
    for index in indices:
        for _, outcomes, _ in real_sizes.judged(large_batch(kind, index), np.random.default_rng(index), settings):
            counts.update(outcomes)
    assert counts["x wrong"] == counts["gradient wrong"] == 0
    assert counts["flagged"] <= 0.02 * counts["problems"] and counts["gradients"] >= counts["problems"] / 2


def test_the_certificate_refuses_a_wrong_pattern(rng):
    W, y, cotangent = 0.3 * np.diff(np.eye(30), axis=0), steps(rng, 1, 30)[1][0], rng.normal(size=30)
    exact, dual = exact_for(W, y, cotangent), np.array(blorc.solve(W, y).dual)
    assert relative_error(exact.x, cvxpy_minimiser(W, y)) < 1e-7
    nudged = cvxpy_minimiser(W, y + 1e-4 * cotangent)  # The derivative in y is symmetric.
    assert relative_error((nudged - exact.x) / 1e-4, exact.gradients["y"]) < 1e-3
    for row in range(len(W)):
        wrong = np.where(np.arange(len(W)) == row, 0.0 if abs(dual[row]) == 1 else 1.0, dual)
        assert certified(W, np.eye(30), y, np.ones(len(W)), wrong, cotangent) is None


@pytest.mark.parametrize("method", ["auto", "portable"])
@pytest.mark.slow
def test_one_wrong_row_in_an_image_does_not_pass(rng, method):
    """At a tolerance of 1e-5, about one such gradient in four is several percent off."""
    y = rounded(rng.normal(np.kron(rng.random((6, 8, 8)), np.ones((12, 12))), 0.1))
    W, cotangent = blorc.transforms.total_variation(2, 0.125), rounded(rng.normal(size=y.shape))
    solution, _, in_y, flagged = in_float32(W, y, cotangent, options=blorc.Options(method=method))
    exact = pulled_back(W, y, cotangent, options=blorc.Options(tol=1e-10))[2]
    assert solution.converged.all() and not flagged and relative_error(in_y, exact) < 1e-3


@pytest.mark.parametrize("method", ["auto", "portable"])
@pytest.mark.partly_slow
def test_the_gradient_in_the_weights_of_a_smooth_trend(rng, method):
    """It is a third difference of a smooth p, far below the rounding of p itself."""
    y, cotangent = rounded(rng.normal(np.sin(np.arange(600) / 80), 0.1)), rounded(rng.normal(size=600))
    W, options = blorc.Convolution(np.array([[-2e3, 6e3, -6e3, 2e3]])), blorc.Options(method=method)
    gradient = jax.grad(lambda weights: jnp.vdot(blorc.denoise(W, y, weights=weights, options=options), cotangent))
    with jax.enable_x64(False):
        found = np.asarray(gradient(np.ones((1, 597))))
    matrix, dual = 2e3 * np.diff(np.eye(600), 3, axis=0), np.asarray(blorc.solve(W, y).dual[0])
    exact = certified(matrix, np.eye(600), y, np.ones(597), dual, cotangent)
    assert relative_error(found[0], exact.gradients["weights"]) < 1e-3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ThirdDifferences(blorc.Regularizer):
    weight: jax.Array
    shape = (64,)

    def apply(self, x):
        return self.weight * jnp.diff(x, 3)


def variants(rng):
    W, A = 8 * np.diff(np.eye(64), 3, axis=0), rounded(rng.normal(size=(40, 64)))
    return {
        "dense": (W, None, {}),
        "sparse": (scipy.sparse.coo_array(W), None, {}),
        "own W": (ThirdDifferences(np.float64(8)), None, {"method": "auto"}),
        "own A": (2.0**-10 * np.eye(64), blorc.LinearFunction(lambda x, A: A @ x, (64,), (A,)), {"method": "auto"}),
        "complex A": (2.0**-6 * np.eye(64), np.complex128(np.complex64(complex_normal(rng, 40, 64))), {}),
        "mask": (W, blorc.Mask(rng.random((3, 64)) < 0.8), {}),
        "smoothing": (W, None, {"smoothing": 2.0**-14}),
        "forward mode": (W, None, {"differentiation": "forward"}),
        "given tol": (2.0**-12 * np.eye(64), A, {"tol": 1e-6}),
    }


@pytest.mark.parametrize("kind", variants(np.random.default_rng(0)))
@pytest.mark.slow
def test_every_kind_of_problem_agrees_with_float64(rng, kind):
    W, A, settings = variants(rng)[kind]
    options, shape = blorc.Options(**{"method": "portable"} | settings), (3, 64 if A is None or kind == "mask" else 40)
    y, cotangent = rounded(np.cumsum(rng.normal(size=shape), axis=1)), rounded(rng.normal(size=(3, 64)))

    def pull(options):
        x, pullback = jax.vjp(lambda y: blorc.reconstruct(W, y, A, options=options), y)
        return jax.device_get((x, *pullback(jnp.asarray(cotangent, x.dtype))))

    with jax.enable_x64(False):
        x, gradient = pull(options)
    exact_x, exact_gradient = pull(dataclasses.replace(options, method="auto", tol=None))
    assert relative_error(x, exact_x) < 1e-4 and relative_error(gradient, exact_gradient) < 1e-3


@pytest.mark.parametrize("kind", ["dense", "series"])
@pytest.mark.slow
def test_the_portable_path_takes_any_unit_and_sets_bad_signals_aside(rng, kind):
    matrix, y = np.diff(np.eye(40), 2, axis=0), rounded(steps(rng, 4, 40)[1])
    y[1], y[2, 3] = 7, np.nan
    for unit, strength in ((2.0**-90, 1), (2.0**90, 1), (1, 1e-20), (1, 1e-5), (1, 1e15)):
        W = np.float32(unit * strength * matrix)
        W = W if kind == "dense" else blorc.Convolution(W[:1, :3])
        solution, exact = blorc.solve(W, np.float32(unit * y), options=PORTABLE), blorc.solve(W, unit * y)
        assert solution.status.tolist() == [0, 0, blorc.Status.INVALID_INPUT, 0]
        np.testing.assert_allclose(np.float64(solution.x) / unit, exact.x / unit, atol=1e-5)


def test_a_length_with_a_large_prime_factor_is_padded_without_a_trace(rng):
    assert [good_length(n) for n in (61, 67, 481, 100_003)] == [61, 70, 486, 100_352]
    W, observed = blorc.transforms.difference_filters(1, 0.2), rng.random(67) < 2
    y, matrix = steps(rng, 1, 67)[1][0], 0.2 * np.diff(np.eye(67), axis=0)
    solution, _, in_y, _ = pulled_back(W, y, y**2, blorc.Mask(observed), blorc.Options(method="admm"))
    exact = exact_for(matrix, y, y**2)
    assert solution.dual.shape == solution.sign.shape == (1, 66)
    assert relative_error(solution.x, exact.x) < 1e-6 > relative_error(in_y, exact.gradients["y"])


def test_through_a_mask_the_gradient_is_right_for_what_is_unique(rng):
    """Total variation leaves a missing sample anywhere between its neighbours, unless their weights differ."""
    y, held_out = steps(rng, 1, 60)[1][0], np.arange(60) % 5 == 2

    @jax.jit
    def loss(strength, weights, counted):
        x = blorc.reconstruct(
            blorc.transforms.difference_filters(1, 0.2), y, blorc.Mask(~held_out), weights=strength * weights
        )
        return jnp.sum(counted * (x - y) ** 2)

    def slopes(*arguments):
        return jax.grad(loss)(1.0, *arguments), (loss(1 + 1e-5, *arguments) - loss(1 - 1e-5, *arguments)) / 2e-5

    np.testing.assert_allclose(*slopes(np.ones(59), ~held_out), rtol=1e-4)
    np.testing.assert_allclose(*slopes(1 + 0.01 * rng.random(59), held_out), rtol=1e-4)
    with pytest.warns(blorc.ConvergenceWarning, match="derivative"):
        slopes(np.ones(59), held_out)


@pytest.mark.slow
def test_the_portable_path_starts_warm_and_maps_over_W(rng):
    W, y = np.float32(0.2 * np.diff(np.eye(30), axis=0)), np.float32(steps(rng, 5, 30)[1])
    cold = blorc.solve(W, y, options=PORTABLE)
    warm = blorc.solve(W, y, options=PORTABLE, warm_start=cold)
    assert warm.converged.all() and warm.iterations.max() < cold.iterations.min() / 2
    mapped = jax.vmap(lambda W: blorc.denoise(W, y, options=PORTABLE))(np.stack([W, 4 * W]))
    assert relative_error(mapped[0], cold.x) < 1e-6 > relative_error(mapped[1, 0], cvxpy_minimiser(4 * W, y[0]))
