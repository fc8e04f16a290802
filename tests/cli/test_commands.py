import dataclasses
import importlib.util
import json
import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile
from PIL import Image
from references import blurred_noise, rms, steps
from skimage import data

import jax_blorc as blorc

CLEAN = data.camera()[60:140, 200:290]
NOISY = np.clip(np.random.default_rng(0).normal(CLEAN, 15), 0, 255).astype(np.uint8)


@pytest.mark.slow
def test_folder_goes_on_past_a_bad_file(run, tmp_path):
    folder = tmp_path / "in"
    folder.mkdir()
    alpha = np.arange(NOISY.size, dtype=np.uint8).reshape(NOISY.shape)
    Image.fromarray(np.dstack([NOISY] * 3 + [alpha])).save(folder / "café au lait.PNG")
    tifffile.imwrite(folder / "stack.tif", np.stack([NOISY, NOISY]).astype(np.uint16) * 257)
    (folder / "cut.png").write_bytes((folder / "café au lait.PNG").read_bytes()[:900])
    (folder / ".DS_Store").write_bytes(b"\0")
    message = run("denoise in -o out", status=1)
    assert "cut.png" in message and "1 of 3 files" in message
    picture, stack = np.array(Image.open("out/café au lait.PNG")), tifffile.imread("out/stack.tif")
    np.testing.assert_array_equal(picture[..., 3], alpha)
    assert stack.dtype == np.uint16 and (stack % 257).any()
    for result in (picture[..., 0], stack[1] / 257):
        assert np.std(result - CLEAN.astype(float)) < 9


@pytest.mark.slow
def test_table_keeps_its_other_columns_and_empty_cells(run, tmp_path, rng):
    level = np.repeat([2.0, 6.0], 50)
    cells = [f"{value:.2f}".replace(".", ",") for value in rng.normal(level, 0.3)]
    cells[30] = ""
    (tmp_path / "log.csv").write_text("time;level;note\n" + "".join(f"{i};{c};=A{i}\n" for i, c in enumerate(cells)))
    assert "model series, sigma 0." in run("denoise log.csv -o out.csv")
    times, values, notes = zip(
        *(line.split(";") for line in (tmp_path / "out.csv").read_text().splitlines()[1:]), strict=True
    )
    assert (times[7], notes[7], values[30]) == ("7", "=A7", "")
    errors = np.array([float(v.replace(",", ".")) for v in values if v]) - np.delete(level, 30)
    assert np.sqrt(np.mean(errors**2)) < 0.15 and np.abs(errors[29:31]).max() < 0.15


def test_nothing_is_overwritten_or_guessed(run, tmp_path):
    np.save("a.npy", np.dstack([NOISY] * 3))
    (tmp_path / "b.npy").write_text("mine")
    assert "--force" in run("denoise a.npy -o b.npy", status=1)
    assert "--channel-axis" in run("denoise a.npy -o b.npy --force", status=1)
    assert (tmp_path / "b.npy").read_text() == "mine"
    assert ".npy" in run("denoise a.npy -o b.png", status=1)
    assert "missing" in run("train --noisy a.npy -o missing/model.npz", status=1)
    assert "neither a model file" in run("denoise a.npy -o c.npy --model fotos", status=1)
    run("denoise a.npy -o b.npy --force --channel-axis -1 --model photo-convex")
    assert np.load("b.npy").shape == (*NOISY.shape, 3)


def test_evaluate_pairs(run, tmp_path):
    for name, image in (("clean", CLEAN), ("noisy", NOISY)):
        (tmp_path / name).mkdir()
        Image.fromarray(image).save(f"{name}/a.png")
    mean = json.loads(run("evaluate clean --noisy noisy --json"))["mean"]
    assert mean["noisy"]["psnr"] == pytest.approx(10 * np.log10(255**2 / np.mean((NOISY - CLEAN.astype(float)) ** 2)))
    for measure in ("psnr", "ssim"):
        assert mean["noisy"][measure] < mean["total_variation"][measure] < mean["model"][measure]
    Image.fromarray(NOISY).save("noisy/b.png")
    assert "b.png: has no partner" in run("train --clean clean --noisy noisy -o m.npz", status=1)


@pytest.mark.slow
def test_measured_noise_is_told_and_drawn(run, tmp_path, rng):
    clean = np.kron(rng.uniform(20, 200, (4, 4)), np.ones((30, 30)))
    (tmp_path / "in").mkdir()
    np.save("in/$a^$.npy", clean + np.sqrt(clean) * blurred_noise(rng, clean.shape))
    np.savetxt("in/b.txt", steps(rng, 1, 300)[1][0])
    told = run("denoise in -o out --report reports")
    assert "rises with the intensity" in told and "correlated between neighbours" in told
    for name in ("$a^$.npy", "b.txt"):
        with Image.open(f"reports/{name}.report.png") as picture:
            assert np.std(picture) > 10
    assert "the same at every intensity; white" in run("denoise in/$a^$.npy -o white.npy --white")
    assert rms(np.load("out/$a^$.npy"), clean) < 0.6 * rms(np.load("white.npy"), clean)
    assert "--force" in run("denoise in/b.txt -o b.txt --report reports/b.txt.report.png", status=1)
    assert not (tmp_path / "b.txt").exists()
    Image.fromarray(NOISY).save("a.png")
    assert "name of its own" in run("denoise a.png -o b.png --report a.png --force", status=1)


def test_pairs_by_suffix_in_one_folder(run, tmp_path):
    (tmp_path / "shots").mkdir()
    for name, image in (("a_mean", CLEAN), ("a_real", NOISY)):
        Image.fromarray(image).save(f"shots/{name}.png")
    mean = json.loads(run("evaluate shots --suffixes _mean _real --json"))["mean"]
    assert mean["noisy"]["psnr"] == pytest.approx(20 * np.log10(255 / rms(NOISY.astype(float), CLEAN)))
    assert "no name ends in _gt" in run("evaluate shots --suffixes _gt _real", status=1)
    assert "its own partner" in run("evaluate shots --suffixes _real _real", status=1)


def test_training_on_two_recordings(run, rng):
    clean = steps(rng, 1, 2000)[0][0]
    for name in ("first", "second"):
        np.savetxt(f"{name}.txt", rng.normal(clean, 0.1))
    assert "second recording" in run("train --repeat second.txt -o m.npz", status=1)
    assert "two noisy recordings" in run("train --noisy first.txt --repeat second.txt --steps 100 --taps 2 -o m.npz")
    model = blorc.load("m.npz")
    assert model.sigma == pytest.approx(0.1, rel=0.05)
    assert rms(blorc.restore(model, np.loadtxt("first.txt")), clean) < 0.075


@pytest.mark.slow
def test_a_killed_training_resumes_to_the_same_model(run, tmp_path, rng):
    np.savetxt("series.txt", steps(rng, 1, 2000)[1][0])
    line = "train --noisy series.txt --steps 2000 --taps 4 -o"
    # Each run is a process of its own, so that all have the same JAX settings.
    command, checkpoint = [sys.executable, "-m", "jax_blorc", *line.split()], tmp_path / "cut.npz.checkpoint"
    with subprocess.Popen([*command, "cut.npz"]) as process:
        while not checkpoint.exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert not (tmp_path / "cut.npz").exists()
    assert "--resume" in run(f"{line} cut.npz", status=1)
    assert "number of steps (2000 then, 900 now)" in run(f"{line} cut.npz --resume --steps 900", status=1)
    subprocess.run([*command, "cut.npz", "--resume"], check=True)
    subprocess.run([*command, "whole.npz"], check=True)
    np.testing.assert_array_equal(blorc.load("cut.npz").W.filters, blorc.load("whole.npz").W.filters)
    assert not checkpoint.exists()


def test_show_treats_names_as_text(run, tmp_path):
    blorc.save("m.npz", dataclasses.replace(blorc.pretrained("steps"), description=r"cost $\frac$ 日本"))
    assert "passes" in run("show m.npz")
    with Image.open(tmp_path / "m.png") as picture:
        assert np.std(picture) > 10


@pytest.mark.slow
def test_demo(run, tmp_path):
    assert run("demo --quick").count(" dB") == 8
    assert (tmp_path / "blorc-demo.png").stat().st_size > 50_000


def test_without_the_extra_one_line_says_what_to_install(run, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    message = run("demo", status=1)
    assert message.count("\n") == 1 and "[cli]" in message


@pytest.mark.parametrize(("dtype", "marker"), [("f4", np.finfo("f4").min), ("i2", -9999)])
@pytest.mark.slow
def test_no_data_and_empty_planes_pass_through(run, dtype, marker):
    stack = np.stack([NOISY, NOISY]).astype(dtype)
    stack[0, 20:30, 40:45] = stack[1] = marker
    tifffile.imwrite("a.tif", stack, extratags=[(42113, "s", 0, str(float(marker)))])
    np.save("a.npy", stack)
    assert f"--missing {marker!s}" in run("denoise a.npy -o b.npy", status=1)
    run("denoise a.tif -o b.tif --model photo-convex --report b.png")
    run(f"denoise a.npy -o b.npy --model photo-convex --missing {marker!s}")
    for result in (tifffile.imread("b.tif"), np.load("b.npy")):
        np.testing.assert_array_equal(result == marker, stack == marker)
        assert rms(result[stack != marker].astype(float), CLEAN[stack[0] != marker]) < 8


def test_no_failure_stops_a_folder_or_shows_a_traceback(run, tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    Image.fromarray(NOISY).save("in/a.jpg")
    np.save("in/b.npy", NOISY)
    monkeypatch.setattr("jax_blorc.cli.files.reading.read_jpeg", lambda path, data: {}["tag"])
    assert "a.jpg: unexpected KeyError" in run("denoise in -o out --sigma 0", status=1)
    np.testing.assert_array_equal(np.load("out/b.npy"), NOISY)
    assert run("evaluate in/a.jpg --sigma 5", status=1).count("\n") == 1
    assert ".png, .pdf or .svg" in run("show steps -o a.pgf", status=1)
    monkeypatch.setattr("jax_blorc.cli.files.limits.MAX_PIXELS", NOISY.size - 1)
    assert "pixels in one image" in run("denoise in/b.npy -o b.npy", status=1)


@pytest.mark.slow
def test_training_with_passes_reads_colours_together(run, rng):
    np.save("colour.npy", rng.normal(data.coffee()[100:120, 200:220], 10))
    output = run("train --noisy colour.npy --channel-axis -1 --sigma 10 --passes 2 --taps 2 --steps 4 -o m.npz")
    assert "1 images" in output and np.any(blorc.load("m.npz").W.maps[0].share)


@pytest.mark.slow
def test_a_table_with_gaps_in_its_times_and_a_spike(run, rng):
    times = np.flatnonzero(rng.random(900) < 0.7)
    y = rng.normal(clean := np.sin(times / 8), 0.1) + 9 * (np.arange(len(times)) == 200)
    np.savetxt("a.csv", np.c_[times, y], "%.4f", ",", header="time,level", comments="")
    said = run("denoise a.csv -o kept.csv", notes=True)
    assert "the times in 'time' are uneven" in said and "--outliers removes them" in said
    run("denoise a.csv -o b.csv --outliers")
    assert "uneven" not in run("denoise a.csv -o c.csv --outliers --time none")
    kept, timed, even = (np.loadtxt(name, delimiter=",", skiprows=1)[:, 1] for name in ("kept.csv", "b.csv", "c.csv"))
    assert kept[200] > 7 and np.std(timed - clean) < 0.9 * np.std(even - clean) < 0.09
