"""Series with correlated noise, spikes, or uneven times."""

import warnings

import numpy as np
import pandas as pd
import pytest
from references import rms

import jax_blorc as blorc
from experiments.denoising import coloured_series as coloured

SERIES = blorc.pretrained("series")


@pytest.mark.partly_slow
@pytest.mark.parametrize("signal", ["stepped", "smooth", "heartbeat"])
@pytest.mark.parametrize("noise", coloured.NOISES)
def test_it_matches_filters_that_know_the_truth(signal, noise):
    _, theirs, ours = coloured.scores(coloured.SIGNALS[signal], noise, 0.5, seed=7)
    assert ours > theirs


def test_the_spectrum_is_measured_and_can_be_kept(rng, tmp_path):
    noise = blorc.measure_noise(1e-9 * (coloured.waves(rng) + 0.5 * coloured.autoregressive(rng, 4096)))
    true = 0.5e-9 * np.sqrt(1 - 0.7**2) / np.abs(1 - 0.7 * np.exp(1j * np.pi * noise.frequencies))
    np.testing.assert_allclose(noise.level[0] * noise.spectrum[0], true, rtol=0.2)
    np.savez(tmp_path / "noise", **vars(noise))
    assert "correlated between neighbours (6" in repr(blorc.Noise(**np.load(tmp_path / "noise.npz")))
    with pytest.raises(ValueError, match="measured on series"):
        blorc.restore(blorc.pretrained("photo"), np.eye(30), sigma=noise)


@pytest.mark.filterwarnings("ignore:What was measured")
@pytest.mark.parametrize("slope", [0.5, 1.0])
def test_a_signal_that_wanders_is_not_taken_for_noise(rng, slope):
    for _ in range(10):
        wandering = np.fft.irfft(np.fft.rfft(rng.normal(size=4096)) / np.arange(1, 2050) ** slope)
        assert blorc.measure_noise(rng.normal(wandering / wandering.std(), 0.1)).white
    assert blorc.measure_noise(coloured.autoregressive(rng, 4096)).white
    assert not blorc.measure_noise(coloured.autoregressive(rng, 4096), guard=False).white


def test_spikes_go_only_on_request_and_real_peaks_stay(rng):
    clean = coloured.heartbeat(rng)[:1500]
    y = rng.normal(clean, 0.01)
    y[[0, 300, 301, 1000]] += 5
    assert blorc.restore(SERIES, y)[1000] > 4.5
    assert np.abs(blorc.restore(SERIES, y, outliers=True) - clean).max() < 0.05


def test_sparse_counts_are_no_spikes(rng):
    counts = rng.poisson(0.05, 1500).astype(float)
    spiked = counts + 40 * (np.arange(1500) == 700)
    with warnings.catch_warnings(action="ignore", category=blorc.HarmWarning):
        assert blorc.restore(SERIES, spiked, outliers=True).sum() == pytest.approx(counts.sum(), rel=0.2)


@pytest.mark.slow
def test_hot_pixels(rng):
    clean = np.add.outer(np.arange(48.0), 20 * (np.arange(48) > 20))
    y = rng.normal(clean, 1) + 500 * (rng.random(clean.shape) < 0.005)
    assert np.abs(blorc.restore(blorc.pretrained("photo"), y, outliers=True) - clean).max() < 4


@pytest.mark.slow
def test_a_pandas_index_with_gaps_puts_the_samples_on_their_grid(rng):
    minutes = np.flatnonzero(rng.random(1200) < 0.6)
    minutes[400:] += 10**6
    clean = np.sin(minutes / 6) + 0.5 * (minutes > 10**6)
    y = pd.Series(rng.normal(clean, 0.1), pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(minutes, "min"))
    timed, order = blorc.restore(SERIES, y), rng.permutation(len(y))
    assert rms(timed, clean) < 0.8 * rms(blorc.restore(SERIES, y.to_numpy()), clean)
    np.testing.assert_allclose(blorc.restore(SERIES, y.iloc[order].to_frame())[:, 0], timed[order], atol=1e-6)


def test_even_times_change_nothing_even_if_they_were_rounded(rng):
    y = rng.normal(np.sin(np.arange(600) / 20), 0.2)
    assert np.array_equal(blorc.restore(SERIES, y, times=np.round(np.arange(600) / 360, 3)), blorc.restore(SERIES, y))
    with pytest.raises(ValueError, match="600 samples"):
        blorc.restore(SERIES, y, times=np.arange(5))


@pytest.mark.slow
@pytest.mark.parametrize("is_jitter", [False, True])
def test_times_off_any_grid_get_a_trend(rng, is_jitter):
    times = np.arange(500) + rng.uniform(-0.12, 0.12, 500) if is_jitter else rng.uniform(0, 500, 500)
    clean = np.sin(times / 8)
    y = np.float32(rng.normal(clean, level := 0.005 if is_jitter else 0.05))
    y[7] = np.nan
    result = blorc.restore(SERIES, y, times=times)
    assert result.dtype == np.float32 and rms(result, clean) < 0.7 * level
