"""What `measure_noise` and `estimate_noise` read, against the noise that was put in."""

import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from references import blurred_noise
from scipy import ndimage
from skimage import data

import jax_blorc as blorc

SCENE = data.camera()[:256, 150:406].astype(float)
RAMP = np.tile(np.linspace(10, 240, 256), (256, 1))


def curve_at(noise, intensities, channel=0):
    return np.interp(intensities, noise.intensity[channel], noise.sigma[channel])


@pytest.mark.parametrize("sigma", [5, 15, 50])
def test_white_noise_reads_as_white(rng, sigma):
    noise = blorc.measure_noise(rng.normal(SCENE, sigma))
    assert noise.white and noise.uniform and noise.level == pytest.approx([sigma], rel=0.05)
    assert "white" in str(noise) and "same at every intensity" in str(noise)


def test_texture_does_not_bend_the_curve_of_white_noise(rng):
    noise = blorc.measure_noise(rng.normal(data.gravel()[100:300, 200:400], 3))
    assert noise.white and noise.uniform and noise.level == pytest.approx([3], rel=0.25)


def test_photon_noise_follows_the_intensity(rng):
    noise = blorc.measure_noise(3 * rng.poisson(SCENE / 3) + rng.normal(0, 4, SCENE.shape))
    intensities = np.array([30, 120, 200])
    np.testing.assert_allclose(curve_at(noise, intensities), np.sqrt(3 * intensities + 16), rtol=0.1)
    assert noise.white and "rises" in str(noise)


def test_a_curve_may_rise_and_fall(rng):
    def sigma(intensity):
        return 3 + 9 * np.sin(np.pi * intensity / 250)

    noise = blorc.measure_noise(rng.normal(RAMP, sigma(RAMP)))
    intensities = np.array([30, 125, 220])
    np.testing.assert_allclose(curve_at(noise, intensities), sigma(intensities), rtol=0.1)
    assert "then falls" in str(noise)


@pytest.mark.parametrize("width", [0.6, 0.9, 1.2])
def test_correlated_noise_has_its_level_and_spectrum(rng, width):
    added = 10 * blurred_noise(rng, SCENE.shape, width)
    noise = blorc.measure_noise(SCENE + added)
    assert noise.level == pytest.approx([10], rel=0.15) and blorc.estimate_noise(SCENE + added) < 6
    power = np.abs(np.fft.fft2(added, norm="ortho")) ** 2
    frequency = 2 * np.hypot.outer(*[np.fft.fftfreq(256)] * 2)
    expected = [np.sqrt(power[np.abs(frequency / at - 1) < 0.3].mean()) for at in noise.frequency[:3]]
    ratios = noise.level * noise.spectrum[0, :3] / np.array(expected)
    assert (ratios > 2 / 3).all() and (ratios < 1.25).all()  # The quietest windows are read, so it errs low.
    stated = float(str(noise).split("(")[1].split("%")[0]) / 100
    assert stated == pytest.approx(np.mean(added[1:] * added[:-1]) / 100, abs=0.1)
    assert blorc.measure_noise(SCENE + added, white=True).white


def test_channels_have_levels_of_their_own(rng):
    levels = np.array([200, 1, 1, 5])
    noise = blorc.measure_noise(rng.normal(RAMP[..., None], levels, (256, 256, 4)), channel_axis=-1)
    np.testing.assert_allclose(noise.level, levels, rtol=0.1)
    grey = blorc.measure_noise(np.dstack([rng.normal(SCENE, 10)] * 3), channel_axis=-1)
    np.testing.assert_allclose(grey.level, 10, rtol=0.05)
    assert "shared between channels (up to 100%)" in str(grey)


@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (1e30, 0), (1, 1e9)])
def test_units_change_nothing(rng, scale, offset):
    noisy = SCENE + np.sqrt(SCENE + 10) * blurred_noise(rng, SCENE.shape)
    plain, other = blorc.measure_noise(noisy), blorc.measure_noise(scale * noisy + offset)
    np.testing.assert_allclose(other.sigma / scale, plain.sigma, rtol=1e-4)
    np.testing.assert_allclose(other.spectrum, plain.spectrum, rtol=1e-4)


def measured_level(values, **arguments):
    return blorc.measure_noise(values, **arguments).level[0]


@pytest.mark.parametrize("read", [blorc.estimate_noise, measured_level])
@pytest.mark.parametrize("n", [300, 5000])
def test_constant_stretches_and_gaps_do_not_lower_a_series(rng, read, n):
    series = rng.normal(np.repeat(rng.random(n // 25), 25), 0.1)
    half, most, alternate = series.copy(), series.copy(), series.copy()
    half[: n // 2], most[n // 3 :], alternate[::2] = 0.5, 1e3, np.nan
    for values in (half, most, alternate):
        assert read(values) == pytest.approx(0.1, rel=0.3 if n < 1000 else 0.15)


def test_saturation_and_gaps_do_not_lower_an_image(rng):
    noisy = rng.normal(RAMP, 10)
    assert blorc.estimate_noise(np.minimum(noisy, 120)) == pytest.approx(10, rel=0.06)
    assert blorc.estimate_noise(np.clip(noisy, 80, 170)) == pytest.approx(10, rel=0.06)
    assert curve_at(blorc.measure_noise(np.minimum(noisy, 120)), 60) == pytest.approx(10, rel=0.1)
    chequered = np.where(np.indices(noisy.shape).sum(axis=0) % 2, np.nan, noisy)
    for read in (blorc.estimate_noise, measured_level):
        assert read(chequered) == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("read", [blorc.estimate_noise, measured_level])
@pytest.mark.parametrize(("period", "n"), [(12, 2000), (4, 2000), (2.3, 2000), (12, 160), (4, 160)])
def test_an_oscillation_is_not_noise(rng, read, period, n):
    series = rng.normal(np.sqrt(2) * np.sin(2 * np.pi * np.arange(n) / period + 1), 0.2)
    assert read(series) == pytest.approx(0.2, rel=0.1 if n > 1000 else 0.35)


@pytest.mark.parametrize("read", [blorc.estimate_noise, measured_level])
@pytest.mark.parametrize("slope", [1, 1.3])
def test_a_rough_series_is_not_noise(rng, read, slope):
    rough = np.fft.irfft(np.fft.rfft(rng.normal(size=(9, 4096))) * np.arange(1, 2050) ** (-slope / 2))
    series = rng.normal(rough / rough.std(), 0.2)
    assert np.std(np.diff(series)) / np.sqrt(2) > 0.3
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", blorc.HarmWarning)
        levels = np.array([read(row) for row in series])
    assert np.median(levels) == pytest.approx(0.2, rel=0.25)
    # Now and then such a series passes for correlated noise. None of these may do so without a word.
    assert np.count_nonzero(levels > 0.35) == len(doubts) <= 1


def test_pulses_and_jumps_are_not_roughness(rng):
    pulses = 20 * np.exp(-0.5 * ((np.arange(4096) % 90 - 45) / 1.5) ** 2)
    for clean in (pulses, np.repeat(rng.normal(0, 8, 256), 16)):
        assert blorc.estimate_noise(rng.normal(clean, 1)) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("values", [np.zeros((40, 40)), np.ones(1), np.arange(99.0), np.full((9, 9), np.nan)])
def test_no_noise(values):
    assert str(blorc.measure_noise(values)) == "no noise" and blorc.estimate_noise(values) == 0


def test_a_noise_is_plain_arrays_and_can_be_drawn(rng, tmp_path):
    noise = blorc.measure_noise(rng.poisson(SCENE))
    np.savez(tmp_path / "noise.npz", **vars(noise))
    with np.load(tmp_path / "noise.npz") as arrays:
        assert str(blorc.Noise(**arrays)) == str(noise)
    curve, _ = panels = Figure().subplots(1, 2)
    noise.plot(panels)
    np.testing.assert_array_equal(curve.lines[0].get_ydata(), noise.sigma[0])
    with pytest.raises(ValueError, match="sigma must hold finite numbers ≥ 0"):
        blorc.Noise(**vars(noise) | {"sigma": -noise.sigma})
    with pytest.raises(ValueError, match="nothing to measure"):
        blorc.measure_noise(np.zeros((0, 5)))


@pytest.mark.parametrize(
    ("shape", "share", "height", "side"),
    [
        ((8, 64, 64), 0.002, 100, 1),
        ((8, 64, 64), 0.002, -100, 1),
        ((50, 32, 32), 0.002, 60, 1),
        ((2, 64, 64), 0.02, 40, 1),
        ((5, 61, 67), 0.1, 1000, 1),
        ((8, 64, 64), 0.002, 100, 3),
    ],
)
def test_flashes_are_not_noise(rng, shape, share, height, side):
    noisy = rng.normal(50 + height * ndimage.binary_dilation(rng.random(shape) < share, np.ones((1, side, side))), 5)
    noisy[0, 3, 5:9] = np.nan
    noise = blorc.measure_noise(noisy, axes=2)
    assert noise.uniform and noise.level == pytest.approx([5], rel=0.1)
    assert blorc.estimate_noise(noisy, axes=2) == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize("peak", [0.2, 0.8])
def test_the_amplified_photons_of_a_dim_scene_are_noise(rng, peak):
    rate = peak * RAMP / RAMP.max()
    noisy = rng.normal(rng.gamma(rng.poisson(rate)), 0.1)
    assert blorc.measure_noise(noisy).level == pytest.approx([np.std(noisy - rate)], rel=0.3)
