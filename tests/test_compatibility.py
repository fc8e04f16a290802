"""Runs and results of release 1, in `fixtures/`, against today's code."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from skimage import data

import jax_blorc as blorc
from jax_blorc.cli import main

FIXTURES = Path(__file__).parent / "fixtures"
with np.load(FIXTURES / "results-v1.npz") as file:
    RESULTS = dict(file)


@pytest.mark.parametrize(("file", "result"), [("model-v1.npz", "restored"), ("reweighted-v1.npz", "reweighted")])
def test_an_old_model_denoises_as_it_did(file, result):
    restored = blorc.restore(blorc.load(FIXTURES / file), RESULTS["series"], sigma=6)
    np.testing.assert_allclose(restored, RESULTS[result], atol=1e-2)


def test_old_training_on_noisy_data_resumes():
    saved = blorc.load_checkpoint(FIXTURES / "checkpoint-v1-noisy.npz")
    model = blorc.fit_model(noisy=[RESULTS["series"]], key=jax.random.key(0), steps=102, crop=32, resume=saved)
    assert len(saved.history.loss) == 1 and len(model.history.loss) == 2
    np.testing.assert_allclose(model.W.filters, RESULTS["series_filters"], atol=5e-3)


@pytest.mark.slow
def test_old_training_on_an_image_with_spikes_resumes():
    noisy = np.random.default_rng(0).normal(data.camera()[100:228, 200:328], 8)
    noisy[5::40, 7::30] += 150
    saved, W = blorc.load_checkpoint(FIXTURES / "checkpoint-v1-spikes.npz"), blorc.transforms.dct_filters((2, 2), 8.0)
    model = blorc.fit_model(noisy=[noisy], key=jax.random.key(0), W=W, steps=102, crop=12, batch_size=1, resume=saved)
    assert len(model.history.loss) == 2


def test_an_old_run_of_the_command_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("image.npy", RESULTS["image"])
    shutil.copy(FIXTURES / "checkpoint-v1-command.npz", "model.npz.checkpoint")
    assert main(["train", "--noisy", "image.npy", "--steps", "102", "--taps", "2", "-o", "model.npz", "--resume"]) == 0
    np.testing.assert_allclose(blorc.load("model.npz").W.filters, RESULTS["image_filters"], atol=1e-3)


def test_an_old_run_of_passes_resumes_with_its_channels_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("readings.npy", np.stack([RESULTS["series"], RESULTS["series"][::-1]]))
    shutil.copy(FIXTURES / "checkpoint-v1-channels.npz", "model.npz.checkpoint")
    flags = "--channel-axis 0 --steps 102 --taps 2 --passes 2 -o model.npz --resume"
    assert main(["train", "--noisy", "readings.npy", *flags.split()]) == 0
    np.testing.assert_allclose(blorc.load("model.npz").W.W.filters, RESULTS["channel_filters"], atol=1e-3)
