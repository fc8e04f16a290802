import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from skimage import data

import jax_blorc as blorc
from jax_blorc.numerics.clusters import Graph, levels_of


def condition_numbers(heavy):
    """With the clusters, and with the diagonal alone."""
    side = 16
    regions = (data.camera()[100:228:8, 200:328:8] // 64).ravel()
    first, second = (np.ravel(own) for own in blorc.transforms.total_variation(2).fitted((side, side)).ends())
    weights = np.where(regions[first] == regions[second], heavy, 0.0)
    differences = np.eye(side**2)[first] - np.eye(side**2)[second]
    matrix = np.eye(side**2) + differences.T @ (weights[:, None] * differences)

    @jax.jit
    def written_out(weights):
        levels = levels_of(Graph(first, second, weights), jnp.ones(side**2), jnp.zeros(side**2), jnp.ones_like)
        return jax.vmap(levels.precondition)(jnp.eye(side**2))

    inverse = np.asarray(written_out(weights))
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-12)
    spectra = (linalg.eigvalsh(matrix, own) for own in (np.linalg.inv(inverse), np.diag(np.diag(matrix))))
    return [own[-1] / own[0] for own in spectra]


def test_the_condition_number_does_not_grow_with_the_heavy_edges():
    (light, by_diagonal), (heavy, _) = condition_numbers(1e3), condition_numbers(1e7)
    assert 1 < heavy < 2 * light < by_diagonal / 10


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_inpainting_by_newton_cg_agrees_with_cvxpy(rng, dtype):
    clean, seen = data.camera()[100:148, 200:248].astype(float), rng.random((48, 48)) < 0.6
    y, A = rng.normal(clean, 5).astype(dtype), blorc.Mask(seen)
    assert blorc.which_method(blorc.transforms.total_variation(2), y, A=A) == "ADMM, then Newton-CG"

    def reference(weight):
        x = cvxpy.Variable(y.shape)
        variation = cvxpy.sum(cvxpy.abs(x[1:] - x[:-1])) + cvxpy.sum(cvxpy.abs(x[:, 1:] - x[:, :-1]))
        problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(cvxpy.multiply(seen, x - y)) / 2 + weight * variation))
        problem.solve(cvxpy.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return np.sum(seen * (x.value - clean) ** 2)  # In the gaps, x is not unique.

    def error(weight):
        return jnp.sum(seen * (blorc.reconstruct(blorc.transforms.total_variation(2, weight), y, A) - clean) ** 2)

    value, slope = map(float, jax.value_and_grad(error)(3.0))
    ahead, behind = reference(3.001), reference(2.999)
    assert value == pytest.approx((ahead + behind) / 2, rel=1e-4)
    assert slope == pytest.approx((ahead - behind) / 0.002, rel=1e-2)
