import json
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from references import steps
from scipy import sparse

import jax_blorc as blorc

FIXTURES = Path(__file__).parents[1] / "fixtures"
SPARSE_START = sparse.csr_array(0.1 * np.diff(np.eye(4), axis=0))
STACKED_START = blorc.Stacked(blorc.transforms.total_variation(1, 0.1), blorc.Grouped(0.05 * np.eye(4), [0, 0, 1, 1]))
ZERO_MEAN_START = blorc.Convolution(np.array([[-0.1, 0.1]]), zero_mean=True)
DEEP_START = jax.tree.map(  # Rounded, since random numbers differ in their last digits between machines.
    lambda leaf: np.round(np.asarray(leaf), 2),
    blorc.Reweighted.create(0.1 * np.eye(4), 0.1, key=jax.random.key(0), passes=1, hidden=3, dilations=[1]),
)


def rewritten(path, header=None, source="model-v1.npz", **changes):
    with np.load(FIXTURES / source) as file:
        arrays = dict(file)
    arrays["header"] = np.frombuffer(
        json.dumps(json.loads(arrays["header"].tobytes()) | (header or {})).encode(), np.uint8
    )
    np.savez(path, **{name: array for name, array in (arrays | changes).items() if array is not None})
    return path


@pytest.mark.parametrize("name", ["photo", "photo-convex", "series", "steps", "dense"])
def test_round_trip(tmp_path, name):
    model = blorc.Model(np.eye(6), 2, (2, 3), description="größe $x$") if name == "dense" else blorc.pretrained(name)
    blorc.save(tmp_path / "model", model)
    loaded = blorc.load(tmp_path / "model")
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    chex.assert_trees_all_equal(loaded, model, strict=True)
    assert sum(leaf.size for leaf in jax.tree.leaves(model.W)) < 50_000


def test_version_1_models_open():
    model = blorc.load(FIXTURES / "model-v1.npz")
    assert (model.sigma, model.iterations, model.description) == (0.5, 30, "total variation")
    np.testing.assert_array_equal(model.W.filters, [[-0.5, 0.5]])
    np.testing.assert_array_equal(model.strength, [[0, 1], [1, 0.5]])
    reweighted = blorc.load(FIXTURES / "reweighted-v1.npz").W
    weights, _ = reweighted.passes(np.array([0, 0.1, 0, 2, 2.1, 2]))[-1]
    np.testing.assert_allclose(weights, np.load(FIXTURES / "reweighted-v1-weights.npy"), rtol=1e-5)


def test_version_2_adds_two_settings():
    models = [blorc.load(FIXTURES / f"model-v{version}.npz") for version in (1, 2)]
    assert [(model.noise_gain, model.multiscale) for model in models] == [(1, False), (1.5, True)]


def test_version_2_holds_a_sparse_W():
    np.testing.assert_allclose(blorc.load(FIXTURES / "model-v2-sparse.npz").W.todense(), SPARSE_START.toarray())


def test_version_3_adds_smoothing_and_deep_maps():
    assert [blorc.load(FIXTURES / f"model-v{version}.npz").smoothing for version in (1, 2, 3)] == [0, 0, 0.25]
    restored = blorc.load(FIXTURES / "model-v3.npz")(np.sin(np.arange(24.0)).reshape(2, 12), 0.3, channel_axis=0)
    np.testing.assert_allclose(restored, np.load(FIXTURES / "model-v3-result.npy"), atol=1e-6)


def test_version_4_holds_groups_stacks_and_differences():
    differences, grouped = blorc.load(FIXTURES / "model-v4.npz").W.penalties
    assert (differences.axes, differences.weight) == (1, 0.1) and grouped.groups.tolist() == [0, 0, 1, 1]
    np.testing.assert_array_equal(grouped.W, 0.05 * np.eye(4))


def test_version_4_holds_maps_for_frames():
    model = blorc.load(FIXTURES / "model-v4-frames.npz")
    restored = model(np.sin(np.arange(120.0)).reshape(4, 5, 6), 0.3)
    np.testing.assert_allclose(restored, np.load(FIXTURES / "model-v4-frames-result.npy"), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["groups", "stack"])
def test_a_released_model_with_groups_and_a_budget_denoises_as_it_did(name):
    with np.load(FIXTURES / "results-v4-composite.npz") as results:
        restored = blorc.load(FIXTURES / f"model-v4-{name}.npz")(results["y"], 0.1)
        np.testing.assert_allclose(restored, results[name], atol=5e-4)


def test_version_5_adds_zero_mean():
    old, new = (blorc.load(FIXTURES / f"model-v{version}.npz").W for version in (1, 5))
    assert not old.zero_mean and new.zero_mean
    np.testing.assert_array_equal(new.filters, [[0, 1]])
    np.testing.assert_array_equal(new.apply(np.array([3.0, 5])), [[1]])


@pytest.mark.parametrize("W", [np.eye(4), blorc.transforms.total_variation(2, isotropic=True), ZERO_MEAN_START])
def test_a_model_is_written_in_the_current_version(tmp_path, W):
    blorc.save(tmp_path / "model.npz", blorc.Model(W, 1.0))
    with np.load(tmp_path / "model.npz") as file:
        assert json.loads(file["header"].tobytes())["version"] == 5
    chex.assert_trees_all_equal(blorc.load(tmp_path / "model.npz").W, W)


def test_an_old_checkpoint_is_written_again_in_the_current_version(tmp_path):
    old = blorc.load_checkpoint(FIXTURES / "checkpoint-v1.npz")
    blorc.save_checkpoint(tmp_path / "run.npz", old)
    with np.load(tmp_path / "run.npz") as file:
        assert json.loads(file["header"].tobytes())["version"] == 5
    new = blorc.load_checkpoint(tmp_path / "run.npz")
    chex.assert_trees_all_equal((new.W, new.state), (old.W, old.state))
    assert new.settings == old.settings


def fixture_run(W, **arguments):
    clean, noisy = (part.round(3) for part in steps(np.random.default_rng(0), 5, 4))
    return blorc.fit(W, clean, noisy, key=jax.random.key(0), epochs=3, batch_size=2, **arguments)


@pytest.mark.parametrize(
    ("version", "W"),
    [
        (1, 0.1 * np.eye(4)),
        (2, SPARSE_START),
        (3, DEEP_START),
        pytest.param(4, STACKED_START, marks=pytest.mark.slow),
        pytest.param(5, ZERO_MEAN_START, marks=pytest.mark.slow),
    ],
)
def test_a_checkpoint_of_each_version_resumes(version, W):
    saved = blorc.load_checkpoint(FIXTURES / f"checkpoint-v{version}.npz")
    assert len(saved.history.loss) == 1

    def its_options(progress):
        if version == 5:
            return blorc.Options(max_iter=12, smoothing=0.1, warn=False)
        return blorc.Options(tol=1e-3, smoothing=0.3 * (1e-3 / 0.3) ** progress)

    chex.assert_trees_all_close(fixture_run(W, resume=saved).W, fixture_run(W, options=its_options).W, atol=1e-5)


def test_foreign_and_newer_files(tmp_path):
    path = tmp_path / "file.npz"
    path.write_text("hello")
    with pytest.raises(ValueError, match=r"not an \.npz"):
        blorc.load(path)
    np.savez(path, W=np.eye(3))
    with pytest.raises(ValueError, match="not a jax_blorc model"):
        blorc.load(path)
    with pytest.raises(ValueError, match="jax_blorc checkpoint"):
        blorc.load(FIXTURES / "checkpoint-v1.npz")
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        blorc.load(rewritten(path, {"version": 99}))
    with pytest.raises(ValueError, match="photo-convex"):
        blorc.pretrained("../photo")


@pytest.mark.parametrize(
    "change",
    [
        {"W.filters": None},
        {"W.filters": np.array([[np.nan, 1]])},
        {"W.filters": np.array([{}], object)},
        {"strength": np.ones(3)},
        {"header": {"sigma": "a"}},
        {"header": {"iterations": 2.5}},
        {"source": "model-v3.npz", "header": {"smoothing": -1}},
        {"source": "model-v3.npz", "maps.0.dilations": np.array([1, 10**9])},
        {"source": "model-v3.npz", "maps.0.dilations": np.array([1])},
        {"source": "model-v3.npz", "maps.1.spread": np.ones((2, 9, 3))},
        {"source": "model-v3.npz", "maps.1.sense": np.float32(1)},
        {"source": "model-v4.npz", "W.parts.0.axes": np.array(7)},
        {"source": "model-v4.npz", "W.parts.0.axes": np.array(2)},
        {"source": "model-v4.npz", "W.parts.1.groups": np.zeros(3, int)},
    ],
)
def test_wrong_contents(tmp_path, change):
    with pytest.raises(ValueError, match=r"file\.npz is damaged"):
        blorc.load(rewritten(tmp_path / "file.npz", **change))


def test_no_cut_or_flipped_byte_goes_unnoticed(tmp_path):
    whole, path = (FIXTURES / "model-v1.npz").read_bytes(), tmp_path / "file.npz"
    expected = blorc.load(FIXTURES / "model-v1.npz")
    for position in range(len(whole)):
        for content in (
            whole[:position],
            whole[:position] + bytes([whole[position] ^ 0x11]) + whole[position + 1 :],
        ):
            path.write_bytes(content)
            try:
                loaded = blorc.load(path)
            except ValueError as error:
                assert "file.npz" in str(error)
            else:  # The byte was one that zip ignores, such as a date.
                chex.assert_trees_all_equal(loaded, expected)
