"""Each method with default options, in float32, with hundreds of unknowns, and with XLA's optimisations on."""

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import convolution_matrix, cvxpy_minimiser, matrix_of, relative_error, steps

import jax_blorc as blorc
from jax_blorc import datafits, transforms

pytestmark = pytest.mark.core


def dense(rng, n):
    W = 0.13 * np.diff(np.eye(n), axis=0) + rng.normal(0, 0.002, (n - 1, n))
    return W, W, (n,), None


def bank(filters, shape, A=None):
    return blorc.Convolution(filters), convolution_matrix(filters, shape), shape, A


PROBLEMS = {
    "small dense": lambda rng: dense(rng, 100),
    "large dense": lambda rng: dense(rng, 300),
    "series": lambda rng: bank(np.array([[2.0, -4, 2]]), (500,)),
    "image": lambda rng: bank(rng.normal(0, 0.004, (2, 3, 3)), (18, 20)),
    "blurred image": lambda rng: bank(
        rng.normal(0, 0.02, (1, 2, 2)), (18, 20), blorc.Blur(np.array([[0.1, 0.8, 0.1]]))
    ),
}


@pytest.mark.parametrize("kind", PROBLEMS)
def test_the_minimiser_and_its_gradient(rng, kind):
    W, matrix, shape, A = PROBLEMS[kind](rng)
    size = matrix.shape[1]
    y, cotangent = np.float32([steps(rng, 2, size)[1], rng.normal(size=(2, size))]).reshape(2, 2, *shape)

    def loss(y, W, A):
        x = blorc.reconstruct(W, y, A)
        return jnp.sum(x * cotangent), x

    with jax.enable_x64(False):
        gradient, x = jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(y, W, A))
    forward = np.eye(size) if A is None else matrix_of(A.apply, shape)
    exact = cvxpy_minimiser(matrix, y[0].ravel().astype(float), forward)
    assert x.dtype == np.float32 and relative_error(x[0].ravel(), exact) < 1e-4
    # x moves within the null space of the rows that are zero.
    _, values, vectors = np.linalg.svd(matrix[np.abs(matrix @ exact) < 1e-8])
    basis = vectors[np.sum(values > 1e-10) :].T
    image = forward @ basis
    assert (
        relative_error(gradient[0].ravel(), image @ np.linalg.solve(image.T @ image, cotangent[0].ravel() @ basis))
        < 1e-3
    )


def grouped_with_bounds(rng):
    """Strong second differences, which ADMM alone would not finish."""
    W = 5 * np.diff(np.eye(122), 2, axis=0)
    x, y = cvxpy.Variable(122), cvxpy.Parameter(122)
    penalty = cvxpy.sum(cvxpy.norm(cvxpy.reshape(W @ x, (30, 4), "C"), axis=1))
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - y) / 2 + penalty), [x >= 0.4, x <= 0.7])
    return blorc.Grouped(W, np.arange(120) // 4), {"bounds": (0.4, 0.7)}, steps(rng, 1, 122)[1][0], (problem, x, y)


def counts_through_a_matrix(rng):
    A, W = rng.random((150, 100)) ** 8, 2 * np.diff(np.eye(100), axis=0)
    x, y = cvxpy.Variable(100), cvxpy.Parameter(150, nonneg=True)
    cost = cvxpy.sum(A @ x) - y @ cvxpy.log(A @ x) + cvxpy.norm1(W @ x)
    counts = rng.poisson(A @ np.repeat([1.0, 5, 2, 8], 25)) * 1.0
    return W, {"A": A, "datafit": datafits.Poisson()}, counts, (cvxpy.Problem(cvxpy.Minimize(cost)), x, y)


def isotropic(rng):
    W, x, y = transforms.total_variation(2, 0.1, isotropic=True), cvxpy.Variable((18, 20)), cvxpy.Parameter((18, 20))
    across, down = cvxpy.diff(x, axis=1), cvxpy.diff(x, axis=0)
    pairs = cvxpy.vstack([across[:-1].flatten("C"), down[:, :-1].flatten("C")])
    penalty = cvxpy.sum(cvxpy.norm(pairs, axis=0)) + cvxpy.norm1(across[-1]) + cvxpy.norm1(down[:, -1])
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - y) / 2 + 0.1 * penalty))
    return W, {}, rng.normal(np.kron(rng.random((3, 4)), np.ones((6, 5))), 0.1), (problem, x, y)


def on_a_budget(rng):
    W, x, y = dense(rng, 100)[0], cvxpy.Variable(100), cvxpy.Parameter(100)
    norms = np.linalg.norm(W, axis=1)
    penalty = cvxpy.sum(cvxpy.multiply(norms**2, cvxpy.huber(W @ x / norms**2, 1))) / 2
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - y) / 2 + penalty))
    return W, {"options": blorc.Options(max_iter=40, smoothing=1.0)}, steps(rng, 1, 100)[1][0], (problem, x, y)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # With cones, Clarabel can end just short of 1e-11.
@pytest.mark.parametrize(
    ("make", "method"),
    [
        (grouped_with_bounds, "ADMM, then Newton"),
        (counts_through_a_matrix, "ADMM, then Newton"),
        (isotropic, "ADMM, then Newton-CG"),
        (on_a_budget, "plain ADMM"),
    ],
)
def test_other_terms_against_the_differences_of_cvxpy(rng, make, method):
    W, keywords, y, (problem, variable, data) = make(rng)
    y, cotangent = np.float32(y), np.float32(rng.normal(size=variable.shape))
    direction = y * rng.normal(size=y.shape)

    def exact(step):
        data.value = y + step * direction
        problem.solve(cvxpy.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return variable.value

    def loss(y):
        x = blorc.solve(W, y, **keywords).x
        return jnp.vdot(x, cotangent), x

    with jax.enable_x64(False):
        assert blorc.which_method(W, y, **keywords) == method
        gradient, x = jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(y))
    assert x.dtype == np.float32 and relative_error(x, exact(0)) < 1e-4
    slope = np.vdot(exact(1e-4) - exact(-1e-4), cotangent) / 2e-4
    assert abs(np.vdot(gradient, direction) - slope) < 1e-2 * np.linalg.norm(gradient * direction)


def test_a_shipped_model_denoises(rng):
    clean = np.kron(rng.random((4, 4)), np.ones((16, 16)))
    with jax.enable_x64(False):
        restored = blorc.restore(blorc.pretrained("photo"), rng.normal(clean, 0.1))
    assert np.std(restored - clean) < 0.03


@pytest.mark.parametrize("strength", [1e-4, 1e-6])
def test_a_weak_lasso_with_fewer_equations_than_unknowns(rng, strength):
    A = rng.normal(size=(100, 300)).astype(np.float32)
    y, cotangent = np.float32(A[:, :10].sum(1) + rng.normal(size=100)), np.float32(rng.normal(size=300))
    weight = np.float32(strength * np.abs(y @ A).max())
    with jax.enable_x64(False):
        x, pullback = jax.vjp(lambda y: blorc.reconstruct(weight * np.eye(300, dtype=np.float32), y, A), y)
        x, (gradient,) = jax.device_get((x, pullback(cotangent)))
    # The minimiser is the one point that meets the optimality conditions on its own support.
    support, A = np.abs(x) > 1e-6, np.float64(A)
    used, exact = A[:, support], np.zeros(300)
    exact[support] = np.linalg.solve(used.T @ used, y @ used - np.float64(weight) * np.sign(x[support]))
    assert (np.sign(exact[support]) == np.sign(x[support])).all()
    assert np.abs((y - A @ exact) @ A[:, ~support]).max() < weight
    assert relative_error(x, exact) < 1e-5
    assert relative_error(gradient, used @ np.linalg.solve(used.T @ used, cotangent[support])) < 1e-3
