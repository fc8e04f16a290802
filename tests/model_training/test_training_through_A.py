import jax
import numpy as np
import optax
import pytest
from references import complex_normal, steps

import jax_blorc as blorc

KEY = jax.random.key(0)
START = blorc.Convolution(np.float32([[0.5, -1, 0.5], [0.1, 0, -0.1]]) / 100)


@pytest.mark.slow
def test_filters_improve_through_a_valid_blur_and_the_run_resumes(rng):
    A, clean, saved = blorc.Blur(np.ones(5) / 5, edges="valid"), steps(rng, 40, 48)[0], []
    arguments = {"A": A, "sigma": 0.01, "key": KEY, "steps": 102, "batch_size": 3, "W": START}
    model = blorc.fit_model(list(clean[:30]), callback=saved.append, **arguments)
    y = rng.normal(A.apply(clean[30:]), 0.01)
    before, after = (
        blorc.signals.psnr(own(y, 0.01, A=A)[:, 2:-2], clean[30:, 2:-2]) for own in (blorc.Model(START, 0.02), model)
    )
    assert after > before + 1
    resumed = blorc.fit_model(list(clean[:30]), resume=saved[0], **arguments)
    np.testing.assert_allclose(resumed.W.filters, model.W.filters, rtol=1e-4, atol=1e-7)
    with pytest.raises(ValueError, match="forward model"):
        blorc.fit_model(list(clean[:30]), resume=saved[0], **arguments | {"A": blorc.Blur(-np.ones(5) / 5, "valid")})


@pytest.mark.slow
def test_a_start_that_training_makes_worse_is_kept(rng):
    start, clean = blorc.transforms.difference_filters(1, 0.02), list(steps(rng, 20, 48)[0])
    start = blorc.Convolution(np.pad(start.filters, [(0, 0), (1, 1)]))
    A, uphill, saved = blorc.Mask(rng.random(48) < 0.7), optax.chain(optax.adam(3e-3), optax.scale(-1)), []
    model = blorc.fit_model(
        clean, A=A, sigma=0.02, W=start, key=KEY, steps=10, batch_size=3, optimizer=uphill, callback=saved.append
    )
    assert np.abs(saved[-1].W.filters[0, [0, -1]]).max() > 1e-3
    np.testing.assert_allclose(model.W.filters / model.W.filters.max(), start.filters / start.filters.max(), atol=1e-6)


@pytest.mark.slow
def test_a_reweighted_model_learns_through_random_masks(rng):
    start = blorc.Reweighted.create(START, 0.02, key=KEY, passes=1, hidden=4)
    model = blorc.fit_model(
        list(steps(rng, 8, 32)[0]), random_A=lambda key: blorc.Mask(jax.random.bernoulli(key, 0.7, (32,))),
        sigma=0.02, W=start, key=KEY, steps=3, batch_size=3,
    )  # fmt: skip
    assert not model.history.skipped.any() and np.abs(model.W.maps[0].emit[:, :-1]).max() > 0


@pytest.mark.slow
def test_complex_crops_take_the_shape_of_coils(rng):
    A = blorc.Coils(complex_normal(rng, 2, 6, 8), rng.random((6, 8)) < 0.6)
    clean = np.cumsum(complex_normal(rng, 9, 12), axis=0)
    start = blorc.transforms.difference_filters(2, 0.1)
    model = blorc.fit_model([clean], A=A, sigma=0.3, W=start, key=KEY, steps=3, batch_size=1)
    assert not model.history.skipped.any() and 0 < model.history.loss[0] < np.inf
    assert not np.allclose(model.W.filters / model.W.filters.max(), start.filters / start.filters.max(), atol=1e-3)


@pytest.mark.slow
def test_fit_learns_from_complex_pairs(rng):
    A, clean = complex_normal(rng, 16, 12) / 5, steps(rng, 30, 12)[0] * np.exp(1j * rng.uniform(0, 6, (30, 1)))
    y = clean @ A.T + 0.1 * complex_normal(rng, 30, 16)
    result = blorc.fit(0.02 * blorc.transforms.centering(12), clean, y, A=A, key=KEY, epochs=60, validation=(clean, y))
    assert result.W.dtype == np.float64 and result.history.validation_psnr[-1] > result.history.validation_psnr[0] + 1
    with pytest.raises(TypeError, match="clean is complex"):
        blorc.fit(np.eye(12), clean, clean.real, key=KEY)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"clean": [np.ones(20)], "sigma": 1, "A": np.eye(30)}, r"\(30,\).*\(20,\)"),
        ({"clean": [np.ones(20)], "sigma": 1, "A": blorc.Mask(np.ones((2, 20), bool))}, "random_A"),
        ({"clean": [np.ones(20)], "noisy": [np.zeros(20)], "A": np.eye(20)}, "`fit`"),
        ({"clean": [np.ones(20)], "sigma": 1, "A": np.eye(20), "random_A": lambda key: np.eye(20)}, "not both"),
    ],
)
def test_errors_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        blorc.fit_model(key=KEY, **arguments)
