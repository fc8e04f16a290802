"""Answers that do not come from the library."""

import cvxpy
import jax
import numpy as np
from scipy import ndimage

import jax_blorc as blorc

TIGHT = blorc.Options(tol=1e-12)


def relative_error(value, reference):
    return np.linalg.norm(np.asarray(value) - reference) / np.linalg.norm(reference)


def cvxpy_minimiser(W, y, A=None, weights=1.0, smoothing=0.0):
    W = np.asarray(W)
    x = cvxpy.Variable(W.shape[1])
    if smoothing:
        width = smoothing * (W**2).sum(axis=1)
        penalty = cvxpy.sum(cvxpy.multiply(width / 2, cvxpy.huber(cvxpy.multiply(1 / width, W @ x))))
    else:
        penalty = cvxpy.norm1(cvxpy.multiply(weights, W @ x))
    misfit = cvxpy.sum_squares((x if A is None else A @ x) - np.asarray(y))
    cvxpy.Problem(cvxpy.Minimize(misfit / 2 + penalty)).solve(
        cvxpy.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    )
    return x.value


def convolution_matrix(filters, shape):
    """The valid cross-correlation, written out row by row."""
    rows = []
    for taps in np.asarray(filters):
        for corner in np.ndindex(*(np.array(shape) - taps.shape + 1)):
            row = np.zeros(shape)
            row[tuple(slice(c, c + t) for c, t in zip(corner, taps.shape, strict=True))] = taps
            rows.append(row.ravel())
    return np.array(rows)


def steps(rng, count, n, sigma=0.1):
    """Clean and noisy piecewise-constant signals."""
    pieces = np.cumsum(rng.random((count, n)) < 0.15, axis=1)
    clean = np.take_along_axis(rng.random((count, n + 1)), pieces, axis=1)
    return clean, rng.normal(clean, sigma)


def with_condition(rng, k, n, condition):
    left, _, right = np.linalg.svd(rng.normal(size=(k, n)), full_matrices=False)
    return left * np.geomspace(1, 1 / condition, min(k, n)) @ right


def assert_gradient_matches(loss, point, direction, step=1e-6, rtol=1e-5):
    """The gradient of a jitted loss along `direction`, against central differences."""
    ahead, behind = (loss(jax.tree.map(lambda p, d, s=s: p + s * step * d, point, direction)) for s in (1, -1))
    pairs = zip(jax.tree.leaves(jax.grad(loss)(point)), jax.tree.leaves(direction), strict=True)
    slope = sum(np.sum(gradient * d).real for gradient, d in pairs)
    assert abs(slope) > 1e-6
    np.testing.assert_allclose(slope, (ahead - behind) / (2 * step), rtol=rtol)


def rms(estimate, truth):
    return np.sqrt(np.mean((np.asarray(estimate, float) - truth) ** 2))


def blurred_noise(rng, shape, width=0.8):
    """Correlated Gaussian noise of level 1."""
    noise = ndimage.gaussian_filter(rng.normal(size=shape), width, axes=(0, 1))
    return noise / noise.std()


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def complex_minimiser(W, y, A, weights=1.0):
    """Of ½‖Ax − y‖² + Σ weights·(|Re Wx| + |Im Wx|), in CVXPY's own complex variables."""
    x = cvxpy.Variable(W.shape[1], complex=True)
    on_imaginary = np.imag(weights) if np.iscomplexobj(weights) else weights
    penalty = cvxpy.norm1(cvxpy.multiply(np.real(weights), W @ cvxpy.real(x)))
    penalty += cvxpy.norm1(cvxpy.multiply(on_imaginary, W @ cvxpy.imag(x)))
    misfit = cvxpy.sum_squares(cvxpy.real(A @ x - y)) + cvxpy.sum_squares(cvxpy.imag(A @ x - y))
    cvxpy.Problem(cvxpy.Minimize(misfit / 2 + penalty)).solve(
        cvxpy.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    )
    return x.value


def matrix_of(function, shape):
    """A linear function of signals of this shape, written out."""
    return np.array([np.ravel(function(unit)) for unit in np.eye(np.prod(shape)).reshape(-1, *shape)]).T


def random_like(rng, tree):
    return jax.tree.map(
        lambda leaf: complex_normal(rng, *leaf.shape) if np.iscomplexobj(leaf) else rng.normal(size=leaf.shape), tree
    )
