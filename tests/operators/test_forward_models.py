import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
from references import (
    TIGHT,
    assert_gradient_matches,
    convolution_matrix,
    cvxpy_minimiser,
    relative_error,
    steps,
)

import jax_blorc as blorc

N = 14
BANK = blorc.Convolution(np.array([[0.1, -0.12, 0.03]]))
MATRIX = convolution_matrix(BANK.filters, (N,))


def filtered(x, kernel):
    return jnp.convolve(x, kernel, mode="valid")


def case(kind, rng):
    """The operator, and its real matrix built without the library."""
    kernel = np.array([0.2, 0.5, 0.25, 0.1])
    if kind in ("tall", "wide"):
        matrix = rng.normal(size=(20 if kind == "tall" else 9, N)) / 3
        return matrix, matrix
    if kind == "mask":
        observed = np.arange(N) % 3 != 1
        return blorc.Mask(observed), np.diag(observed.astype(float))
    if kind == "blur":
        return blorc.Blur(kernel), scipy.ndimage.convolve1d(np.eye(N), kernel, axis=0, mode="wrap")
    if kind == "fourier":
        sampled = np.isin(np.arange(N), [0, 1, 2, 5, 11])
        return blorc.Fourier(sampled), sampled[:, None] * np.fft.fft(np.eye(N), axis=0, norm="ortho")
    return blorc.LinearFunction(filtered, (N,), (kernel,)), convolution_matrix([kernel[::-1]], (N,))


@pytest.mark.parametrize("W", [MATRIX, BANK], ids=["dense", "filters"])
@pytest.mark.parametrize("kind", ["tall", "wide", "mask", "blur", "fourier", "function"])
@pytest.mark.partly_slow
def test_solution_matches_cvxpy_and_gradients_match_finite_differences(rng, kind, W):
    A, matrix = case(kind, rng)
    y, weights = steps(rng, 2, N)[1] @ matrix.T, rng.uniform(0.5, 2, (2, len(MATRIX)))
    shaped = weights if W is MATRIX else weights[:, None]
    fixed = kind in ("mask", "fourier")

    def reconstruction(point):
        W, y, weights, own = point
        return blorc.reconstruct(W, y, A if fixed else own, weights=weights, options=TIGHT)

    point = W, y, shaped, None if fixed else A
    real = np.vstack([matrix.real, matrix.imag])
    for x, data, own in zip(reconstruction(point), y, weights, strict=True):
        assert relative_error(x, cvxpy_minimiser(MATRIX, np.append(data.real, data.imag), real, own)) < 1e-6
    for varied in range(3 if fixed else 4):
        direction = tuple(
            jax.tree.map(lambda leaf, on=i == varied: on * rng.normal(size=leaf.shape), part)
            for i, part in enumerate(point)
        )
        assert_gradient_matches(lambda p: jnp.sum(jnp.sin(3 * reconstruction(p))), point, direction, step=1e-5)


@pytest.mark.parametrize("scale", [1, 1e-4, 1e5])
def test_identity_gives_denoising_at_any_scale(rng, scale):
    _, y = steps(rng, 2, N)
    x = blorc.reconstruct(scale**2 * MATRIX, scale * y, scale * np.eye(N))
    np.testing.assert_allclose(x, blorc.denoise(MATRIX, y), atol=1e-7)


def test_one_mask_for_each_signal_also_under_vmap(rng):
    (_, y), observed = steps(rng, 3, N), rng.random((3, N)) > 0.3
    observed[:, [0, 1, -2, -1]] = True
    holed = np.where(observed, y, np.nan)
    expected = [
        cvxpy_minimiser(MATRIX, seen * signal, np.diag(seen * 1.0)) for signal, seen in zip(y, observed, strict=True)
    ]
    mapped = jax.vmap(lambda signal, seen: blorc.reconstruct(BANK, signal, blorc.Mask(seen)))(holed, observed)
    np.testing.assert_allclose(mapped, expected, atol=1e-6)


def test_two_dimensional_operators_match_their_definitions(rng):
    x, other, kernel = rng.normal(size=(5, 6)), rng.normal(size=(5, 6)), rng.normal(size=(3, 3))
    np.testing.assert_allclose(blorc.Blur(kernel).apply(x), scipy.ndimage.convolve(x, kernel, mode="wrap"), atol=1e-12)
    A = blorc.Fourier(rng.random((5, 6)) < 0.4)
    W = blorc.Convolution(0.1 * rng.normal(size=(2, 2, 2)))
    solution = blorc.solve(W, A.apply(other), A=A)
    residual = A.adjoint(A.apply(solution.x - other)).ravel() + solution.dual.ravel() @ convolution_matrix(
        W.filters, (5, 6)
    )
    assert solution.converged and np.abs(residual).max() < 1e-7


@pytest.mark.parametrize("W", [0.1 * np.diff(np.eye(N), axis=0), blorc.transforms.difference_filters(1, 0.1)])
@pytest.mark.partly_slow
def test_a_shared_null_vector_gets_no_component(rng, W):
    A = blorc.Blur(np.array([1.0, -1.0]))
    y = A.apply(steps(rng, 1, N)[1][0] + 5)
    x, pullback = jax.vjp(lambda y: blorc.reconstruct(W, y, A), y)
    expected = cvxpy_minimiser(0.1 * np.diff(np.eye(N), axis=0), y, np.asarray(A.apply(np.eye(N))).T)
    np.testing.assert_allclose(x, expected - expected.mean(), atol=1e-6)
    assert np.isfinite(pullback(x)[0]).all()


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (np.ones((5, N)), r"\(14,\).*\(5,\)"),
        (np.ones((N, 5)), r"\(5,\).*\(12, 14\)"),
        (blorc.Mask(np.ones(3, bool)), r"\(3,\).*\(14,\)"),
        (blorc.Mask(np.full(N, 255)), "mask > 0"),
        (blorc.Blur(np.ones(20)), r"\(20,\).*\(14,\)"),
        (lambda x: x, "LinearFunction"),
    ],
)
def test_errors_give_the_shapes(A, message):
    with pytest.raises((ValueError, TypeError), match=message):
        blorc.reconstruct(MATRIX, np.ones(N), A)


@pytest.mark.parametrize("W", [1e-4 * MATRIX, blorc.transforms.difference_filters(1, 1e-5)], ids=["dense", "filters"])
@pytest.mark.partly_slow
def test_weak_penalty_fills_gaps_early_and_keeps_its_warm_start(rng, W):
    A, y = blorc.Mask(np.arange(N) % 3 != 1), 5 + steps(rng, 2, N)[1]
    exact, budget = blorc.solve(W, y, A=A), blorc.Options(max_iter=10)
    assert exact.converged.all()
    assert relative_error(blorc.solve(W, y, A=A, warm_start=exact, options=budget).x, exact.x) < 1e-6
    assert relative_error(blorc.solve(W, y, A=A, options=budget).x, exact.x) < 0.1  # Empty gaps give 0.6.


def test_a_blur_refuses_a_signal_smaller_than_its_kernel():
    with pytest.raises(ValueError, match="does not fit"):
        blorc.Blur(np.ones((5, 5))).apply(np.ones((4, 9)))
