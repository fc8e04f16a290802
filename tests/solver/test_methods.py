"""A CPU has methods of its own. Those of other platforms run here with `method="portable"`."""

import jax
import numpy as np
import pytest
from references import convolution_matrix, cvxpy_minimiser, relative_error, steps, with_condition

import jax_blorc as blorc
from experiments.exactness.properties import reference
from experiments.speed.solvers import make_matrix, make_pairs
from jax_blorc.solver.cpu import kernels
from jax_blorc.solver.methods import sequence


def solved_with_gradient(W, y, method):
    def loss(y):
        solution = blorc.solve(W, y, options=blorc.Options(method=method))
        return (solution.x**3).sum(), solution

    return jax.jit(jax.grad(loss, has_aux=True))(y)


@pytest.mark.parametrize(("kind", "method"), [("dense", "portable"), ("series", "admm")])
@pytest.mark.partly_slow
def test_admm_agrees_with_the_method_of_a_cpu(rng, kind, method):
    W = with_condition(rng, 20, 24, 1e4) if kind == "dense" else blorc.Convolution(0.3 * np.array([[1.0, -2, 1]]))
    _, y = steps(rng, 4, 24)
    (gradient, solution), (admm_gradient, admm) = (solved_with_gradient(W, y, own) for own in ("auto", method))
    assert admm.converged.all() and admm.iterations.max() > solution.iterations.max()
    assert relative_error(admm.x, solution.x) < 1e-6
    assert relative_error(admm_gradient, gradient) < 1e-6


def test_admm_alone_reaches_the_smoothed_minimiser(rng):
    W, (_, y) = blorc.Convolution(0.1 * rng.normal(size=(3, 5))), steps(rng, 2, 40)
    direct, alone = (blorc.solve(W, y, options=blorc.Options(smoothing=0.1, method=own)) for own in ("auto", "admm"))
    assert alone.converged.all() and alone.iterations.min() > direct.iterations.max()
    assert relative_error(alone.x, direct.x) < 1e-6


@pytest.mark.parametrize("shape", [(128, 128), (129, 129), (49, 20)], ids=str)
def test_each_side_of_the_limits_of_pivoting(rng, shape):
    W, (_, y) = 0.01 * rng.normal(size=shape), steps(rng, 2, shape[1])
    solution = blorc.solve(W, y)
    assert solution.converged.all()
    assert relative_error(solution.x[0], cvxpy_minimiser(W, y[0])) < 1e-6


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_nearly_equal_rows_are_told_apart(rng, dtype):
    """A residual at rounding level leaves x far off here, unless the small singular values are resolved."""
    rows, y = rng.normal(size=(6, 12)), rng.normal(size=(8, 12)).astype(dtype)
    for gap in np.geomspace(1e-10, 1e-2, 9):
        W = (100 * np.vstack([rows, rows + gap * rng.normal(size=rows.shape)])).astype(dtype)
        solution = blorc.solve(W, y)
        exact = [reference(W.astype(float), np.eye(12), signal.astype(float)) for signal in y]
        assert solution.converged.all()
        assert np.linalg.norm(solution.x - np.array(exact)) < 1e-6 * np.linalg.norm(y)


def test_a_problem_that_leaves_x_free_stays_bounded(rng):
    A, y = rng.normal(size=(6, 12)), rng.normal(size=(10, 6))
    solution = blorc.solve(np.zeros((14, 12)), y, A=A)
    assert solution.converged.all() and np.abs(solution.x @ A.T - y).max() < 1e-6


@pytest.mark.parametrize("smoothing", [0.0, 0.2])
def test_derivative_of_a_filter_bank_solves_the_written_out_system(rng, smoothing):
    W, (y, cotangent) = blorc.transforms.dct_filters((3, 3), 1.5), rng.normal(size=(2, 9, 10))
    options = blorc.Options(smoothing=smoothing)
    _, pullback, dual = jax.vjp(lambda y: blorc.solve(W, y, options=options)[:2], y, has_aux=True)
    free = convolution_matrix(W.filters, y.shape)[np.abs(dual).ravel() < 1]
    gram = free @ free.T + smoothing * np.diag((free**2).sum(axis=1))
    exact = cotangent.ravel() - free.T @ np.linalg.pinv(gram, 1e-12) @ free @ cotangent.ravel()
    assert len(free) > 20 and relative_error(pullback(cotangent)[0].ravel(), exact) < 1e-6


@pytest.mark.skipif(not kernels.HAS_KERNELS, reason="this release of JAX gets no pivoting")
def test_pivoting_leaves_its_cycles(monkeypatch):
    """Taking the worst row each time, one signal in seven cycles here."""
    monkeypatch.setattr(sequence, "_in_groups", lambda finished, problem, start: start)
    W, (y, _) = make_matrix("ill_conditioned", 64), make_pairs(99, 64)
    solution = blorc.solve(W, y)
    assert solution.converged.all() and solution.iterations.max() > len(W)
    slowest = np.argmax(solution.iterations)
    assert relative_error(solution.x[slowest], cvxpy_minimiser(W, y[slowest])) < 1e-6
