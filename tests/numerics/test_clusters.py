import jax
import jax.numpy as jnp
import numpy as np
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
