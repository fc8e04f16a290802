"""Coils, Radon and a blur with valid edges, each against its definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from references import (
    TIGHT,
    assert_gradient_matches,
    complex_minimiser,
    complex_normal,
    convolution_matrix,
    cvxpy_minimiser,
    matrix_of,
    random_like,
    relative_error,
)
from skimage.transform import radon

import jax_blorc as blorc

BANK = blorc.Convolution(np.array([[[0.1, -0.12], [0.03, 0]], [[0.08, 0.01], [-0.1, 0.02]]]))


def k_space(maps, sampled, x, centred):
    if not centred:
        return sampled * np.fft.fft2(maps * x, norm="ortho")
    return sampled * np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(maps * x, (1, 2)), norm="ortho"), (1, 2))


def in_circle(image):
    rows, columns = np.indices(image.shape) - len(image) // 2
    return image * (np.hypot(rows, columns) <= len(image) // 2)


def assert_adjoint(A, x, y):
    np.testing.assert_allclose(np.vdot(y, A.apply(x)), np.vdot(A.adjoint(y), x), rtol=1e-12)
    np.testing.assert_allclose(A.normal(x), A.adjoint(A.apply(x)), atol=1e-12)


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.slow
def test_coils_match_cvxpy_and_finite_differences(rng, centred):
    maps, sampled = complex_normal(rng, 3, 5, 4), rng.random((5, 4)) < 0.6
    A, matrix = blorc.Coils(maps, sampled, centred), matrix_of(lambda x: k_space(maps, sampled, x, centred), (5, 4))
    x, y = complex_normal(rng, 5, 4), complex_normal(rng, 3, 5, 4)
    np.testing.assert_allclose(A.apply(x).ravel(), matrix @ x.ravel(), atol=1e-12)
    assert_adjoint(A, x, y)
    expected = complex_minimiser(convolution_matrix(BANK.filters, (5, 4)), (sampled * y).ravel(), matrix)
    assert relative_error(blorc.reconstruct(BANK, np.where(sampled, y, np.nan), A).ravel(), expected) < 1e-6

    def loss(point):
        found = blorc.reconstruct(BANK, point[0], blorc.Coils(point[1], sampled, centred), options=TIGHT)
        return jnp.sum(jnp.abs(found - x) ** 2)

    if centred:
        assert_gradient_matches(loss, (y, maps), random_like(rng, (y, maps)))


def test_the_preconditioner_of_coils_is_exact_for_flat_maps(rng):
    sampled = rng.random((6, 7)) < 0.5
    A = blorc.Coils(np.multiply.outer([1j, 2], np.ones((6, 7))), sampled)
    np.testing.assert_allclose(A.nearest_spectrum((6, 7)), 5 * blorc.Fourier(sampled).spectrum((6, 7)), atol=1e-12)


@pytest.mark.parametrize(("shape", "circle"), [((16, 16), True), ((15, 15), True), ((9, 14), False), ((12, 7), False)])
@pytest.mark.partly_slow
def test_radon_is_that_of_scikit_image_with_an_exact_adjoint(rng, shape, circle):
    theta = np.append(rng.uniform(-400, 400, 9), [0, 45, 90, 180])
    x = in_circle(rng.normal(size=shape)) if circle else rng.normal(size=shape)
    y = blorc.Radon(shape, theta, circle=circle).apply(x)
    np.testing.assert_allclose(y, radon(x, theta, circle=circle), atol=1e-10)
    for centre in (None, 5.3, -2.0):
        A = blorc.Radon(shape, theta, centre, circle)
        assert_adjoint(A, rng.normal(size=(2, *shape)), rng.normal(size=(2, *y.shape)))


def test_the_centre_moves_the_sinogram_along_the_detector(rng):
    x, theta = np.pad(rng.normal(size=(6, 6)), 7), np.arange(0, 180, 20)
    np.testing.assert_allclose(blorc.Radon(20, theta, 13).apply(x), np.roll(radon(x, theta), 3, 0), atol=1e-12)


@pytest.mark.slow
def test_radon_matches_cvxpy_and_finite_differences(rng):
    theta, centre = np.array([3.0, 31, 77, 100, 158]), np.array(4.3)
    matrix = matrix_of(lambda x: radon(x, theta, circle=False), (6, 5))
    y = (matrix @ rng.random(30)).reshape(-1, 5)
    found = blorc.reconstruct(BANK, y, blorc.Radon((6, 5), theta, circle=False))
    assert (
        relative_error(found.ravel(), cvxpy_minimiser(convolution_matrix(BANK.filters, (6, 5)), y.ravel(), matrix))
        < 1e-6
    )

    def loss(point):
        return jnp.sum(blorc.reconstruct(BANK, point[0], blorc.Radon((6, 5), *point[1:], False), options=TIGHT) ** 2)

    assert_gradient_matches(loss, (y, theta, centre), random_like(rng, (y, theta, centre)), step=1e-7, rtol=1e-4)


@pytest.mark.parametrize("taps", [(3, 3), (4, 1), (2, 5), (6,), (2, 3, 2)])
def test_valid_blur_is_that_of_scipy(rng, taps):
    kernel, x = rng.normal(size=taps), rng.normal(size=(7, 8, 5)[: len(taps)])
    A = blorc.Blur(kernel, edges="valid")
    np.testing.assert_allclose(A.apply(x), scipy.signal.convolve(x, kernel, "valid"), atol=1e-12)
    assert_adjoint(A, x, rng.normal(size=A.apply(x).shape))


@pytest.mark.slow
def test_valid_blur_matches_cvxpy_and_finite_differences(rng):
    kernel, y = rng.random((2, 3)) / 3, rng.random((5, 5))
    matrix = matrix_of(lambda x: scipy.signal.convolve(x, kernel, "valid"), (6, 7))
    found = blorc.reconstruct(BANK, y, blorc.Blur(kernel, edges="valid"))
    assert (
        relative_error(found.ravel(), cvxpy_minimiser(convolution_matrix(BANK.filters, (6, 7)), y.ravel(), matrix))
        < 1e-6
    )

    def loss(point):
        return jnp.sum(blorc.reconstruct(BANK, point[0], blorc.Blur(point[1], "valid"), options=TIGHT) ** 2)

    assert_gradient_matches(loss, (y, kernel), random_like(rng, (y, kernel)))


@pytest.mark.parametrize(
    ("A", "y"),
    [
        (blorc.Coils(np.ones((2, 8, 8), np.complex64), np.eye(8, dtype=bool)), np.ones((2, 8, 8), np.complex64)),
        (blorc.Radon(8, np.float32([0, 60])), np.ones((8, 2), np.float32)),
    ],
)
@pytest.mark.slow
def test_they_lower_for_accelerators(A, y):
    gradient = jax.jit(
        jax.grad(lambda W: jnp.sum(jnp.abs(blorc.solve(W, y, A=A, options=blorc.Options(warn=False)).x)))
    )
    bank = blorc.Convolution(BANK.filters.astype(np.float32))
    with jax.enable_x64(False):
        assert "while" in gradient.trace(bank).lower(lowering_platforms=("cuda", "tpu")).as_text()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: blorc.Coils(np.ones(6), True), r"maps\[None\]"),
        (lambda: blorc.Coils(np.ones((2, 6, 6)), np.ones((5, 6), bool)), r"\(5, 6\).*\(2, 6, 6\)"),
        (lambda: blorc.Coils(np.ones((2, 6, 6)), True), r"y has shape \(6, 6\).*\(2, 6, 6\)"),
        (lambda: blorc.Radon(np.arange(0, 180.0, 30)), "shape first"),
        (lambda: blorc.Radon((6, 8)), "circle=False"),
        (lambda: blorc.Radon(6, np.ones((2, 3))), "list of angles"),
        (lambda: blorc.Radon(6, [0, 90]), r"y has shape \(6, 6\).*\(6, 2\)"),
        (lambda: blorc.Blur(np.ones((2, 2)), edges="same"), "same"),
    ],
)
def test_errors_name_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        blorc.reconstruct(BANK, np.ones((6, 6)), make())


@pytest.mark.parametrize(("taps", "shape"), [((5,), (12,)), ((1, 4), (6, 9)), ((3, 1, 1), (7, 4, 5))])
@pytest.mark.partly_slow
def test_the_preconditioner_of_a_blur_along_one_axis_is_the_inverse(rng, taps, shape):
    A, x = blorc.Blur(rng.random(taps), edges="valid"), rng.normal(size=(2, *shape))
    inverse = 1 / (A.nearest_spectrum(shape) + 0.5)
    np.testing.assert_allclose(
        A.precondition(A.normal(x) + 0.5 * x, inverse, A.edge_factors(shape, inverse)), x, atol=2e-3
    )
