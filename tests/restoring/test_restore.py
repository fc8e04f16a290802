import dataclasses

import jax
import numpy as np
import pytest
from references import steps
from skimage import data
from skimage.metrics import peak_signal_noise_ratio
from skimage.restoration import denoise_tv_chambolle

import jax_blorc as blorc
from jax_blorc.restoring.stacks.tiles import Tiling, map_tiles

CLEAN = data.camera()[48:168, 200:320].astype(float)  # Not in the shipped models' training data.
NOISY = np.random.default_rng(0).normal(CLEAN, 20)


@pytest.fixture(scope="module")
def convex():
    return blorc.pretrained("photo-convex")


@pytest.fixture
def compilations():
    """Of any thread, which `jax.log_compiles` would miss."""
    seen = []

    def listen(event, seconds, **details):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def psnr(image, clean=CLEAN):
    return peak_signal_noise_ratio(clean, np.asarray(image, float), data_range=255)


def test_shipped_photo_models_beat_total_variation(convex):
    variation = max(psnr(denoise_tv_chambolle(NOISY, weight=weight)) for weight in (10, 13, 16, 20))
    single, double = (psnr(blorc.restore(model, NOISY)) for model in (convex, blorc.pretrained("photo")))
    assert double > single + 0.5 and single > variation


@pytest.mark.slow
def test_shipped_steps_model_beats_total_variation_at_any_length(rng):
    model = blorc.pretrained("steps")
    for count, n in ((30, 64), (1, 3000)):
        clean, noisy = steps(rng, count, n)
        variation = blorc.denoise(blorc.transforms.difference_filters(1, 0.12), noisy)
        assert np.std(blorc.restore(model, noisy, sigma=0.1) - clean) < 0.93 * np.std(variation - clean)


@pytest.mark.parametrize("name", ["photo-convex", "photo"])
@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e6, 0), (1, 1e9)])
def test_units_change_nothing(name, scale, offset):
    model = blorc.pretrained(name)
    np.testing.assert_allclose(
        (blorc.restore(model, scale * NOISY + offset) - offset) / scale,
        blorc.restore(model, NOISY),
        atol=0.05,
    )


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int16, np.int64, np.float16, np.float32])
def test_dtype_is_kept_with_rounding_and_saturation(convex, dtype):
    image = np.where(CLEAN > 100, 255.0, 0)  # Its edges would ring past both ends of the range.
    exact, result = (
        blorc.restore(convex, image, sigma=40),
        blorc.restore(convex, image.astype(dtype), sigma=40),
    )
    assert result.dtype == dtype and (exact.min(), exact.max()) == (0, 255) and np.abs(exact - image).max() > 5
    assert np.abs(result - exact).max() <= 0.5001


def test_a_result_past_the_dtype_saturates():
    model = blorc.Model(np.array([[1.0, 2.0]]), 1.0)  # The solution moves along (1, 2), whatever the range.
    np.testing.assert_allclose(blorc.restore(model, np.array([0.0, 100.0]), sigma=10), [-10, 80], atol=0.01)
    assert blorc.restore(model, np.array([0, 100], np.uint8), sigma=10).tolist() == [0, 80]


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (1, 50), (0, 5)])
def test_tiny_and_constant_inputs(convex, rng, shape):
    np.testing.assert_array_equal(blorc.restore(convex, np.full(shape, 0.3)), np.full(shape, 0.3))
    noise = rng.normal(size=shape)
    result = blorc.restore(convex, noise, sigma=1.0)
    assert result.shape == shape and (noise.size < 2 or result.std() < noise.std())


def test_noise_estimates(rng):
    assert blorc.estimate_noise(NOISY) == pytest.approx(20, rel=0.06)
    assert blorc.estimate_noise(steps(rng, 1, 5000)[1][0]) == pytest.approx(0.1, rel=0.1)
    assert blorc.estimate_noise(np.repeat([0.0, 5, 2], 50)) == 0


@pytest.mark.slow
def test_colour_is_better_than_channel_by_channel(convex, rng):
    clean = data.astronaut()[100:200, 400:500].astype(float)
    noisy = rng.normal(clean, 20)
    result = blorc.restore(convex, noisy, channel_axis=-1)
    apart = np.dstack([blorc.restore(convex, noisy[..., channel]) for channel in range(3)])
    assert psnr(result, clean) > psnr(apart, clean) + 0.5
    np.testing.assert_allclose(
        blorc.restore(convex, noisy.transpose(2, 0, 1), channel_axis=0).transpose(1, 2, 0), result
    )
    with pytest.raises(ValueError, match="channel_axis"):
        blorc.restore(convex, noisy)


@pytest.mark.parametrize("length", [1, 7, 20, 21, 24, 25, 40, 41, 100])
def test_tiles_add_up_to_the_signal(rng, length):
    planes = rng.normal(size=(2, length, 33))
    np.testing.assert_allclose(
        map_tiles(lambda tiles: tiles, [planes, -planes], Tiling((28, 24), 4, 3)), [planes, -planes], atol=1e-6
    )


def test_tiles_leave_no_seam_and_compile_once(convex, rng, compilations):
    noisy = rng.normal(data.camera()[:200, :270] / 255, convex.sigma)
    plain = dataclasses.replace(convex, strength=None)
    tiled = blorc.restore(plain, noisy, sigma=convex.sigma)
    whole = blorc.solve(plain.W, np.pad(noisy, 12, "symmetric"), options=blorc.Options(max_iter=plain.iterations)).x
    assert np.abs(tiled - whole[12:-12, 12:-12])[12:-12, 12:-12].max() < 1 / 255
    compilations.clear()
    blorc.restore(convex, noisy[:77, :190])
    assert not compilations
    blorc.restore(dataclasses.replace(convex, iterations=3), noisy[:77, :190])  # Its threads' compiling is seen.
    assert compilations


@pytest.mark.slow
def test_missing_samples_are_filled(convex, rng):
    holed = np.where(rng.random(CLEAN.shape) < 0.2, np.nan, NOISY)
    assert psnr(blorc.restore(convex, holed)) > psnr(blorc.restore(convex, NOISY)) - 2
    series = rng.normal(np.repeat([5.0, 9.0], 60), 0.1) + 1e4
    series[20:35] = np.nan
    np.testing.assert_allclose(
        blorc.restore(blorc.pretrained("steps"), series) - 1e4, np.repeat([5.0, 9.0], 60), atol=0.15
    )


def test_dense_models_go_by_patches(rng):
    W, (_, noisy) = 0.1 * np.diff(np.eye(16), axis=0) + 0.01, steps(rng, 5, 16)
    np.testing.assert_allclose(blorc.restore(blorc.Model(W, 0.1), noisy, sigma=0.1), blorc.denoise(W, noisy), atol=1e-3)
    model = blorc.Model(20 * blorc.transforms.dct((4, 4))[1:], 20, patch=(4, 4))
    assert psnr(blorc.restore(model, NOISY)) > psnr(NOISY) + 4


def test_calibration_repairs_a_wrong_strength(convex):
    weak = dataclasses.replace(convex, sigma=2 * convex.sigma, strength=None)
    fitted = blorc.calibrate(weak, [CLEAN[::-1]], key=jax.random.key(0), sigmas=[20])
    assert psnr(blorc.restore(fitted, NOISY, sigma=20)) > psnr(blorc.restore(weak, NOISY, sigma=20)) + 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": np.ones(9)}, r"\(9,\)"),
        ({"data": np.ones((9, 9), complex)}, "complex"),
        ({"data": np.full((9, 9), np.inf)}, "infinities"),
        ({"data": np.full((9, 9), np.nan)}, "NaN throughout"),
        ({"data": np.ones((9, 9)), "sigma": -1}, "-1"),
        ({"data": np.ones((9, 9, 3)), "channel_axis": 3}, "channel_axis is 3"),
    ],
)
def test_errors(convex, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        blorc.restore(convex, **arguments)


@pytest.mark.parametrize("unit", [1e-50, 1e44])
def test_a_model_in_units_beyond_float32(rng, unit):
    noisy = rng.normal(np.repeat([0.0, 5], 40))
    plain, extreme = (blorc.Model(blorc.transforms.difference_filters(1, u), u, iterations=30) for u in (1, unit))
    np.testing.assert_allclose(blorc.restore(extreme, noisy, sigma=1), blorc.restore(plain, noisy, sigma=1), atol=1e-4)
