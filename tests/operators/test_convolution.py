import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import TIGHT, assert_gradient_matches, convolution_matrix, cvxpy_minimiser, relative_error

import jax_blorc as blorc


@pytest.mark.parametrize(("bank", "shape"), [((2, 4), (21,)), ((3, 2, 3), (6, 7)), ((2, 2, 1, 3), (4, 3, 5))])
def test_matches_the_dense_matrix_and_cvxpy(rng, bank, shape):
    W, y = blorc.Convolution(0.15 * rng.normal(size=bank)), rng.normal(size=(2, *shape))
    matrix = convolution_matrix(W.filters, shape)
    response = W.apply(y)
    np.testing.assert_allclose(response.reshape(2, -1), y.reshape(2, -1) @ matrix.T, atol=1e-12)
    weights = rng.uniform(0, 2, response.shape)
    solution = blorc.solve(W, y, weights=weights)
    assert solution.converged.all() and solution.dual.shape == response.shape
    for x, signal, own in zip(solution.x, y, weights, strict=True):
        assert relative_error(x.ravel(), cvxpy_minimiser(matrix, signal.ravel(), weights=own.ravel())) < 1e-6


def test_a_problem_too_large_to_write_out_matches_cvxpy(rng):
    W, shape = blorc.transforms.difference_filters(2, 0.08), (40, 41)
    y = rng.normal(np.indices(shape).sum(0) // 20 % 2, 0.1)
    assert (
        relative_error(blorc.denoise(W, y).ravel(), cvxpy_minimiser(convolution_matrix(W.filters, shape), y.ravel()))
        < 1e-6
    )


def test_gradient_of_one_filter_matches_finite_differences(rng):
    point = 0.3 * rng.normal(size=(1, 2, 3)), rng.normal(size=(2, 5, 6))
    loss = jax.jit(lambda p: jnp.sum(jnp.sin(blorc.denoise(blorc.Convolution(p[0]), p[1], options=TIGHT))))
    assert_gradient_matches(loss, point, tuple(rng.normal(size=part.shape) for part in point))


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
@pytest.mark.partly_slow
def test_gradient_of_a_bank_matches_where_it_exists(rng, smoothing):
    filters, y = 0.15 * rng.normal(size=(4, 3)), rng.normal(size=(2, 14))
    options = blorc.Options(tol=1e-12, smoothing=smoothing)
    loss = jax.jit(lambda f: jnp.sum(jnp.sin(blorc.denoise(blorc.Convolution(f), y, options=options))))
    # Without smoothing the rows are dependent, and only scalings keep their null space.
    assert_gradient_matches(loss, filters, rng.normal(size=(4, 3)) if smoothing else rng.normal(size=(4, 1)) * filters)


def test_signal_smaller_than_the_filters_is_unchanged(rng):
    y = rng.normal(size=(2, 9))
    np.testing.assert_allclose(blorc.denoise(blorc.transforms.dct_filters((3, 3)), y), y, atol=1e-12)


def test_wrong_filter_shapes():
    with pytest.raises(ValueError, match=r"\(3,\)"):
        blorc.denoise(blorc.Convolution(np.ones(3)), np.ones(5))
    with pytest.raises(ValueError, match="at least 2 axes"):
        blorc.denoise(blorc.Convolution(np.ones((1, 2, 2))), np.ones(5))
