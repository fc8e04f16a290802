"""`restore`, given nothing, leaves no data worse than it was without saying so."""

import warnings

import jax
import numpy as np
import pytest
from astropy import units
from references import blurred_noise, rms
from scipy import ndimage
from skimage import data

import jax_blorc as blorc
from experiments.denoising import harm, harm_cases

PHOTO, SERIES = map(blorc.pretrained, ("photo", "series"))
ROWS, COLUMNS = np.indices((128, 128))
CAMERA = data.camera()[48:176, 200:328].astype(float)


def test_crowded_spots_are_measured_at_their_floor_and_keep_their_flux(rng):
    clean = harm_cases.spots(rng)
    noisy = rng.poisson(clean).astype(float)
    with pytest.warns(blorc.HarmWarning, match="white noise lies beneath"):
        noise, result = blorc.measure_noise(noisy), blorc.restore(PHOTO, noisy)
    assert noise.white and noise.level[0] == pytest.approx(rms(noisy, clean), rel=0.12)
    assert rms(result, clean) < 0.8 * rms(noisy, clean)
    bright = clean > 80
    assert result[bright].sum() == pytest.approx(clean[bright].sum(), rel=0.03)
    assert blorc.measure_noise(noisy, guard=False).level[0] > 4 * noise.level[0]


@pytest.mark.parametrize(
    ("name", "level"),
    [
        ("sharp spots", 0.1),
        ("spots in three colours, photons", 0.1),
        ("flickering rows", 0.1),
        ("labyrinth", 0.1),
        ("halftone", 0.03),
        ("turbulence", 0.03),
        ("smooth random field", 0.03),
        ("matrix code", 0.1),
        ("seismic section, smeared noise", 0.1),
        ("Bayer mosaic", 0.03),
        ("series: chaos", 0.03),
    ],
)
def test_a_scene_that_passes_for_noise_is_kept_with_a_warning(name, level):
    decibels, warned = harm.gain(harm_cases.CASES[name], level, seed=1)
    assert decibels > -0.2 and warned


@pytest.mark.parametrize("shape", [(128, 128), (127, 125)])
@pytest.mark.slow
def test_a_mosaic_is_denoised_by_its_planes(rng, shape):
    clean = data.coffee()[100:, 200:][ROWS, COLUMNS, ROWS % 2 + COLUMNS % 2][: shape[0], : shape[1]]
    noisy = rng.normal(clean, 10)
    assert rms(blorc.restore(PHOTO, noisy), clean) < 0.65 * 10


@pytest.mark.parametrize("seed", range(12))
def test_plain_noise_raises_no_doubt(seed):
    rng = np.random.default_rng(seed)
    side = rng.choice([24, 40, 64, 128])
    clean = CAMERA[:side, :side]
    for noisy in (
        rng.normal(clean, 15),
        rng.poisson(clean / 100),
        rng.normal(size=(side, side)),
        rng.laplace(size=900),
    ):
        assert repr(blorc.measure_noise(noisy)) == repr(blorc.measure_noise(noisy, guard=False))


def test_single_photons_on_a_quiet_background_are_noise(rng):
    counts = rng.poisson(ndimage.gaussian_filter(CAMERA > 100, 3, output=float) * 3 + 0.08)
    noisy = 3.5 + rng.normal(0, 0.5, counts.shape) + rng.gamma(3 * counts, 5)
    assert blorc.measure_noise(noisy).level[0] > 10


def test_a_blank_frame_can_be_measured_but_is_not_wiped_unasked(rng):
    blank = blurred_noise(rng, (128, 128), 0.7)
    with pytest.warns(blorc.HarmWarning, match="holds little else"):
        assert rms(blorc.restore(PHOTO, blank), blank) < 0.1
    assert blorc.restore(PHOTO, blank, sigma=blorc.measure_noise(blank)).std() < 0.4


def test_a_model_that_removes_far_more_than_the_noise_is_held_back(rng):
    model, noisy = blorc.Model(blorc.transforms.difference_filters(2, 30.0), 1.0, iterations=100), rng.normal(CAMERA, 8)
    assert rms(blorc.restore(model, noisy, sigma=8), CAMERA) > 16
    with pytest.warns(blorc.HarmWarning, match="does not suit"):
        assert rms(blorc.restore(model, noisy), CAMERA) < 8


def test_training_on_a_scene_that_passes_for_noise_stops(rng):
    noisy = rng.poisson(harm_cases.spots(rng))
    with pytest.raises(ValueError, match=r"learn to remove it.*sigma"):
        blorc.fit_model(noisy=[noisy], key=jax.random.key(0), steps=1)


@pytest.mark.parametrize(("start", "period"), [(0, 360), (-180, 360), (0, 2 * np.pi), (-np.pi, 2 * np.pi)])
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.partly_slow
def test_angles_are_denoised_round_the_circle(rng, start, period, known):
    clean = start + period / 8 * np.sin(np.arange(1000) / 70)
    noisy = (rng.normal(clean, period / 36) - start) % period + start
    noisy[500:503] = np.nan
    with pytest.warns(blorc.HarmWarning, match="denoised as angles"):
        result = blorc.restore(SERIES, noisy, sigma=period / 36 if known else None)
    assert rms((result - clean + period / 2) % period, period / 2) < period / 100
    assert start <= result.min() and result.max() <= start + period


def test_other_data_that_wraps_round_is_left_as_it_is(rng):
    hours = rng.normal(3 * np.sin(np.arange(1000) / 70), 0.7) % 24
    phase = np.angle(np.exp(1j * rng.normal(np.hypot(ROWS, COLUMNS) / 8, 0.2)))
    for model, values in ((SERIES, hours), (PHOTO, phase), (PHOTO, rng.normal(5, 25, (64, 64)) % 360)):
        with pytest.warns(blorc.HarmWarning, match="Unwrap them first"):
            np.testing.assert_array_equal(blorc.restore(model, values), values)


@pytest.mark.parametrize("high", [1, 2 * np.pi, 350, 360])
def test_a_switch_is_no_angle(rng, high):
    clean = high * (np.arange(1000) // 25 % 2)
    for noisy in (rng.normal(clean, high / 50), rng.normal(clean, high / 50).clip(0, high)):
        assert rms(blorc.restore(SERIES, noisy), clean) < high / 50


def test_rounding_keeps_the_flux_and_reports_its_cost(rng):
    counts = rng.poisson(0.3, (64, 64)).astype(np.uint16)
    with pytest.warns(blorc.HarmWarning, match=r"undo much of the gain.*astype"):
        whole = blorc.restore(PHOTO, counts)
    assert whole.mean() == pytest.approx(counts.mean(), rel=0.01) and whole.std() < counts.std()
    with pytest.warns(blorc.HarmWarning, match="undo much of the gain"):
        blorc.restore(PHOTO, counts + 100)
    assert blorc.restore(PHOTO, counts.astype(float)).sum() == pytest.approx(counts.sum(), rel=0.01)


def test_a_quantity_keeps_its_unit(rng):
    noisy = rng.normal(np.repeat([1.0, 3.0], 100), 0.2).astype(">f4")
    result = blorc.restore(SERIES, noisy * units.Jy, sigma=200 * units.mJy)
    assert result.unit == units.Jy
    np.testing.assert_allclose(result.value, blorc.restore(SERIES, noisy, sigma=0.2), rtol=1e-5)
    with pytest.raises(units.UnitConversionError):
        blorc.restore(SERIES, noisy * units.Jy, sigma=0.2 * units.m)


@pytest.mark.partly_slow
@pytest.mark.parametrize("length", [300, 40, 150, 1000])
@pytest.mark.parametrize("name", ["pink noise", "power law of 1.5", "random walk", "autoregressive, 0.8"])
def test_a_rough_series_is_not_made_worse(name, length):
    """Now and then such a series has a flat spectrum by chance, and nothing can tell it from noise."""
    case = harm_cases.rough_cases(length)[name]
    gains = np.array([harm.gain(case, harm.LEVELS[seed % 3], seed)[0] for seed in range(21)])
    assert np.sum(gains < -0.2) <= 1


@pytest.mark.parametrize(
    ("name", "length", "least"), [("steps", 150, 8), ("slow wave", 300, 8), ("random walk", 600, 3)]
)
def test_a_short_series_that_shows_its_noise_is_denoised(name, length, least):
    assert np.mean([harm.gain(harm_cases.rough_cases(length)[name], 0.4, seed)[0] for seed in range(4)]) > least


def test_short_series_show_together_what_none_shows_alone(rng):
    walks = np.cumsum(rng.normal(size=(200, 50)), axis=1)
    assert blorc.measure_noise(rng.normal(walks, 1.5), axes=1).level == pytest.approx([1.5], rel=0.15)
    with warnings.catch_warnings(action="ignore", category=blorc.HarmWarning):
        assert blorc.measure_noise(rng.normal(walks, 0.1), axes=1).level < 0.14


@pytest.mark.filterwarnings("ignore:What was measured")
def test_a_power_law_is_not_correlated_noise(rng):
    assert sum(not blorc.measure_noise(harm_cases.power_law(rng, 1000, 1.5)).white for _ in range(200)) <= 1
