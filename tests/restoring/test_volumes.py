"""The shipped model for stacks, and Rician data."""

import jax
import numpy as np
import pytest
from references import rms
from scipy import ndimage
from skimage import data

import jax_blorc as blorc
from jax_blorc.restoring.wrappers.frames import are_alike

PICTURE = data.camera()[60:280, 150:380].astype(float)  # No model has seen this part.
STILL = np.repeat(PICTURE[None, 40:88, 50:98], 10, axis=0)
MOVING = np.array([ndimage.shift(PICTURE, (0.4 * time, -0.6 * time))[40:88, 50:98] for time in range(10)])
UNRELATED = np.array([PICTURE[top : top + 48, left : left + 48] for top in (0, 90) for left in range(0, 180, 36)])


def gain_over_photo(clean, noisy, **arguments):
    ours, theirs = (
        rms(blorc.restore(blorc.pretrained(name), noisy, **arguments), clean) for name in ("volume", "photo")
    )
    return 20 * np.log10(theirs / ours)


@pytest.mark.partly_slow
@pytest.mark.parametrize(
    ("clean", "least"), [(STILL, 3), (MOVING, 0.7), (UNRELATED, -0.1)], ids=["still", "moving", "unrelated"]
)
def test_it_gains_as_much_as_the_frames_are_alike(rng, clean, least):
    noisy = rng.normal(clean, 25)
    assert gain_over_photo(clean, noisy, sigma=25) > least and are_alike(noisy) == (least > 0)


@pytest.mark.partly_slow
@pytest.mark.parametrize(("frames", "count"), [(8, 60), (8, 600), (1, 300)], ids=["few", "many", "in one frame"])
def test_flashes_keep_their_height(rng, frames, count):
    clean, places = np.full((8, 64, 64), 50.0), rng.choice(frames * 64 * 64, count, replace=False)
    clean.flat[places] += 100
    result = blorc.restore(blorc.pretrained("volume"), rng.normal(clean, 5))
    assert result.flat[places].mean() > 50 + 93 and rms(result, clean) < 2.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counts", "correlated", "uneven"])
def test_noise_is_measured_as_for_images(rng, kind):
    clean = np.tile(MOVING, (1, 2, 2))
    noisy = {
        "counts": 4.0 * rng.poisson(clean.clip(0) / 4),
        "correlated": clean + ndimage.gaussian_filter(rng.normal(0, 50, clean.shape), 0.8, axes=(1, 2)),
        "uneven": rng.normal(clean, np.repeat([4, 30], 5)[:, None, None]),
    }[kind]
    result = blorc.restore(blorc.pretrained("volume"), noisy)
    assert all(rms(x, own) < 0.85 * rms(y, own) for x, y, own in zip(result, noisy, clean, strict=True))


@pytest.mark.slow
def test_long_stacks_with_lost_frames_in_colour(rng):
    clean = np.concatenate([MOVING, MOVING[::-1]] * 2)[:, :32, :32, None] * [1, 0.6]
    noisy = rng.normal(clean, 20).astype(np.float32)
    noisy[7], noisy[20, ..., 1] = np.nan, np.nan
    result = blorc.restore(blorc.pretrained("volume"), noisy, sigma=20, channel_axis=-1)
    assert result.dtype == np.float32 and max(map(rms, result, clean)) < 10


@pytest.mark.slow
def test_the_model_is_a_pure_function_that_can_be_saved(rng, tmp_path):
    blorc.save(tmp_path / "model", blorc.pretrained("volume"))
    model, noisy = blorc.load(tmp_path / "model"), np.float32(rng.normal(MOVING, 20))
    assert rms(jax.jit(model)(noisy, 20.0), blorc.restore(model, noisy, sigma=20)) < 0.5


@pytest.mark.partly_slow
@pytest.mark.parametrize("sigma", [20, None])
def test_the_rician_bias_is_removed_on_request(rng, sigma):
    clean, model = np.kron([[0, 30], [60, 200]], np.ones((48, 48))), blorc.pretrained("photo")
    noisy = np.abs(rng.normal(clean, 20) + 1j * rng.normal(0, 20, clean.shape))
    plain, mended = (blorc.restore(model, noisy, sigma=sigma, rician=own)[8:40] for own in (False, True))
    assert plain[:, :40].mean() > 24 > 6 > mended[:, :40].mean() and mended[:, 56:].mean() == pytest.approx(30, abs=2)
    with pytest.raises(ValueError, match="negative"):
        blorc.restore(model, noisy - 10, rician=True)
