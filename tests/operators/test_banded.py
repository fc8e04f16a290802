import numpy as np
import pytest
from references import convolution_matrix, relative_error

from jax_blorc.operators.banded import Band


def random_system(rng, count, taps, samples, stiffest):
    stiffness = stiffest ** rng.random((3, count, samples))
    stiffness[..., samples - taps + 1 :] = 0
    return rng.normal(size=(count, taps)), rng.uniform(0.5, 2, (3, samples)), stiffness


@pytest.mark.parametrize(("count", "taps", "samples"), [(1, 1, 5), (1, 2, 30), (3, 5, 30), (2, 4, 4)])
def test_solves_the_written_out_system(rng, count, taps, samples):
    filters, diagonal, stiffness = random_system(rng, count, taps, samples, 1e4)
    W, rhs = convolution_matrix(filters, (samples,)), rng.normal(size=diagonal.shape)
    for x, q, theta, b in zip(Band.of(filters, diagonal, stiffness).solve(rhs), diagonal, stiffness, rhs, strict=True):
        matrix = np.diag(q) + W.T @ (theta[:, : samples - taps + 1].reshape(-1, 1) * W)
        assert relative_error(x, np.linalg.solve(matrix, b)) < 1e-9


def test_a_stiffness_that_would_drown_the_diagonal_still_gives_the_least_squares_line(rng):
    stiffness, rhs, time = np.pad(np.full(48, 1e22), (0, 2)), rng.normal(size=50), np.arange(50)
    x = Band.of(np.array([[1.0, -2, 1]]), np.ones((1, 50)), stiffness[None, None]).solve(rhs[None])
    assert relative_error(x[0], np.polyval(np.polyfit(time, rhs, 1), time)) < 1e-9
