"""A model states its problem, and every way of applying it solves that one."""

import dataclasses

import cvxpy
import jax
import numpy as np
import pytest
from references import rms, steps
from skimage import data

import jax_blorc as blorc

WEIGHT, SMOOTHING = 0.2, 0.5
MODEL = blorc.Model(WEIGHT * np.diff(np.eye(20), axis=0), 0.1, smoothing=SMOOTHING)


def huber_minimiser(y, smoothing):
    x, width = cvxpy.Variable(len(y)), smoothing * 2 * WEIGHT**2
    penalty = cvxpy.sum(cvxpy.huber(WEIGHT * cvxpy.diff(x), width)) / (2 * width)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - y) / 2 + penalty)).solve(solver="CLARABEL")
    return x.value


@pytest.mark.parametrize(
    ("apply", "smoothing"),
    [
        (lambda y: blorc.restore(MODEL, y, sigma=0.1), SMOOTHING),
        (lambda y: MODEL(y, 0.1), SMOOTHING),
        (lambda y: jax.jit(lambda options: MODEL(y, 0.1, options=options))(blorc.Options(tol=1e-6)), SMOOTHING),
        (lambda y: MODEL(y, 0.1, A=np.eye(20), options=blorc.Options()), SMOOTHING),
        (lambda y: MODEL(y, 0.1, options=blorc.Options(tol=1e-4, smoothing=2.0)), 2.0),
    ],
    ids=["restore", "call", "traced options", "with A", "overridden"],
)
def test_the_result_minimises_the_huber_problem(rng, apply, smoothing):
    y = steps(rng, 1, 20)[1][0]
    expected = huber_minimiser(y, smoothing)
    assert np.abs(expected - huber_minimiser(y, 1e-3)).max() > 0.02
    np.testing.assert_allclose(apply(y), expected, atol=2e-4)


def test_a_model_keeps_the_smoothing_with_which_training_ended(rng):
    def falling(progress):
        return blorc.Options(max_iter=3, smoothing=0.5 - 0.25 * progress, warn=False)

    clean, key = list(steps(rng, 2, 40)[0]), jax.random.key(0)
    assert blorc.fit_model(clean, sigma=0.1, key=key, steps=1, batch_size=1, options=falling).smoothing == 0.25


@pytest.mark.parametrize("smoothing", [-0.1, np.nan, np.inf, True])
def test_wrong_smoothing(smoothing):
    with pytest.raises(ValueError, match="smoothing must be"):
        dataclasses.replace(MODEL, smoothing=smoothing)


@pytest.mark.slow
def test_photo_has_converged_within_its_budget(rng):
    model, clean = blorc.pretrained("photo"), data.camera()[48:168, 152:272]
    noisy = rng.normal(clean, 25)
    short, long = (dataclasses.replace(model, iterations=factor * model.iterations) for factor in (1, 10))
    errors = [rms(blorc.restore(own, noisy, sigma=25), clean) for own in (short, long)]
    assert abs(20 * np.log10(errors[0] / errors[1])) < 0.05


@pytest.mark.slow
def test_series_fills_gaps_in_a_smooth_signal(rng):
    clean = 5 * np.sin(np.arange(100) / 10)
    noisy = rng.normal(clean, 0.3)
    noisy[12:20] = noisy[47] = np.nan
    assert np.abs(blorc.restore(blorc.pretrained("series"), noisy, sigma=0.3) - clean).max() < 0.45
