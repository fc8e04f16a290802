import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import NamedSharding, PartitionSpec
from references import (
    TIGHT,
    assert_gradient_matches,
    complex_minimiser,
    complex_normal,
    convolution_matrix,
    cvxpy_minimiser,
    random_like,
    relative_error,
    steps,
)

import jax_blorc as blorc

N = 10
BANK = blorc.Convolution(np.array([[0.1, -0.12, 0.03]]))
MATRIX = convolution_matrix(BANK.filters, (N,))


def signals(rng, count):
    return steps(rng, count, N)[1] + 1j * steps(rng, count, N)[1]


def product(x, matrix):
    return matrix @ x


def case(kind, rng):
    """The operator, and its matrix."""
    matrix = complex_normal(rng, 12, N) / 4
    if kind == "denoising":
        return None, np.eye(N)
    if kind == "real matrix":
        return matrix.real, matrix.real
    if kind == "sparse":
        return scipy.sparse.csr_array(matrix), matrix
    return matrix if kind == "matrix" else blorc.LinearFunction(product, N, (matrix,)), matrix


@pytest.mark.parametrize(
    ("kind", "W"),
    [
        ("denoising", MATRIX),
        ("denoising", BANK),
        ("real matrix", MATRIX),
        ("matrix", MATRIX),
        ("matrix", BANK),
        ("sparse", scipy.sparse.csr_array(MATRIX)),
        ("function", BANK),
    ],
)
@pytest.mark.partly_slow
def test_solution_matches_cvxpy_and_gradients_match_finite_differences(rng, kind, W):
    A, matrix = case(kind, rng)
    y, weights = signals(rng, 2) @ matrix.T, rng.uniform(0.5, 2, len(MATRIX))
    fixed = (W, A) if kind == "sparse" else None

    def reconstruction(point):
        y, weights, (W, A) = point[0], point[1], fixed or point[2:]
        return blorc.reconstruct(W, y, A, weights=weights, options=TIGHT)

    point = (y, weights) if fixed else (y, weights, W, A)
    for x, data in zip(reconstruction(point), y, strict=True):
        assert relative_error(x, complex_minimiser(MATRIX, data, matrix, weights)) < 1e-6

    def loss(point):
        x = reconstruction(point)
        return jnp.sum(jnp.sin(3 * x.real) + jnp.cos(2 * x.imag + x.real))

    assert_gradient_matches(loss, point, random_like(rng, point))


def test_complex_weights_duals_and_warm_starts_hold_each_part(rng):
    A, y = complex_normal(rng, 8, N), complex_normal(rng, 8)
    weights = rng.uniform(1, 9, len(MATRIX)) + 1j * rng.uniform(1, 9, len(MATRIX))
    found = blorc.solve(BANK, y, A=A, weights=weights)
    assert relative_error(found.x, complex_minimiser(MATRIX, y, A, weights)) < 1e-6
    np.testing.assert_allclose(A.conj().T @ (y - A @ found.x), found.dual[0] @ MATRIX, atol=1e-6)
    response = (MATRIX @ found.x).round(6)
    np.testing.assert_array_equal(found.sign[0], np.sign(response.real) + 1j * np.sign(response.imag))
    again = blorc.solve(BANK, y, A=A, weights=weights, warm_start=found, options=blorc.Options(max_iter=3))
    assert relative_error(again.x, found.x) < 1e-6


@pytest.mark.slow
def test_forward_mode_agrees_with_reverse_mode(rng):
    A, y, change = complex_normal(rng, 12, N), complex_normal(rng, 12), complex_normal(rng, 12)

    def loss(y, mode):
        return jnp.sum(jnp.abs(blorc.reconstruct(9 * MATRIX, y, A, options=blorc.Options(differentiation=mode))) ** 2)

    slope = jax.jvp(lambda y: loss(y, "forward"), (y,), (change,))[1]
    np.testing.assert_allclose(slope, np.sum(jax.grad(loss)(y, "reverse") * change).real, rtol=1e-6)


def test_a_real_signal_stays_real_under_fourier_and_on_request(rng):
    matrix, y = complex_normal(rng, 7, N), complex_normal(rng, 7)
    x = blorc.reconstruct(MATRIX, y, blorc.LinearFunction(product, N, (matrix,), real_signal=True))
    expected = cvxpy_minimiser(MATRIX, np.append(y.real, y.imag), np.vstack([matrix.real, matrix.imag]))
    assert x.dtype == np.float64 and relative_error(x, expected) < 1e-6
    assert blorc.reconstruct(MATRIX, signals(rng, 1), blorc.Fourier(np.ones(N, bool))).dtype == np.float64
    with pytest.raises(TypeError, match="x is real"):
        blorc.denoise(MATRIX, np.ones(N), weights=1 + 1j)


@pytest.mark.parametrize("kind", ["denoising", "matrix"])
@pytest.mark.slow
def test_single_precision_sharded_batches_vmap_and_invalid_signals(rng, kind):
    A, matrix = case(kind, rng)
    y = (signals(rng, 4) @ matrix.T).astype(np.complex64)
    y[1, 3] = 1 + np.nan * 1j
    whole = blorc.solve(MATRIX, y, A=A)
    assert whole.x.dtype == np.complex64 and whole.converged.tolist() == [True, False, True, True]
    assert np.isnan(whole.x[1]).all() and whole.status[1] == blorc.Status.INVALID_INPUT
    assert relative_error(whole.x[0], complex_minimiser(MATRIX, y[0], matrix)) < 1e-4
    sharded = jax.device_put(y, NamedSharding(jax.make_mesh((4,), ("batch",)), PartitionSpec("batch")))
    np.testing.assert_allclose(blorc.solve(MATRIX, sharded, A=A).x, whole.x, atol=1e-4)
    np.testing.assert_allclose(jax.vmap(lambda one: blorc.solve(MATRIX, one, A=A).x)(y), whole.x, atol=1e-4)
