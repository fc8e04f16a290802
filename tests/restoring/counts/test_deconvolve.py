"""Deconvolution of counts."""

import sys

import cvxpy
import jax
import jax.test_util
import numpy as np
import pytest
import scipy.signal
from references import relative_error, rms
from scipy import ndimage

import jax_blorc as blorc
from experiments.inverse import counts as benchmark
from experiments.inverse.richardson_lucy import richardson_lucy
from experiments.recipes.training_counts import diffracted
from jax_blorc.restoring.counts.camera import Scatter, camera_of
from jax_blorc.restoring.counts.descent import Counts, Estimate, Motion, Penalty, Weights, descended
from jax_blorc.restoring.counts.optics import Optics, checked_psf
from jax_blorc.restoring.counts.stencil import Around

PSF = benchmark.gaussian((1.5, 1.5))
ROWS, COLUMNS = np.indices((76, 76))
DISCS = 1.0 * (np.hypot(ROWS % 30 - 14, COLUMNS % 26 - 12) < 7) * (1 + COLUMNS / 40)  # Some cross the edges.
COUNTS, TRUTH = benchmark.exposed(DISCS, PSF, 100)


def test_the_steps_reach_the_minimum_that_cvxpy_finds(rng):
    grid, psf, spacing = (8, 10), rng.random((3, 4)), np.array([2.0, 1.0])
    data = rng.poisson(30 * (rng.random((5, 6)) < 0.5) + 3).astype(float)
    data[2, 2] = np.nan
    optics, angles = Optics.of(psf / psf.sum(), spacing, grid), rng.uniform(0, np.pi, 80)
    counts, headings = Counts.of(data, optics, grid), np.array([np.cos(angles), np.sin(angles)])
    directions = {(i, j): headings[i] * headings[j] for i, j in ((0, 0), (0, 1), (1, 1))}
    weights = Weights(*(scale * rng.uniform(0.5, 1, grid) for scale in (0.05, 4, 1e-4, 0.01, 0.01)), *np.r_[0.1, 0.5])
    start, penalty = Estimate(np.ones(grid), np.float64(1)), Penalty.of(optics, weights, directions)
    found = jax.jit(descended)(counts, penalty, Motion(start, start, np.float64(0)), 20_000, False).estimate

    units, seen = np.eye(80), np.ravel(counts.seen) > 0
    blurred = [scipy.signal.convolve(np.tile(own.reshape(grid), (3, 3)), psf)[9:17, 12:22] for own in units]
    A, y = np.reshape(blurred, (80, 80)).T[seen] / psf.sum(), np.ravel(counts.y)[seen]
    down, across = ((np.roll(units, step, 1) - units) / size for step, size in ((10, 2), (1, 1)))
    central = np.array([np.roll(units, step, 1) - np.roll(units, -step, 1) for step in (10, 1)]) / 2
    along = np.einsum("a,ai,aij->ij", optics.lengths, headings, central)
    x, slopes, background = cvxpy.Variable(80), cvxpy.Variable(80), cvxpy.Variable()
    variation, corner, bending, guiding, sparsity = map(np.ravel, weights[:5])
    cost = cvxpy.sum(cvxpy.kl_div(y, A @ x + background)) + sparsity @ x
    cost += weights.darkness * background - weights.glow * cvxpy.log(background)
    cost += (variation / 2) @ cvxpy.multiply(corner, cvxpy.huber(cvxpy.multiply(slopes, 1 / corner)))
    cost += (bending / 2) @ cvxpy.square((down.T @ down + across.T @ across) @ x) + (guiding / 2) @ (along @ x) ** 2
    limits = [x >= 0, cvxpy.norm(cvxpy.vstack([down @ x, across @ x]), axis=0) <= slopes]
    cvxpy.Problem(cvxpy.Minimize(cost), limits).solve("CLARABEL")
    assert relative_error(np.ravel(found.x) + found.background, x.value + background.value) < 2e-3


def test_the_stencils_own_derivative_matches_finite_differences(rng):
    def differences(values):
        around = Around.of(values, values.shape, np.array([0.5, 1, 1]))
        return around.squared_slope() + around.laplacian()

    jax.test_util.check_grads(jax.jit(differences), (rng.random((3, 4, 5)),), order=1, modes=["rev"])


def test_point_sources_and_fibres_come_out_sharper_than_from_richardson_lucy(rng):
    points = (rng.random(DISCS.shape) < 0.004) * rng.uniform(0.3, 1, DISCS.shape)
    rings = np.exp(-2 * (np.hypot(ROWS - 30, COLUMNS - 45) % 17 - 8) ** 2)
    for scene in (points, rings):
        counts, truth = benchmark.exposed(scene, PSF, 300)
        with jax.enable_x64(False):
            theirs = richardson_lucy(counts, PSF, truth, benchmark.BACKGROUND * 300, is_dark=False)[0]
        assert rms(blorc.deconvolve(counts, PSF).x, truth) < rms(theirs, truth)


@pytest.mark.parametrize("peak", [5, 100, 1000])
def test_it_beats_richardson_lucy_and_keeps_the_flux(peak):
    counts, truth = benchmark.exposed(DISCS, PSF, peak)
    found = blorc.deconvolve(counts.astype(np.uint16), PSF)
    with jax.enable_x64(False):
        theirs = richardson_lucy(counts, PSF, truth, benchmark.BACKGROUND * peak, is_dark=False)[0]
    assert rms(found.x, truth) < 0.95 * rms(theirs, truth) and (found.gain, found.offset) == (1, 0)
    assert found.x.dtype == np.float32 and found.x.min() >= 0 and found.x.sum() == pytest.approx(truth.sum(), rel=0.03)


def test_a_cameras_units_change_nothing_and_reported_settings_can_be_given(rng):
    raw, data = blorc.deconvolve(COUNTS, PSF), 2.5e-9 * rng.normal(COUNTS, 1) + 1e-7
    found = blorc.deconvolve(data, 7 * PSF)
    assert found.x.dtype == float and found.gain == pytest.approx(2.5e-9, rel=0.15)
    assert rms((found.x - 1e-7) / 2.5e-9, TRUTH) < 1.1 * rms(raw.x, TRUTH)
    same = blorc.deconvolve(COUNTS, PSF, gain=raw.gain, offset=raw.offset, strength=raw.strength)
    np.testing.assert_allclose(same.x, raw.x, rtol=1e-5)
    smoother = blorc.deconvolve(COUNTS, PSF, strength=5 * raw.strength, background=2.0)
    assert np.abs(np.diff(smoother.x)).sum() < np.abs(np.diff(raw.x)).sum() and smoother.x.min() >= 2


def test_gaussian_noise_about_zero_gaps_and_stacks(rng):
    data = rng.normal(scipy.signal.convolve(DISCS, PSF / PSF.sum(), "valid"), 0.1, (3, *TRUTH.shape))
    data[0, 30:33, 8], data[2] = np.nan, np.nan
    x = blorc.deconvolve(data[..., None], PSF, channel_axis=-1).x[..., 0]
    assert np.isnan(x[2]).all() and x[:2].min() >= 0
    assert max(rms(own, DISCS[6:-6, 6:-6]) for own in x[:2]) < 0.75 * rms(data[1], DISCS[6:-6, 6:-6])


@pytest.mark.parametrize("level", [0, 7])
def test_blank_data_stays_blank(level):
    np.testing.assert_allclose(blorc.deconvolve(np.full(TRUTH.shape, level), PSF).x, level, rtol=0.02, atol=1e-3)


def test_a_psf_that_cannot_explain_the_data_gets_a_warning(rng):
    with pytest.warns(blorc.HarmWarning, match="Check the PSF"):
        blorc.deconvolve(rng.poisson(500 * DISCS[6:-6, 6:-6]), PSF, gain=1, offset=0)


@pytest.mark.partly_slow
@pytest.mark.parametrize("axis", [0, 1])
def test_data_thinner_than_the_haze_keeps_its_flux_and_gets_no_worse(axis):
    scene, psf = np.zeros((24, 28, 28)), diffracted((23, 25, 25), 0.7, 0.8)
    scene[9:15:2, 8:20:3, 5:23] = 1
    counts, truth = benchmark.exposed(*benchmark.in_the_dark(scene, psf), 300)
    for first in (1, 4, 11):
        thin, true = (own.take([first, first + 1], axis) for own in (counts, truth))
        x = blorc.deconvolve(thin, psf).x
        assert rms(x, true) < 1.03 * rms(thin, true) and x.sum() == pytest.approx(thin.sum(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("slices", [1, 2])
def test_data_thinner_than_the_core_of_the_psf_keeps_its_flux(rng, slices):
    psf, spots = benchmark.gaussian((2.5, 1.3, 1.3)), np.zeros((slices, 48, 48))
    spots[:, 8::16, 8::16] = 50_000
    truth = ndimage.gaussian_filter(spots, (0, 2, 2)) + 5
    counts = rng.poisson(ndimage.convolve(truth, psf / psf.sum(), mode="nearest"))
    x = blorc.deconvolve(counts, psf).x
    assert x.sum() == pytest.approx(counts.sum(), rel=0.05) and rms(x, truth) < rms(counts, truth)


def test_a_psf_is_mended_as_by_the_command():
    plain = blorc.deconvolve(COUNTS, PSF).x
    np.testing.assert_allclose(blorc.deconvolve(COUNTS, np.fft.ifftshift(PSF)).x, plain, rtol=1e-4)
    for psf in (np.pad(PSF, [(0, 14), (10, 0)]), np.pad(PSF, 8) + 0.2):
        assert rms(blorc.deconvolve(COUNTS, psf).x, TRUTH) < 1.02 * rms(plain, TRUTH)


@pytest.mark.slow
def test_tiles_leave_no_seams(monkeypatch):
    whole, calls = blorc.deconvolve(COUNTS, PSF).x, []
    monkeypatch.setattr(sys.modules["jax_blorc.restoring.counts.deconvolve"], "TILE_SAMPLES", 40**2)
    tiled = blorc.deconvolve(COUNTS, PSF, progress=lambda *own: calls.append(own)).x
    assert rms(tiled, TRUTH) < 1.05 * rms(whole, TRUTH) and calls == [(done, 4) for done in range(5)]


@pytest.mark.parametrize("margins", [(0, 0), (1, 0), (0, 1)])
def test_the_centre_of_an_even_psf_is_where_its_peak_is(margins):
    psf = checked_psf(np.pad(PSF, [margins, (0, 0)]))
    assert np.unravel_index(psf.argmax(), psf.shape) == (len(psf) // 2, 6)


@pytest.mark.parametrize(
    ("peak", "gain", "offset", "read"), [(0.3, 1, 0, 0), (1000, 1, 0, 0), (10, 4, 100, 0), (300, 0.4, 2000, 3)]
)
def test_the_camera_is_measured_despite_hot_pixels(rng, peak, gain, offset, read):
    means = peak * (scipy.signal.convolve(np.tile(DISCS, (3, 3)), PSF / PSF.sum(), "valid").clip(0) / 3 + 0.02)
    data = np.rint(offset + gain * rng.normal(rng.poisson(means), read))
    data[5::50, 5::50] += 3000
    camera = camera_of(data[None], None, None)
    assert camera.gain == pytest.approx(gain, rel=0.08) and Scatter.of(data[None]).rises(PSF)
    assert camera.zero == pytest.approx(offset - gain * read**2, abs=gain * (0.01 * peak + 0.1))
    assert camera_of(data[None], gain, offset).read_variance == pytest.approx(read**2, abs=0.01 * peak + 0.1)
    assert not Scatter.of(rng.normal(means, peak / 20)[None]).rises(PSF)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"psf": np.ones(3)}, "2 or 3 axes"),
        ({"psf": np.ones((3, 3, 3))}, "plane of focus"),
        ({"psf": PSF - PSF.mean()}, "Subtract its background"),
        ({"data": np.full((9, 9), np.nan)}, "missing throughout"),
        ({"voxel_size": (1, 1, 3)}, "2 positive numbers"),
        ({"gain": 0}, "gain must be one positive"),
        ({"background": -1}, "background must be"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        blorc.deconvolve(**{"data": COUNTS, "psf": PSF} | arguments)
