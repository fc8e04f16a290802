"""Learning under bounds, groups and other data terms."""

import jax
import numpy as np
import optax
import pytest
from references import rms, steps

import jax_blorc as blorc
from jax_blorc.datafits import Huber, Poisson

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)


@pytest.fixture
def counts(rng):
    clean = 30 * steps(rng, 120, 24)[0]
    return clean, rng.poisson(clean + 1).astype(float)


def test_filters_are_learned_for_counts_and_the_run_resumes(counts, tmp_path):
    (clean, y), start = counts, blorc.Convolution(np.array([[0.0, -0.03, 0.03]]))
    problem = {"datafit": Poisson(1.0), "bounds": (0, None)}

    def run(**more):
        pairs, validation = (clean[20:], y[20:]), (clean[:20], y[:20])
        return blorc.fit(start, *pairs, key=KEY, epochs=30, batch_size=20, validation=validation, **problem | more)

    result = run(
        callback=lambda so_far: len(so_far.history.loss) == 28 and blorc.save_checkpoint(tmp_path / "a", so_far)
    )
    before, after = (rms(blorc.denoise(W, y[:20], **problem), clean[:20]) for W in (start, result.W))
    assert after < 0.8 * before and result.history.validation_psnr[-1] > result.history.validation_psnr[0] + 1
    assert np.array_equal(run(resume=blorc.load_checkpoint(tmp_path / "a")).W.filters, result.W.filters)
    for other in (Poisson(2.0), Huber(1.0)):
        with pytest.raises(ValueError, match="Cannot resume"):
            run(resume=blorc.load_checkpoint(tmp_path / "a"), datafit=other)


def test_each_pair_keeps_its_own_sample_weights(rng):
    """Spoilt samples have the weight zero. If those were shuffled apart from their pairs, the loss would be huge."""
    (clean, y), kept = steps(rng, 12, 16), rng.random((12, 16)) < 0.8
    W = blorc.Stacked(0.1 * np.diff(np.eye(16), axis=0), blorc.Grouped(0.01 * np.eye(16), np.arange(16) // 2))
    datafit = blorc.datafits.Quadratic(weights=kept)
    result = blorc.fit(W, clean, np.where(kept, y, 1e3), key=KEY, epochs=20, batch_size=5, datafit=datafit)
    assert result.history.loss[-1] < result.history.loss[0] < 1
    assert np.array_equal(result.W.penalties[1].groups, np.arange(16) // 2)


def test_a_reweighted_group_penalty_learns_from_counts(counts):
    W = blorc.Grouped(blorc.Convolution(np.array([[0.0, -0.1, 0.1], [0.02, -0.04, 0.02]])))
    optimizer, (clean, y) = optax.adam(optax.linear_schedule(0.01, 0, 40)), counts  # Or the loss jumps about.
    state = blorc.train_init(blorc.Reweighted.create(W, 4.0, key=KEY, passes=1, hidden=4), optimizer)
    step = jax.jit(lambda state: blorc.train_step(state, clean[:20], y[:20], optimizer=optimizer, datafit=Poisson(1.0)))
    losses = []
    for _ in range(40):
        state, info = step(state)
        losses.append(info.loss)
    assert losses[-1] < 0.85 * losses[0] and not info.skipped


def test_a_reweighted_stack_of_banks_starts_as_the_stack_and_serves_a_saved_model(rng, tmp_path):
    bends = blorc.Grouped(blorc.Convolution(np.array([[0.02, -0.04, 0.02, 0.0], [0.01, -0.03, 0.03, -0.01]])))
    W, (clean, y) = blorc.Stacked(blorc.transforms.total_variation(1, 0.02), bends), steps(rng, 20, 24)
    start = blorc.Reweighted.create(W, 0.1, key=KEY, passes=1, hidden=4)
    np.testing.assert_allclose(start.passes(y)[-1][1].x, blorc.denoise(W, y), atol=1e-6)
    result = blorc.fit(start, clean, y, key=KEY, epochs=20)
    assert result.history.loss[-1] < 0.8 * result.history.loss[0]
    blorc.save(tmp_path / "model", blorc.Model(result.W, 0.1))
    for model in (blorc.load(tmp_path / "model"), blorc.Model(W, 0.1)):
        for sigma in (0.1, np.linspace(0.09, 0.11, 24)):
            assert rms(model(y, sigma), clean) < 0.9 * rms(y, clean)
