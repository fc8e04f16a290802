"""What a solve says about how it stopped, and input that is merely unusual."""

import jax
import numpy as np
import pytest
from references import complex_normal

import jax_blorc as blorc
from jax_blorc.solver.options import out_of_reach

W = 0.3 * np.diff(np.eye(16), axis=0)


@pytest.mark.slow
def test_passes_have_the_status_of_the_worst(rng):
    scheme = blorc.Reweighted.create(blorc.transforms.dct_filters((4,), 0.3), 0.3, key=jax.random.key(0), passes=3)
    y = rng.normal(size=(40, 30))
    found = [scheme.solve(y, options=blorc.Options(max_iter=n, method="admm", warn=False)) for n in (20, 40, 80, 160)]
    converged, status = (np.array([getattr(own, name) for own in found]) for name in ("converged", "status"))
    assert 0 < converged.mean() < 1
    np.testing.assert_array_equal(status == blorc.Status.CONVERGED, converged)


def test_a_solve_that_gives_up_early_names_remedies_that_help(rng):
    y, filters = np.cumsum(rng.normal(size=5000)) + rng.normal(size=5000), np.array([[1.0, -4, 6, -4, 1]])
    with pytest.warns(blorc.ConvergenceWarning, match="gave up early.*raise Options.tol") as caught:
        blorc.denoise(blorc.Convolution(1e12 * filters), y).block_until_ready()
    assert "max_iter" not in str(caught[0].message)
    assert blorc.solve(blorc.Convolution(1e12 * filters), y, options=blorc.Options(tol=1e-3)).converged


@pytest.mark.parametrize("kind", ["identity", "mask", "matrix"])
@pytest.mark.partly_slow
def test_both_parts_of_a_complex_problem_start_warm_or_cold(rng, kind):
    A = {"identity": None, "mask": blorc.Mask(np.arange(16) % 5 > 0), "matrix": complex_normal(rng, 16, 16)}[kind]
    y, options = complex_normal(rng, 3, 16), blorc.Options(method="admm")
    cold = blorc.solve(W, y, A=A, options=options)
    warm = blorc.solve(W, y, A=A, options=options, warm_start=cold)
    assert warm.converged.all() and warm.iterations.max() <= 10 < cold.iterations.min()
    unvisited = cold._replace(x=np.full(y.shape, out_of_reach(y.dtype)))
    np.testing.assert_allclose(blorc.solve(W, y, A=A, options=options, warm_start=unvisited).x, cold.x, atol=1e-11)


@pytest.mark.parametrize("dtype", [">f4", ">f8", ">i2"])
@pytest.mark.partly_slow
def test_big_endian_arrays_give_the_same(rng, dtype):
    y = rng.normal(0, 9, 16).astype(dtype)
    native, model = y.astype(y.dtype.newbyteorder("=")), blorc.Model(W, 1.0)
    calls = [
        lambda y: blorc.denoise(np.asarray(W, ">f4"), y),
        lambda y: model(y, 1.0),
        lambda y: blorc.restore(model, y, sigma=9.0),
        lambda y: blorc.signals.psnr(y, y + 1),
        lambda y: blorc.patches.extract(y, (4,), 2),
    ]
    for call in calls:
        np.testing.assert_array_equal(call(y), call(native))
