import importlib
import json

import cvxpy
import jax
import numpy as np
import pytest
from PIL import Image
from references import matrix_of
from skimage import data

import jax_blorc as blorc
from experiments.internals import problems, train_counts
from experiments.recipes import train_shipped
from experiments.variation import total_variation

pytestmark = pytest.mark.slow


def run(module, tmp_path, *arguments):
    importlib.import_module(f"experiments.{module}").main(["--quick", "--output", str(tmp_path), *arguments])
    (report,) = tmp_path.glob("*.json")
    return json.loads(report.read_text())


def test_what_the_paper_learns_on_steps_denoises(tmp_path):
    numbers = run("paper.steps", tmp_path)["defaults"]
    assert numbers["tuned total variation"]["mean"] > numbers["noisy"]["mean"] + 4
    assert numbers["learned"]["mean"] > numbers["noisy"]["mean"] + 2
    assert (tmp_path / "paper_steps.png").stat().st_size > 2000


def test_what_the_paper_learns_on_smooth_signals_beats_the_dct(tmp_path):
    """On harmonics. To find the DCT itself takes the full run."""
    numbers = run("paper.dct", tmp_path)
    assert numbers["DCT-sparse"]["tuned DCT"]["mean"] > numbers["DCT-sparse"]["noisy"]["mean"] + 4
    assert numbers["harmonics"]["learned"]["mean"] > numbers["harmonics"]["tuned DCT"]["mean"] + 2
    assert (tmp_path / "paper_dct.png").stat().st_size > 2000


def test_what_the_paper_learns_on_stripes_denoises(tmp_path):
    numbers = run("paper.stripes", tmp_path)["vertical"]
    energy = numbers["energy constant along the stripes"]
    assert energy["learned"] < energy["start"] == round(7 / 63, 4)
    assert numbers["learned, stride 7"] > numbers["noisy"] + 2
    assert (tmp_path / "paper_stripes.png").stat().st_size > 2000


def test_the_papers_table_of_gradients(tmp_path):
    assert run("paper.gradients", tmp_path)["n = 8"]["jax_blorc"]["mean error"] < 1e-7
    assert (tmp_path / "paper_gradients.png").stat().st_size > 2000


def test_the_spellings_are_timed_beside_the_plain_call(tmp_path):
    numbers = run("speed.spellings", tmp_path)
    assert numbers["photograph"]["the plain call"]["ratio"] == 1 and numbers["steps"]["the plain call"]["ms"] > 0


def test_a_constant_is_scored_at_another_value(tmp_path):
    scores = run("internals.constants", tmp_path, "measured.CROWDED", "--factors", "1", "3")["measured.CROWDED"]
    assert scores["1.0"]["dB"] > scores["3.0"]["dB"] + 1


def test_the_score_of_inverse_problems_takes_a_blur_that_shrinks_the_signal():
    case = problems.measured(blorc.Blur(np.ones((5, 5)) / 25, "valid"))
    loss, gradient = case._replace(options=blorc.Options(max_iter=5, warn=False)).compiled()()
    assert loss > 0 and np.abs(gradient.filters).max() > 0


def test_the_benchmark_of_harm_finds_none_but_where_it_must(tmp_path):
    numbers = run("denoising.harm", tmp_path)
    assert numbers["worst gain"] > -0.2 > numbers["undecidable"]["series: resonance, unfiltered"][0]


def test_bright_point_sources_keep_their_flux_and_faint_ones_do_not(tmp_path):
    shares = run("denoising.photometry", tmp_path)["width 1.0"]
    assert shares["peak SNR 3"] < 0.8 and shares["peak SNR 20"] == pytest.approx(1, abs=0.05)


def test_the_survey_of_tables_finds_nothing_wrong_or_flagged(tmp_path):
    for counts in run("exactness.tables", tmp_path)["all"].values():
        assert counts["gradients"] > 4 and counts["wrong"] == counts["flagged"] == counts["gradient wrong"] == 0


def test_speed_benchmark_is_at_equal_accuracy(tmp_path):
    assert run("speed.headline", tmp_path)["learned"]["jax_blorc, defaults"]["gradient error"] < 1e-6


def test_series_benchmark_agrees_with_its_peer(tmp_path):
    (numbers,) = run("speed.series", tmp_path).values()
    assert numbers["converged"] and numbers["difference from Clarabel at 1e-14"] < 1e-6


def test_trend_benchmark_is_certified(tmp_path):
    (numbers,) = run("speed.trends", tmp_path).values()
    assert numbers["error"] < 1e-8 and numbers["Clarabel, primal"]["error"] < 1e-4


def test_tuning_benchmark(tmp_path):
    (numbers,) = run("tuning", tmp_path).values()
    assert numbers["SURE"][0] < 0.5 and numbers["cross-validation"][0] < 0.5


def test_benchmark_of_coloured_noise(tmp_path):
    assert min(own["worst lead"] for own in run("denoising.coloured_series", tmp_path).values()) > 0


def test_benchmark_of_counts(tmp_path):
    (numbers,) = run("inverse.counts", tmp_path).values()
    assert numbers["ours"] > numbers["Richardson-Lucy"] > numbers["data"] and abs(numbers["flux, %"]) < 3


def test_benchmark_of_the_speed_of_counts(tmp_path):
    numbers = run("speed.counts", tmp_path)
    assert numbers["the command"]["flux over that of the data"] == pytest.approx(1, abs=0.05)
    tuned = max(own["dB"] for name, own in numbers.items() if name.startswith("solve"))
    assert numbers["deconvolve"]["dB"] == pytest.approx(tuned, abs=1)


def test_the_network_of_counts_trains_and_goes_on_from_its_checkpoint(tmp_path):
    with jax.enable_x64(False):
        train_counts.main(["--quick", "--output", str(tmp_path)])
        learned = list(np.load(tmp_path / "network.npz").values())
        (tmp_path / "network.npz").unlink()
        train_counts.main(["--quick", "--output", str(tmp_path)])
    assert not (tmp_path / "network.npz").exists()
    assert 0 < np.abs(learned[-1] - train_counts.first_network()[-1]).max() < 0.1


def test_benchmark_of_volumes(tmp_path):
    (numbers,) = run("denoising.volumes", tmp_path).values()
    assert numbers["volume"]["dB"] > numbers["noisy"]["dB"] + 10


def test_composite_benchmark_agrees_with_its_peer(tmp_path):
    (numbers,) = run("speed.composite", tmp_path).values()
    assert numbers["converged"] and -1e-10 < numbers["Clarabel"]["excess cost"] < 1e-5


def test_graph_benchmark_agrees_with_its_peer(tmp_path):
    assert run("speed.graph", tmp_path)["relative difference"] < 1e-4


def test_image_benchmark(tmp_path):
    Image.fromarray(data.camera()[48:148, 200:300]).save(tmp_path / "a.png")
    numbers = run("denoising.bsd68", tmp_path, str(tmp_path), "--methods", "tv", "photo", "--sigmas", "25")
    assert numbers["photo, sigma 25"]["psnr"] > numbers["tv, sigma 25"]["psnr"] > 25


def test_the_baseline_for_inverse_problems_finds_its_minimum(rng):
    A = blorc.Blur(rng.random((2, 3)) / 3, edges="valid")
    y, x = A.apply(rng.random((6, 7))), cvxpy.Variable((6, 7))
    down = cvxpy.vstack([x[1:] - x[:-1], np.zeros((1, 7))]).flatten("C")
    right = cvxpy.hstack([x[:, 1:] - x[:, :-1], np.zeros((6, 1))]).flatten("C")
    misfit = cvxpy.sum_squares(matrix_of(A.apply, (6, 7)) @ x.flatten("C") - np.ravel(y))
    cvxpy.Problem(
        cvxpy.Minimize(misfit / 2 + 0.01 * cvxpy.sum(cvxpy.norm(cvxpy.vstack([down, right]), axis=0)))
    ).solve()
    np.testing.assert_allclose(total_variation(0.01, y, A, iterations=3000), x.value, atol=2e-3)


def test_the_series_model_beats_wavelets_and_spares_cycles(tmp_path):
    numbers = run("denoising.any_series", tmp_path, "--models", "series")
    assert numbers["Blocks"]["series"] > numbers["Blocks"]["tuned wavelets"] + 1
    for name in ("weekly cycle", "period of 24", "period of 3", "random walk", "pink noise"):
        assert numbers[name]["series"] > numbers[name]["noisy"]


@pytest.mark.parametrize("name", ["series", "steps"])
def test_a_recipe_states_the_problem_of_its_shipped_model(tmp_path, name):
    train_shipped.main([name, "--quick", "--output", str(tmp_path)])
    rebuilt, shipped = blorc.load(tmp_path / f"{name}.npz"), blorc.pretrained(name)
    assert rebuilt.smoothing == pytest.approx(shipped.smoothing)
    assert rebuilt.iterations == shipped.iterations


def test_the_report_on_a_device_has_the_survey_and_the_benchmarks(tmp_path, capsys):
    numbers = run("device_report", tmp_path)
    counts, (trend,) = numbers["survey"]["float32 auto"], numbers["trends"].values()
    assert counts["gradients"] > 10 and counts["x wrong"] == counts["gradient wrong"] == 0
    assert trend["converged"] and trend["error"] < 1e-3 and "cpu" in capsys.readouterr().out


def test_the_unrolled_baseline_solves_the_same_problem(tmp_path):
    Image.fromarray(data.camera()[48:148, 200:300]).save(tmp_path / "a.png")
    with jax.enable_x64(False):
        numbers = run("learning.unrolled", tmp_path, str(tmp_path))
    assert numbers["unrolled"]["dB"]["0"] == pytest.approx(numbers["ours"]["dB"]["0"], abs=0.5)


def test_the_timings_of_learning(tmp_path):
    with jax.enable_x64(False):
        (steps,) = run("learning.steps", tmp_path / "steps").values()
        (exact,) = run("learning.exact", tmp_path / "exact").values()
    assert steps["warm"]["ratio"] == 1 and steps["cold"]["ms"] > 0 and exact["converged"]


def test_the_experiments_on_mri_reconstruct(tmp_path):
    np.savez(tmp_path / "slices.npz", slices=[data.camera()[8 * top :: 8, ::8][:32, :32] for top in range(20)])
    with jax.enable_x64(False):
        (alone,) = run(
            "learning.unsupervised", tmp_path / "a", str(tmp_path / "slices.npz"), "--scanners", "one coil"
        ).values()
        (masks,) = run("learning.mask", tmp_path / "b", str(tmp_path / "slices.npz"), "--patterns", "points").values()
    assert alone["from scans alone"] > alone["zero filled"] - 0.5 and masks["learned"]["test"] > 15
