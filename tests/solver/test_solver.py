import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import TIGHT, cvxpy_minimiser, relative_error, steps, with_condition

import jax_blorc as blorc

N = 16
D = np.diff(np.eye(N), axis=0)


def square(W):
    """Padded with zero rows to one shape, so that the cases share a compiled program."""
    return np.pad(W, ((0, 2 * N - len(W)), (0, 0)))


MATRICES = {
    "wide": lambda rng: 0.1 * rng.normal(size=(7, N)),
    "square": lambda rng: 0.05 * rng.normal(size=(N, N)),
    "overcomplete": lambda rng: 0.02 * rng.normal(size=(2 * N, N)),
    "ill-conditioned": lambda rng: with_condition(rng, N, N, 1e6),
    "row norms": lambda rng: rng.normal(size=(12, N)) / 4 * np.geomspace(1e-3, 1e3, 12)[:, None],
    "duplicate rows": lambda rng: 0.05 * np.vstack([D, -D]),
    "rank one": lambda rng: 0.05 * np.outer(rng.normal(size=5), rng.normal(size=N)),
    "2D differences": lambda rng: 0.1 * np.asarray(blorc.transforms.finite_difference((4, 4))),
    "zero": lambda rng: np.zeros((3, N)),
}


@jax.jit
def gradients(W, y, cotangent):
    return jax.vjp(blorc.denoise, W, y)[1](cotangent)


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.partly_slow
def test_matches_cvxpy_with_a_finite_gradient(rng, kind):
    W, (_, y) = square(MATRICES[kind](rng)), steps(rng, 4, N)
    solution = blorc.solve(W, y)
    assert solution.converged.all()
    for x, signal in zip(solution.x, y, strict=True):
        assert relative_error(x, cvxpy_minimiser(W, signal)) < 1e-6
    np.testing.assert_allclose(solution.x, y - solution.dual @ W, atol=1e-7)
    assert all(np.isfinite(gradient).all() for gradient in gradients(W, y, y))


def test_weights_and_smoothing_match_cvxpy(rng):
    W, (_, y) = square(0.1 * D), steps(rng, 4, N)
    weights = rng.uniform(0, 3, (4, len(W))) * (rng.random((4, len(W))) > 0.2)
    for x, signal, own in zip(blorc.denoise(W, y, weights=weights), y, weights, strict=True):
        assert relative_error(x, cvxpy_minimiser(W, signal, weights=own)) < 1e-6
    smooth = blorc.solve(W, y, options=blorc.Options(smoothing=0.5)).x
    assert relative_error(smooth[0], cvxpy_minimiser(0.1 * D, y[0], smoothing=0.5)) < 1e-6


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e6, 0), (1e-150, 0), (1, 1e6)])
def test_units_and_offset_change_nothing(rng, scale, offset):
    W, (_, y) = square(0.1 * D), steps(rng, 4, N)
    solution = blorc.solve(scale * W, scale * y + offset)
    assert solution.converged.all()
    np.testing.assert_allclose((solution.x - offset) / scale, blorc.solve(W, y).x, atol=1e-7)


def test_penalty_far_above_or_below_the_data(rng):
    _, y = steps(rng, 4, N)
    np.testing.assert_allclose(1e9 * blorc.solve(square(D), 1e-9 * y).x, y.mean(1, keepdims=True) + 0 * y, atol=1e-7)
    np.testing.assert_allclose(blorc.solve(square(D), 1e6 * y).x - 1e6 * y, -np.sign(y @ D.T) @ D, atol=1e-6)


def test_data_near_the_largest_float_is_solved_or_flagged():
    y, options = np.float32([[3e38, -3e38], [3e38, 2e38]]), blorc.Options(method="admm", tol=1e-5)
    solution = blorc.solve(np.float32([[1e37, -1e37]]), y, options=options)
    right = np.isclose(solution.x, y - np.float32([1e37, -1e37]), rtol=1e-4).all(axis=1)
    assert (right | ~solution.converged).all() and right[1]


def test_sign_pattern_and_certificate(rng):
    W, (_, y) = square(MATRICES["2D differences"](rng)), steps(rng, 4, N)
    exact = np.array([cvxpy_minimiser(W, signal) for signal in y])
    np.testing.assert_array_equal(blorc.solve(W, y).sign, np.sign((exact @ W.T).round(8)))
    early = blorc.solve(W, y, options=blorc.Options(max_iter=4))
    distance = np.linalg.norm(early.x - exact, axis=1)
    assert (early.status == blorc.Status.MAX_ITER).all() and (early.iterations == 4).all()
    assert (distance > 1e-4).all() and (distance <= early.error).all() and (early.error < 1).all()


def test_warm_start_saves_iterations_and_a_bad_one_does_no_harm(rng):
    W, (_, y) = square(0.1 * D), steps(rng, 4, N)
    cold = blorc.solve(W, y, options=TIGHT)
    assert (blorc.solve(W, y, warm_start=cold).iterations == 1).all()
    for junk in (np.nan, 1e30):
        warm = blorc.solve(W, y, warm_start=cold._replace(x=cold.x * junk, dual=cold.dual * junk))
        np.testing.assert_allclose(warm.x, cold.x, atol=1e-7)


def test_bad_signals_are_marked_and_spoil_nothing(rng):
    W, (_, y) = square(0.1 * D), steps(rng, 4, N)
    spoiled = y.copy()
    spoiled[1, 3], spoiled[2, 0] = np.nan, np.inf
    solution = blorc.solve(W, spoiled)
    assert solution.status.tolist() == [0, blorc.Status.INVALID_INPUT, blorc.Status.INVALID_INPUT, 0]
    assert np.isnan(solution.x[1:3]).all() and solution.iterations.max() < 200
    np.testing.assert_allclose(solution.x[::3], blorc.solve(W, y).x[::3], atol=1e-7)
    cotangent = y * np.array([1, 0, 0, 1])[:, None]
    with pytest.warns(blorc.ConvergenceWarning, match="2 of 4 signals have a NaN"):
        gradient = jax.block_until_ready(gradients(W, spoiled, cotangent)[0])
    np.testing.assert_allclose(gradient, gradients(W, y, cotangent)[0], atol=1e-6)
    assert (blorc.solve(W * np.nan, y).status == blorc.Status.INVALID_INPUT).all()


def test_nan_in_a_warm_start_or_cotangent_of_a_large_batch(rng):
    """From this size XLA takes vectorised reductions, whose maximum drops NaN."""
    W, y = 0.1 * np.diff(np.eye(64), axis=0), steps(rng, 100, 64)[1].astype(np.float32)
    shapes = jax.eval_shape(blorc.solve, W, y)
    junk = shapes._replace(x=y * np.nan, dual=np.zeros(shapes.dual.shape))
    _, pullback, solution = jax.vjp(lambda y: ((s := blorc.solve(W, y, warm_start=junk)).x, s), y, has_aux=True)
    assert solution.converged.all()
    y[5, 5] = np.nan
    assert np.isnan(pullback(jnp.asarray(y))[0]).any(axis=1).nonzero()[0].tolist() == [5]


def test_flat_signals_and_a_zero_cotangent(rng):
    W, y = square(0.1 * D), np.array([0.0, 3.0, -1e6, 1e-9])[:, None] * np.ones(N)
    np.testing.assert_allclose(blorc.solve(W, y).x, y, rtol=1e-12)
    cotangent = rng.normal(size=y.shape)
    np.testing.assert_allclose(
        gradients(W, y, cotangent)[1][:2], cotangent.mean(1, keepdims=True)[:2] + 0 * y[:2], atol=1e-7
    )
    assert not any(gradient.any() for gradient in gradients(W, steps(rng, 4, N)[1], 0 * y))


@pytest.mark.parametrize(
    ("W", "y", "expected"),
    [
        (np.zeros((0, 3)), [1, 2, 3], [1, 2, 3]),
        ([[2]], [[5], [-1]], [[3], [0]]),
        (np.eye(3), np.zeros((0, 3)), np.zeros((0, 3))),
        (np.eye(2, dtype=int), [[[3, 0]]], [[[2, 0]]]),
    ],
    ids=["no rows", "n = 1", "empty batch", "integers"],
)
@pytest.mark.partly_slow
def test_awkward_shapes(W, y, expected):
    x, pullback = jax.vjp(lambda W: blorc.denoise(W, y), jnp.asarray(W, float))
    assert x.shape == np.shape(expected) and x.dtype == np.float64
    np.testing.assert_allclose(x, expected, atol=1e-7)
    assert np.isfinite(pullback(jnp.ones_like(x))[0]).all()


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float16, jnp.bfloat16])
def test_result_keeps_the_dtype_of_y(rng, dtype):
    y = jnp.asarray(steps(rng, 1, N)[1], dtype)
    x = blorc.denoise(0.1 * D, y)
    assert x.dtype == dtype
    exact = cvxpy_minimiser(0.1 * D, np.asarray(y[0], float))
    assert relative_error(np.asarray(x[0], float), exact) < max(1e-4, float(jnp.finfo(dtype).eps))


def test_float32_without_x64_and_a_tiny_cotangent(rng):
    W, (_, y) = square(0.1 * D + 0.003 * rng.normal(size=D.shape)), steps(rng, 4, N)
    exact = np.asarray(gradients(W, y, y)[0])
    with jax.enable_x64(False):
        gradient = gradients(*(jnp.asarray(array) for array in (W, y, 1e-15 * y)))[0]
    assert gradient.dtype == np.float32
    assert relative_error(1e15 * np.asarray(gradient, float), exact) < 1e-3


def test_unconverged_solves_warn_forward_and_backward(rng):
    _, y = steps(rng, 4, N)

    def loss(W, options):
        return jnp.sum(blorc.denoise(W, y, options=options) ** 3)

    with pytest.warns(blorc.ConvergenceWarning) as caught:
        jax.block_until_ready(jax.grad(loss)(0.1 * D, blorc.Options(max_iter=2)))
    assert {"derivative" in str(warning.message) for warning in caught} == {True, False}
    assert jax.grad(loss, 1)(0.1 * D, blorc.Options(max_iter=2, warn=False)).probe == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: blorc.denoise(np.eye(3), np.ones(4)), r"\(4,\).*\(3, 3\)"),
        (lambda: blorc.denoise(np.ones(3), np.ones(3)), r"shape \(3,\)"),
        (lambda: blorc.denoise(np.eye(3), 1.0), "at least 1 axes"),
        (lambda: blorc.denoise(np.eye(3) * 1j, np.ones(3)), "W must be real.*complex128"),
        (lambda: blorc.denoise(np.eye(3), "abc"), "array of numbers"),
        (lambda: blorc.denoise(np.eye(3), np.ones(3), weights=np.ones(2)), r"\(2,\).*\(3,\)"),
        (lambda: blorc.denoise(np.eye(3), np.ones(3), weights=[1, -2, 1]), "-2"),
        (lambda: blorc.solve(np.eye(3), np.ones(3), warm_start=np.ones(3)), "Solution"),
        (lambda: blorc.denoise(blorc.pretrained("steps").W, np.ones(3)), r"Reweighted.*W\.passes\(y\)"),
        (lambda: blorc.Options(tol=0), "tol.*0"),
        (lambda: blorc.Options(max_iter=2.5), "2.5"),
        (lambda: blorc.Options(smoothing=-1), "-1"),
        (lambda: blorc.Options(differentiation="both"), "both"),
    ],
)
def test_errors_give_the_values(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
