import jax
import numpy as np
import pytest
from references import convolution_matrix, relative_error

from jax_blorc.numerics.banded import ChunkedBand
from jax_blorc.solver.cpu.serial_band import SerialBand

pytestmark = pytest.mark.parametrize("band", [SerialBand, ChunkedBand])


def solved(band, filters, diagonal, stiffness, rhs):
    return jax.jit(lambda *system: band.of(*system).solve(rhs))(filters, diagonal, stiffness)


def random_system(rng, count, taps, samples, stiffest):
    stiffness = stiffest ** rng.random((3, count, samples))
    stiffness[..., samples - taps + 1 :] = 0
    return rng.normal(size=(count, taps)), rng.uniform(0.5, 2, (3, samples)), stiffness


@pytest.mark.parametrize(("count", "taps", "samples"), [(1, 1, 5), (1, 2, 30), (3, 5, 30), (2, 4, 4), (1, 3, 101)])
def test_solves_the_written_out_system(rng, band, count, taps, samples):
    filters, diagonal, stiffness = random_system(rng, count, taps, samples, 1e4)
    W, rhs = convolution_matrix(filters, (samples,)), rng.normal(size=diagonal.shape)
    for x, q, theta, b in zip(solved(band, filters, diagonal, stiffness, rhs), diagonal, stiffness, rhs, strict=True):
        matrix = np.diag(q) + W.T @ (theta[:, : samples - taps + 1].reshape(-1, 1) * W)
        assert relative_error(x, np.linalg.solve(matrix, b)) < 1e-9


def test_a_stiffness_that_would_drown_the_diagonal_still_gives_the_least_squares_line(rng, band):
    stiffness, rhs, time = np.pad(np.full(48, 1e22), (0, 2)), rng.normal(size=50), np.arange(50)
    x = solved(band, np.array([[1.0, -2, 1]]), np.ones((1, 50)), stiffness[None, None], rhs[None])
    assert relative_error(x[0], np.polyval(np.polyfit(time, rhs, 1), time)) < 1e-9


def test_each_null_vector_has_one_vanishing_pivot(band):
    """Second differences leave a line free on each stretch that nothing else holds."""
    diagonal, stiffness = np.full((1, 50), 1e-28), np.pad(np.ones(48), (0, 2))
    diagonal[0, 45:], stiffness[20:22] = 1, 0
    factors = jax.jit(band.of)(np.array([[1.0, -2, 1]]), diagonal, stiffness[None, None])
    (free,) = np.nonzero(factors.inverse_pivots()[0] > 1e18)
    assert len(free) == 2 and free.max() < 22
