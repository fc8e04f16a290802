"""`restore` on noise that is not white, even and known, and on data with gaps, masks and outliers."""

import dataclasses

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from references import blurred_noise, rms
from scipy import ndimage
from skimage import data

import jax_blorc as blorc

CLEAN = data.camera()[48:168, 200:320].astype(float)
LEVELS = np.repeat([0.0, 30, 10, 50, 20], 120)
PHOTO, CONVEX, STEPS = map(blorc.pretrained, ("photo", "photo-convex", "steps"))


@pytest.mark.slow
def test_correlated_noise_that_follows_the_intensity_is_removed(rng):
    clean = ndimage.zoom(CLEAN, 1.5)
    first, second = (clean + np.sqrt(clean.clip(0) + 10) * blurred_noise(rng, clean.shape) for _ in range(2))
    as_white = blorc.restore(PHOTO, first, sigma=blorc.estimate_noise(first))
    assert rms(blorc.restore(PHOTO, first), clean) < 0.55 * rms(first, clean) < 0.6 * rms(as_white, clean)
    noise = blorc.measure_noise(first)
    np.testing.assert_array_equal(blorc.restore(PHOTO, first, sigma=noise), blorc.restore(PHOTO, first))
    assert rms(blorc.restore(PHOTO, second, sigma=noise), clean) < 0.55 * rms(second, clean)


@pytest.mark.parametrize("sigma", [10, 25])
def test_white_noise_needs_no_sigma(rng, sigma):
    noisy = rng.normal(CLEAN, sigma)
    blind, told = (rms(blorc.restore(PHOTO, noisy, sigma=given), CLEAN) for given in (None, sigma))
    assert 20 * np.log10(blind / told) < 0.1


@pytest.mark.parametrize("image", [CLEAN, data.gravel()[:200, :200], data.astronaut()[:120, 180:300]])
def test_a_clean_image_is_left_nearly_as_it_is(image):
    assert rms(blorc.restore(PHOTO, image, channel_axis=-1 if image.ndim == 3 else None), image) < 2.55


@pytest.mark.parametrize("mean", [0.2, 1, 10])
@pytest.mark.partly_slow
def test_photon_counts_come_back_unbiased(rng, mean):
    bright = np.zeros((120, 120), bool)
    bright[30:90, 20:80] = True
    for model, rates in ((PHOTO, mean * (1 + 4 * bright)), (STEPS, mean * np.repeat([1, 5, 1], 1500))):
        counts = rng.poisson(rates).astype(float)
        result = blorc.restore(model, counts)
        assert 0 <= result.min() <= result.max() <= counts.max()
        assert result.mean() == pytest.approx(counts.mean(), rel=0.01)
        for part in (rates == mean, rates > mean):
            assert result[part].mean() == pytest.approx(counts[part].mean(), rel=0.08)
            assert rms(result[part], rates[part]) < 0.4 * rms(counts[part], rates[part])


def test_error_bars_give_weighted_least_squares(rng):
    sigma = np.where(np.arange(40) % 7 == 3, 20.0, 1.0)
    noisy = rng.normal(np.repeat([0.0, 9.0], 20), sigma)
    model = blorc.Model(np.diff(np.eye(40), axis=0), 1.0)
    result, x = blorc.restore(model, noisy, sigma=sigma), cp.Variable(40)
    cp.Problem(cp.Minimize(cp.sum_squares((x - noisy) / sigma) / 2 + cp.tv(x))).solve()
    precise = sigma == 1  # Next to a jump, the others may lie anywhere between the two levels.
    assert np.abs(result - x.value)[precise].max() < 0.3 and np.abs(result - x.value).mean() < 0.15


@pytest.mark.slow
def test_error_bars_on_a_series(rng):
    for sigma in (rng.choice([1.0, 30.0], LEVELS.shape, p=[0.8, 0.2]), np.geomspace(0.1, 10, len(LEVELS))):
        noisy = rng.normal(LEVELS, sigma)
        one_level = min(rms(blorc.restore(STEPS, noisy, sigma=s) / sigma, LEVELS / sigma) for s in (1, 3, 10, 30))
        assert rms(blorc.restore(STEPS, noisy, sigma=sigma) / sigma, LEVELS / sigma) < one_level
    sigma[5], sigma[9], noisy[9] = 0, np.nan, np.nan
    result = blorc.restore(STEPS, noisy, sigma=sigma)
    assert result[5] == noisy[5] and abs(result[9]) < 0.2


def test_a_level_for_each_frame_or_pixel(rng):
    sigma = np.array([3.0, 40.0])[:, None, None]
    stack = rng.normal(CLEAN, sigma)
    for frame, result, level in zip(stack, blorc.restore(CONVEX, stack, sigma=sigma), sigma.flat, strict=True):
        np.testing.assert_allclose(result, blorc.restore(CONVEX, frame, sigma=level), atol=1e-3)
    uneven = np.linspace(3, 40, 120)
    noisy = rng.normal(CLEAN, uneven)
    one_level = min(rms(blorc.restore(PHOTO, noisy, sigma=level), CLEAN) for level in (15, 25, 35))
    assert rms(blorc.restore(PHOTO, noisy, sigma=uneven), CLEAN) < 0.95 * one_level


@pytest.mark.parametrize("model", [PHOTO, CONVEX])
@pytest.mark.slow
def test_one_gap_beside_a_wide_range_changes_little(rng, model):
    clean = CLEAN.copy()
    clean[7, 9] = 60_000
    noisy = rng.normal(clean, 3)
    whole = rms(blorc.restore(model, noisy, sigma=3), clean)
    noisy[100, 100] = np.nan
    assert rms(blorc.restore(model, noisy, sigma=3), clean) < 1.03 * whole < 2.8


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.partly_slow
def test_a_loud_channel_does_not_spoil_quiet_ones(rng, given):
    levels = np.array([200.0, 1, 1, 5])
    scene = ndimage.gaussian_filter(CLEAN, 1)  # The photograph's own grain is stronger than the quiet noise.
    images = np.dstack([scene, scene.T, scene[::-1], scene])
    series = np.column_stack([LEVELS, LEVELS[::-1], np.roll(LEVELS, 50), LEVELS])
    for model, clean in ((PHOTO, images), (STEPS, series)):
        result = blorc.restore(model, rng.normal(clean, levels), sigma=levels if given else None, channel_axis=-1)
        errors = np.array([rms(result[..., channel], clean[..., channel]) for channel in range(4)])
        assert (errors < levels * [0.4, 0.6, 0.6, 0.4]).all()


@pytest.mark.parametrize(("length", "sigma"), [(25, 1), (40, 1), (500, None), (500, 0), (3000, 1)])
def test_a_long_gap_joins_its_surroundings(rng, length, sigma):
    clean = np.r_[np.full(700, 100.0), np.zeros(200 + length), np.full(700, 100.0)]
    noisy = rng.normal(clean, sigma != 0)
    noisy[800 : 800 + length] = np.nan
    assert np.abs(blorc.restore(STEPS, noisy, sigma=sigma) - clean)[705:-705].max() < 1


@pytest.mark.slow
def test_a_hole_wider_than_a_tile_joins_its_surroundings(rng):
    clean = np.tile(np.linspace(0, 30, 250), (200, 1))
    clean[:, 225:] = 1000
    noisy = rng.normal(clean, 1)
    noisy[15:185, 20:205] = np.nan
    assert np.abs(blorc.restore(CONVEX, noisy) - clean)[:, :220].max() < 3


@pytest.mark.parametrize("dtype", [np.int16, np.float64])
def test_a_masked_array_keeps_its_mask(rng, dtype):
    mask = np.arange(len(LEVELS)) % 50 > 44
    masked = np.ma.array(np.where(mask, -9999, rng.normal(LEVELS, 3)).astype(dtype), mask=mask, fill_value=-9999)
    result = blorc.restore(STEPS, masked)
    assert isinstance(result, np.ma.MaskedArray) and (result.dtype, result.fill_value) == (dtype, -9999)
    np.testing.assert_array_equal(result.mask, mask)
    assert rms(result.compressed(), LEVELS[~mask]) < 1 and blorc.estimate_noise(masked) == pytest.approx(3, rel=0.2)
    assert not np.shares_memory(result.mask, masked.mask)


@pytest.mark.parametrize("sigma", [None, 2, np.array([[2], [np.nan]])])
def test_a_signal_that_is_all_missing_stays_so(rng, sigma):
    stack = np.array([rng.normal(LEVELS, 2), np.full(LEVELS.shape, np.nan)])
    first, second = blorc.restore(STEPS, stack, sigma=sigma)
    assert rms(first, LEVELS) < 0.6 and np.isnan(second).all()


@pytest.mark.slow
def test_each_signal_of_a_stack_has_its_own_noise(rng):
    stack = rng.normal(CLEAN, np.array([3, 40])[:, None, None])
    np.testing.assert_array_equal(blorc.restore(CONVEX, stack), [blorc.restore(CONVEX, frame) for frame in stack])
    clean, sigma = np.repeat(rng.uniform(0, 200, (60, 2)), 40, axis=1), np.geomspace(1, 40, 60)[:, None]
    with pytest.warns(blorc.HarmWarning, match="none of it"):  # Of so many short series, a few could be rough.
        errors = (blorc.restore(STEPS, rng.normal(clean, sigma)) - clean) / sigma
    assert max(rms(errors[:10], 0), rms(errors[-10:], 0)) < 0.5


@pytest.mark.parametrize("sigma", [None, 20])
def test_hot_pixels_do_not_weaken_the_rest(rng, sigma):
    noisy, hot = rng.normal(CLEAN, 20), np.zeros(CLEAN.shape, bool)
    hot.flat[rng.choice(hot.size, 17, replace=False)] = True
    others = ~ndimage.binary_dilation(hot, iterations=4)
    plain, spotted = (blorc.restore(CONVEX, image, sigma=sigma) for image in (noisy, np.where(hot, 60_000, noisy)))
    assert rms(spotted[others], CLEAN[others]) < 1.03 * rms(plain[others], CLEAN[others])


@pytest.mark.parametrize("tint", [(1, 1, 1), (1, 0.8, 0.6)])
def test_grey_stored_as_colour(rng, tint):
    grey = rng.normal(CLEAN, 15)
    colour = grey[..., None] * np.array([[tint]])
    alone = rms(blorc.restore(CONVEX, grey), CLEAN)
    for sigma in (None, blorc.estimate_noise(colour, channel_axis=-1)):
        assert rms(blorc.restore(CONVEX, colour, sigma=sigma, channel_axis=-1)[..., 0], CLEAN) < 1.03 * alone


@pytest.mark.parametrize("count", [2, 6])
def test_the_columns_of_a_data_frame_are_the_series(rng, count):
    units = 10.0 ** np.arange(count)
    frame = pd.DataFrame(rng.normal(LEVELS[:, None], 2, (len(LEVELS), count)) * units[None])
    by_column = np.column_stack([blorc.restore(STEPS, frame[column]) for column in frame])
    np.testing.assert_array_equal(blorc.restore(STEPS, frame), by_column)
    for result in (by_column, blorc.restore(STEPS, frame, sigma=2 * units)):
        assert rms(result / units, LEVELS[:, None]) < 0.6
    assert blorc.estimate_noise(frame / units) == pytest.approx(2, rel=0.1)
    with pytest.raises(TypeError, match="numeric part"):
        blorc.restore(STEPS, frame.assign(note="text"))


@pytest.mark.parametrize(("period", "n"), [(12, 2000), (4, 2000), (4, 160), (12, 160), (50, 600)])
def test_an_oscillation_is_not_made_worse(rng, period, n):
    clean = np.sqrt(2) * np.sin(2 * np.pi * np.arange(n) / period + 1)
    noisy = rng.normal(clean, 0.2)
    assert rms(blorc.restore(STEPS, noisy), clean) < 1.01 * rms(noisy, clean)


def test_a_single_scale_model_sees_no_copies_of_white_noise(rng):
    noisy, single = rng.normal(CLEAN, 20), dataclasses.replace(CONVEX, multiscale=False)
    noise = blorc.measure_noise(noisy)
    told = blorc.restore(single, noisy, sigma=noise.level[0])
    assert rms(blorc.restore(single, noisy), told) < 0.01 < 0.3 < rms(blorc.restore(CONVEX, noisy), told)


def test_memory_order_changes_nothing(rng):
    counts = rng.poisson(CLEAN).astype(float)
    np.testing.assert_allclose(*(blorc.restore(CONVEX, counts.copy(order)) for order in "CF"), atol=1e-3)


def test_noise_gain_divides_measured_noise_only(rng):
    noisy = rng.normal(CLEAN, 20)
    noise, halved = blorc.measure_noise(noisy), dataclasses.replace(CONVEX, noise_gain=2)
    weaker = dataclasses.replace(noise, level=noise.level / 2, sigma=noise.sigma / 2)
    np.testing.assert_allclose(blorc.restore(halved, noisy), blorc.restore(CONVEX, noisy, sigma=weaker), atol=1e-3)
    np.testing.assert_array_equal(blorc.restore(halved, noisy, sigma=20), blorc.restore(CONVEX, noisy, sigma=20))


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        (np.ones(7), r"\(7,\).*\(120, 120\)"),
        (np.ones((2, 120, 120)), "does not broadcast"),
        (np.where(CLEAN > 100, 1, np.nan), "holds nan"),
        ("high", "'high'"),
        (blorc.measure_noise(np.eye(9, 3), channel_axis=-1), "3 channels, but data has 1"),
    ],
)
def test_a_wrong_sigma(sigma, message):
    with pytest.raises((ValueError, TypeError), match=message):
        blorc.restore(CONVEX, CLEAN, sigma=sigma)
