"""An infinite weight, as in the adaptive lasso, holds its row at zero."""

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import matrix_of, relative_error, steps

import jax_blorc as blorc

N = 24
TABLE = np.random.default_rng(1).normal(size=(40, N))
CASES = {
    "lasso": (np.eye(N), {"A": TABLE}),
    "dense": (np.diff(np.eye(N), axis=0), {}),
    "series": (blorc.transforms.trend(np.arange(N) ** 1.2, 1), {}),
    "bounded lasso": (np.eye(N), {"A": TABLE, "bounds": (-0.1, 0.6)}),
    "bounded series": (blorc.Convolution(np.array([[-1.0, 1]])), {"bounds": (0.3, 0.7)}),
    "groups": (blorc.Grouped(np.eye(N), np.arange(N) // 2), {"A": TABLE}),
}


@pytest.mark.partly_slow
@pytest.mark.parametrize(("dtype", "method"), [(np.float64, "auto"), (np.float32, "portable")])
@pytest.mark.parametrize("name", CASES)
def test_an_infinite_weight_is_a_constraint(rng, name, dtype, method):
    W, extras = CASES[name]
    A, rows = extras.get("A", np.eye(N)), W if isinstance(W, np.ndarray) else matrix_of(W.apply, (N,))
    y, cotangent = rng.normal(A @ steps(rng, 1, N)[1][0], 0.1), rng.normal(size=N)
    is_held = np.arange(len(rows)) // 2 % 3 == 1
    weights = np.where(is_held, np.inf, 0.05)

    x = cvxpy.Variable(N)
    others = rows[~is_held] @ x
    penalty = cvxpy.norm1(cvxpy.norm(others.reshape((-1, 2), "C"), axis=1) if name == "groups" else others)
    lower, upper = extras.get("bounds", (-100, 100))
    constraints = [rows[is_held] @ x == 0, x >= lower, x <= upper]
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(A @ x - y) / 2 + 0.05 * penalty), constraints).solve(
        cvxpy.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )

    @jax.jit
    @jax.grad
    def gradient(inputs):
        solution = blorc.solve(W, inputs[0], weights=inputs[1], options=blorc.Options(method=method), **extras)
        jax.debug.callback(found.append, solution)
        return jnp.vdot(solution.x, cotangent)

    found = []
    infinite, large = (gradient((y.astype(dtype), np.minimum(weights, cap).astype(dtype))) for cap in (np.inf, 1e3))
    jax.effects_barrier()
    assert found[0].converged and np.isfinite(found[0].error) and not np.any(np.ravel(found[0].sign)[is_held])
    assert relative_error(found[0].x, x.value) < 1e-5
    for own, other in zip(infinite, large, strict=True):
        assert relative_error(own, other) < 1e-3


def test_a_group_cannot_mix_finite_and_infinite_weights():
    weights = np.array([[np.inf, 1, 1, 1], [np.inf, np.inf, 1, 1]])
    found = blorc.solve(blorc.Grouped(np.eye(4), np.array([0, 0, 1, 1])), np.full((2, 4), 3.0), weights=weights)
    assert found.status.tolist() == [blorc.Status.INVALID_INPUT, blorc.Status.CONVERGED]
