"""The certificate judges an answer by the problem alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import cvxpy_minimiser, matrix_of, relative_error

import jax_blorc as blorc
from jax_blorc.solver import linearised, minimise, objective
from jax_blorc.solver.methods.sequence import run_plan

OPTIONS = blorc.Options(method="admm", warn=False)


@pytest.mark.partly_slow
@pytest.mark.parametrize("unit", [1, 1e-20, 1e20])
@pytest.mark.parametrize("stage", ["solve", "derivative"])
def test_a_method_that_claims_a_wrong_answer_is_overruled(rng, monkeypatch, stage, unit):
    def spoilt(problem, start):
        found = run_plan(problem, start)
        return found._replace(correction=found.correction * jnp.array([[1], [1.001]]))

    monkeypatch.setattr(minimise if stage == "solve" else linearised, "run_plan", spoilt)
    W, y = unit * 0.1 * np.diff(np.eye(13), axis=0), unit * rng.normal(size=(2, 13))
    jax.clear_caches()  # No other test may share a program with this method.
    try:
        if stage == "solve":
            assert blorc.solve(W, y, options=OPTIONS).converged.tolist() == [True, False]
        else:
            assert jax.grad(lambda probe: jnp.vdot(denoised(W, y, probe), y / unit))(0.0) == 1
    finally:
        jax.clear_caches()


@pytest.mark.slow
def test_zeros_that_spoil_the_fit_are_overruled(rng, monkeypatch):
    monkeypatch.setattr(objective, "_with_zeros", lambda K, x, rows: x.at[1, 0].set(0))
    A = rng.normal(size=(21, 3))
    jax.clear_caches()
    try:
        assert blorc.solve(np.eye(3), np.ones((2, 3)) @ A.T, A=A, options=OPTIONS).converged.tolist() == [True, False]
    finally:
        jax.clear_caches()


def denoised(W, y, probe):
    return blorc.denoise(W, y, options=blorc.Options(method="admm", warn=False, probe=probe))


@pytest.mark.partly_slow
@pytest.mark.parametrize("degree", [0, 1])
def test_the_dual_of_a_series_balances_under_a_strong_penalty(rng, degree):
    W, y = blorc.transforms.trend(np.arange(24) ** 1.2, degree), rng.normal(size=24)
    weights, rows = np.where(np.arange(23 - degree) % 3 == 1, 1e12, 0.05), matrix_of(W.apply, (24,))
    found = blorc.solve(W, y, weights=weights)
    assert found.converged and relative_error(found.x, cvxpy_minimiser(rows, y, weights=weights.clip(max=100))) < 1e-6
    np.testing.assert_allclose(found.x + rows.T @ np.ravel(found.dual), y, atol=1e-7)
