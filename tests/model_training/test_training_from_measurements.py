"""`fit_model(noisy=y, A=A)`, scored against truths that it never sees."""

import jax
import numpy as np
import pytest
from skimage import data

import jax_blorc as blorc
from jax_blorc.learning.devices import Devices
from jax_blorc.model_training.splitting import Splitter

SIDE, KEY = 24, jax.random.key(0)
IMAGES = np.float32(data.camera()[100:196, 200:296].reshape(4, SIDE, 4, SIDE).swapaxes(1, 2).reshape(16, SIDE, SIDE))


def forward_model(kind, rng):
    radius = np.hypot(*np.meshgrid(*(np.fft.fftfreq(SIDE),) * 2))
    sampled = rng.random((SIDE, SIDE)) * radius < 0.15
    if kind == "coils":
        ramp = np.linspace(0, np.pi / 2, SIDE)[:, None] * np.ones(SIDE)
        return blorc.Coils(np.stack([np.cos(ramp), 1j * np.sin(ramp)]), sampled)
    return {
        "fourier": blorc.Fourier(sampled),
        "mask": blorc.Mask(rng.random(IMAGES.shape) < 0.6),
        "blur": blorc.Blur(np.ones((3, 3)) / 9, "valid"),
        "radon": blorc.Radon(SIDE, np.arange(0.0, 180, 15), circle=False),
    }[kind]


@pytest.mark.parametrize("kind", ["fourier", "coils", "mask", "blur", "radon"])
def test_a_part_is_held_out_and_the_truth_predicts_it(rng, kind):
    A = forward_model(kind, rng)
    splitter = Splitter.of(list(A.apply(IMAGES)), A, 1e-6)
    source, _ = splitter.source(splitter.level, 0, False, Devices.of(None), 16, 1)
    batch = jax.jit(source.draw)(KEY, source.shared, np.arange(16))
    truth = IMAGES[jax.random.permutation(jax.random.split(KEY, 3)[0], 16)]
    seen, whole = (np.asarray(own.apply(truth)).reshape(16, -1) for own in (batch.A, batch.scored_through))
    held_out = (seen == 0) & (whole != 0)
    assert 0.05 < held_out.sum() / np.count_nonzero(seen) < 0.5 and not batch.noisy.reshape(16, -1)[held_out].any()
    scale = np.linalg.norm(batch.noisy.reshape(16, -1), axis=1) / np.linalg.norm(seen, axis=1)
    np.testing.assert_allclose(batch.clean.reshape(16, -1) / scale[:, None], whole, atol=1e-4 * np.abs(seen).max())
    assert kind != "fourier" or not held_out[:, 0].any()  # The centre of k-space stays.


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mask", "blur", "one for each"])
def test_it_learns_about_as_well_as_a_strength_that_is_tuned_on_the_truth(rng, kind):
    models = [forward_model("fourier", rng) for _ in IMAGES] if kind == "one for each" else forward_model(kind, rng)
    A, sigma = models[0] if kind == "one for each" else models, 5.0
    y = blorc.signals.add_noise(KEY, A.apply(IMAGES), sigma)
    scans = (
        list(y)
        if A is models
        else [blorc.signals.add_noise(KEY, own.apply(x), sigma) for own, x in zip(models, IMAGES, strict=True)]
    )
    start = blorc.transforms.dct_filters((3, 3), 300.0)  # Far too strong.
    model = blorc.fit_model(noisy=scans, A=models, sigma=sigma, key=KEY, W=start, steps=30, batch_size=1)

    def score(model, strength=1.0):
        x = model(y, sigma, A=A, strength=strength, options=blorc.Options(settle=0.03, max_iter=500, warn=False))
        return blorc.signals.psnr(x, IMAGES, peak=255)

    tuned = max(score(blorc.Model(start, 300.0, smoothing=0.1), own) for own in (0.125, 0.25, 0.5, 1.0, 2.0))
    assert score(model) > tuned - 0.7


@pytest.mark.slow
def test_a_run_on_series_resumes(rng, tmp_path):
    A, clean = rng.normal(size=(24, 32)), np.asarray(blorc.signals.piecewise_constant(KEY, 40, n=32))
    arguments = {
        "noisy": rng.normal(clean @ A.T, 0.05),
        "A": A,
        "sigma": 0.05,
        "key": KEY,
        "steps": 102,
        "batch_size": 4,
    }
    whole = blorc.fit_model(
        **arguments, callback=lambda so_far: blorc.save_checkpoint(tmp_path / f"{len(so_far.history.loss)}", so_far)
    )
    resumed = blorc.fit_model(**arguments, resume=blorc.load_checkpoint(tmp_path / "1"))
    np.testing.assert_array_equal(resumed.W.filters, whole.W.filters)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sigma": None}, "give sigma"),
        ({"sigma": (0.1, 0.2)}, "give sigma"),
        ({"crop": 8}, "crop has no use"),
        ({"noisy": [np.ones((SIDE, SIDE + 1))]}, "but A maps signals"),
        ({"noisy": [np.ones((SIDE, SIDE)), np.ones((2, 2))]}, "of one shape"),
        ({"noisy": np.full((SIDE, SIDE), np.nan)}, "NaN or inf where A measures"),
        ({"A": [blorc.Fourier(np.ones((SIDE, SIDE), bool))] * 2}, "one for each of the 16"),
        ({"W": blorc.transforms.dct_filters(4)}, "filters with 2 axes"),
    ],
)
def test_bad_arguments_are_named(rng, change, message):
    arguments = {"noisy": IMAGES, "A": forward_model("fourier", rng), "sigma": 1.0, "key": KEY}
    with pytest.raises(ValueError, match=message):
        blorc.fit_model(**arguments | change)
