"""Checkpoints of complex runs, and changes that resuming must notice."""

from pathlib import Path

import jax
import numpy as np
import pytest
from references import complex_normal

import jax_blorc as blorc

W = 0.2 * np.diff(np.eye(12), axis=0)


@pytest.fixture
def pairs(rng):
    clean = np.repeat(rng.normal(size=(6, 3)) + 1j * rng.normal(size=(6, 3)), 4, axis=1)
    return clean, clean + 0.2 * (rng.normal(size=(6, 12)) + 1j * rng.normal(size=(6, 12)))


def fit(pairs, **options):
    return blorc.fit(W, *pairs, key=jax.random.key(0), epochs=4, batch_size=3, **options)


def halfway(pairs, path, **options):
    def save(result):
        if len(result.history.loss) == 2:
            blorc.save_checkpoint(path, result)

    return fit(pairs, callback=save, **options), blorc.load_checkpoint(path)


@pytest.mark.slow
def test_a_complex_run_resumes_from_todays_checkpoint_and_from_a_released_one(pairs, tmp_path):
    whole, saved = halfway(pairs, tmp_path / "run")
    np.testing.assert_array_equal(fit(pairs, resume=saved).W, whole.W)
    released = blorc.load_checkpoint(Path(__file__).parents[1] / "fixtures" / "checkpoint-v1-complex.npz")
    as_released = fit(pairs, options=lambda done: blorc.Options(tol=1e-3, smoothing=0.3 * (1e-3 / 0.3) ** done))
    np.testing.assert_allclose(fit(pairs, resume=released).W, as_released.W, atol=1e-3)
    with pytest.raises(ValueError, match=r"Options\.method"):
        fit(pairs, resume=saved, options=blorc.Options(method="admm"))


@pytest.mark.slow
def test_a_changed_static_field_of_the_forward_model_is_noticed(pairs, tmp_path, rng):
    maps, sampled = complex_normal(rng, 2, 12), np.arange(12) % 4 > 0
    A = blorc.Coils(maps, sampled)
    measured = pairs[0], A.apply(pairs[1])
    _, saved = halfway(measured, tmp_path / "run", A=A)
    with pytest.raises(ValueError, match=r"A.centred \(False then, True now\)"):
        fit(measured, resume=saved, A=blorc.Coils(maps, sampled, centred=True))


def test_what_another_device_would_round_differently_still_resumes(rng, tmp_path):
    def run(start, noisy, **more):
        options = blorc.Options(max_iter=5, warn=False, method=more.pop("method", "auto"))
        return blorc.fit(start, clean, noisy, key=jax.random.key(0), epochs=2, options=options, **more)

    clean = np.float32(np.repeat(rng.normal(size=(6, 3)), 4, axis=1))
    start, noisy = np.float32(W), np.float32(rng.normal(clean, 0.2))
    blorc.save_checkpoint(tmp_path / "run", run(start, noisy))
    saved = blorc.load_checkpoint(tmp_path / "run")
    resumed = run(*(np.nextafter(own, 2 * own) for own in (start, noisy)), resume=saved, method="portable")
    np.testing.assert_array_equal(resumed.W, saved.W)
    with pytest.raises(ValueError, match="its data"):
        run(start, noisy + np.float32(1e-3) * (np.arange(72) == 5).reshape(6, 12), resume=saved)
    np.testing.assert_array_equal(run(start[::-1], noisy, resume=saved).W, saved.W)
    for other in (start[1:], np.float64(start)):
        with pytest.raises(ValueError, match="its starting point"):
            run(other, noisy, resume=saved)


def test_a_released_run_from_a_start_that_now_rounds_differently_resumes():
    """Commit 6abba89 saved it after one epoch."""
    rng = np.random.default_rng(0)
    clean = np.repeat(rng.normal(size=(4, 3)), 4, axis=1).round(3)
    pairs = np.float32(clean), np.float32(rng.normal(clean, 0.2).round(3))
    saved = blorc.load_checkpoint(Path(__file__).parents[1] / "fixtures" / "checkpoint-v1-reweighted.npz")
    with jax.enable_x64(False):
        start = blorc.Reweighted.create(
            blorc.transforms.dct_filters((4,), 0.2), 0.2, key=jax.random.key(1), passes=1, hidden=2
        )
        resumed = blorc.fit(start, *pairs, key=jax.random.key(0), epochs=3, resume=saved)
    assert len(saved.history.loss) == 1
    np.testing.assert_allclose(resumed.history.loss, [0.1642386, 0.1627871, 0.1608841], rtol=1e-4)
