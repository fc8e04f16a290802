import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from references import TIGHT, steps

import jax_blorc as blorc

N = 12
KEY = jax.random.key(0)
START = 0.1 * np.asarray(blorc.transforms.centering(N))


class Interrupt(Exception):
    pass


def stop_after(epochs, path):
    def callback(result):
        blorc.save_checkpoint(path, result)
        if len(result.history.loss) == epochs:
            raise Interrupt

    return callback


def mean_psnr(W, clean, noisy):
    return float(blorc.signals.psnr(blorc.denoise(W, noisy), clean, axis=1).mean())


@pytest.mark.slow
def test_defaults_learn_in_any_units(rng):
    (clean, noisy), held_out = steps(rng, 4000, N), steps(rng, 300, N)
    result = blorc.fit(START, clean, noisy, key=KEY, validation=held_out)

    def decibels(W):  # Of the loss itself. The mean PSNR of such short signals rewards a stronger penalty.
        return float(blorc.signals.psnr(blorc.denoise(W, held_out[1]), held_out[0]))

    variation = max(decibels(w * np.diff(np.eye(N), axis=0)) for w in (0.08, 0.1, 0.12, 0.14))
    assert decibels(result.W) > variation - 0.1
    assert result.history.validation_psnr[-1] > result.history.validation_psnr[0] + 1
    assert not result.history.unconverged.any() and not result.history.skipped.any()
    tiny = blorc.fit(1e-9 * START, 1e-9 * clean, 1e-9 * noisy, key=KEY)
    assert abs(decibels(1e9 * tiny.W) - decibels(result.W)) < 0.05


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.parametrize("level", [2, 500])
def test_a_matrix_learns_on_data_far_from_zero(rng, level):
    clean, noisy = (own + level for own in steps(rng, 60, N))
    start = 0.02 * np.diff(np.eye(N), axis=0)
    W = blorc.fit(start, clean, noisy, key=KEY, epochs=30, batch_size=20).W
    before, after = (np.std(blorc.denoise(own, noisy) - clean) for own in (start, W))
    assert after < 0.9 * before


def test_epoch_with_a_short_batch_visits_each_pair_once(rng):
    clean, noisy = steps(rng, 23, N)
    W, rate = 0.1 * np.diff(np.eye(N), axis=0), 1e-9

    def loss(W):
        return jnp.sum((blorc.denoise(W, noisy, options=TIGHT) - clean) ** 2) / 2

    # Batches of 10, 10 and 3. The step sizes undo each batch's mean, so the steps add up to the full gradient.
    optimizer = optax.sgd(lambda step: rate * jnp.where(step < 2, 10.0, 3.0))
    result = blorc.fit(W, clean, noisy, key=KEY, epochs=1, batch_size=10, optimizer=optimizer, options=TIGHT)
    np.testing.assert_allclose(result.history.loss, [loss(W) / 23], rtol=1e-6)
    np.testing.assert_allclose((W - result.W) / rate, jax.grad(loss)(W), atol=1e-4)


def test_a_step_that_is_not_finite_is_skipped(rng):
    clean, noisy = steps(rng, 5, N)
    optimizer = optax.adam(1e-3)
    state = blorc.train_init(START, optimizer)
    step = jax.jit(lambda clean: blorc.train_step(state, clean, noisy, optimizer=optimizer))
    moved, info = step(clean)
    assert not info.skipped and not np.array_equal(moved.W, START)
    clean[0, 0] = np.nan
    kept, info = step(clean)
    assert info.skipped and kept.step == 1
    jax.tree.map(np.testing.assert_array_equal, kept[:2], state[:2])


def test_unconverged_solves_are_counted_and_warned_of_once(rng):
    with pytest.warns(blorc.ConvergenceWarning) as caught:
        result = blorc.fit(START, *steps(rng, 6, N), key=KEY, epochs=2, options=blorc.Options(max_iter=1))
    assert len(caught) == 1 and 6 < result.history.unconverged[0] <= 12


@pytest.mark.slow
def test_resume_gives_the_unbroken_result_and_refuses_another_run(rng, tmp_path):
    (clean, noisy), path = steps(rng, 23, N), tmp_path / "run.checkpoint"
    arguments = {"W": START, "clean": clean, "noisy": noisy, "key": KEY, "epochs": 4, "batch_size": 10}
    unbroken = blorc.fit(**arguments)
    with pytest.raises(Interrupt):
        blorc.fit(**arguments, callback=stop_after(2, path))
    saved = blorc.load_checkpoint(path)
    resumed = blorc.fit(**arguments, resume=saved)
    np.testing.assert_array_equal(resumed.W, unbroken.W)
    np.testing.assert_array_equal(resumed.history.loss, unbroken.history.loss)
    changes = {
        "data": {"clean": clean[::-1], "noisy": noisy[::-1]},
        "batch size": {"batch_size": 11},
        "key": {"key": jax.random.key(1)},
        "optimizer": {"optimizer": optax.adam(1e-3)},
        "solver options": {"options": TIGHT},
    }
    for reason, change in changes.items():
        with pytest.raises(ValueError, match=f"in its {reason}"):
            blorc.fit(**arguments | change, resume=saved)


@pytest.mark.slow
def test_mesh_gives_the_single_device_result_and_checkpoints_move(rng, tmp_path):
    (clean, noisy), path = steps(rng, 23, N), tmp_path / "run.checkpoint"
    arguments = {
        "key": KEY,
        "epochs": 3,
        "batch_size": 10,
        "options": blorc.Options(tol=1e-10, smoothing=0.01),
    }
    arguments["A"] = blorc.Mask(rng.random(noisy.shape) > 0.2)
    single = blorc.fit(START, clean, noisy, **arguments)
    with pytest.raises(Interrupt):
        blorc.fit(
            START,
            clean,
            noisy,
            **arguments,
            mesh=jax.make_mesh((2, 2), ("a", "b")),
            callback=stop_after(2, path),
        )
    three = jax.make_mesh((3,), ("data",), devices=jax.devices()[:3])
    moved = blorc.fit(START, clean, noisy, **arguments, mesh=three, resume=blorc.load_checkpoint(path))
    assert np.abs(single.W - START).max() > 1e-3
    np.testing.assert_allclose(moved.W, single.W, atol=1e-7)
    np.testing.assert_allclose(moved.history.loss, single.history.loss, rtol=1e-7)


@pytest.mark.slow
def test_filters_learn_through_a_blur_and_keep_zero_mean(rng):
    clean, A = steps(rng, 64, 24)[0], blorc.Blur(np.array([0.25, 0.5, 0.25]))
    start = blorc.Convolution(0.01 * rng.normal(size=(1, 4)))
    blurred = rng.normal(A.apply(clean), 0.05)
    result = blorc.fit(start, clean, blurred, A=A, key=KEY, epochs=40, batch_size=16)
    before, after = (np.mean((blorc.reconstruct(W, blurred, A) - clean) ** 2) for W in (start, result.W))
    assert after < 0.7 * before
    assert abs(result.W.filters.sum()) < 1e-9


@pytest.mark.slow
def test_dense_reweighting_beats_its_starting_point(rng):
    (clean, noisy), held_out = steps(rng, 2000, N), steps(rng, 300, N)
    variation = 0.11 * np.diff(np.eye(N), axis=0)
    start = blorc.Reweighted.create(variation, 0.1, key=KEY, hidden=24)
    np.testing.assert_allclose(start.passes(held_out[1])[-1][1].x, blorc.denoise(variation, held_out[1]), atol=1e-6)
    x = blorc.fit(start, clean, noisy, key=KEY, epochs=20).W.passes(held_out[1])[-1][1].x
    assert blorc.signals.psnr(x, held_out[0], axis=1).mean() > mean_psnr(variation, *held_out) + 0.3


@pytest.mark.parametrize("mode", ["clean", "pairs", "noisy"])
@pytest.mark.partly_slow
def test_fit_model_learns_from_series_of_unequal_length(rng, mode):
    pairs = [[5e4 + 1e3 * part[0] for part in steps(rng, 1, n)] for n in (900, 4000, 2500)]
    clean, noisy = ([pair[side] for pair in pairs[:2]] for side in (0, 1))
    data = {
        "clean": {"clean": clean, "sigma": 100},
        "pairs": {"clean": clean, "noisy": noisy},
        "noisy": {"noisy": noisy},
    }
    start = blorc.Convolution(rng.normal(size=(2, 4)))
    model = blorc.fit_model(**data[mode], key=KEY, W=start, steps=300, crop=64)
    target, source = pairs[2]
    assert np.std(blorc.restore(model, source, sigma=100) - target) < 75
    assert np.std(blorc.restore(blorc.Model(start, 100), source, sigma=100) - target) > 90


def test_recorrupted_loss_is_the_supervised_loss_plus_a_constant():
    clean = jnp.ones(400_000)
    target, source = blorc.signals.recorrupt(KEY, blorc.signals.add_noise(jax.random.key(1), clean, 0.5), 0.5)
    excess = [jnp.mean((gain * source - target) ** 2 - (gain * source - clean) ** 2) for gain in (0, 0.5, 1)]
    np.testing.assert_allclose(excess, 0.25 * 5, atol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: blorc.fit(START, np.ones((3, N)), np.ones((4, N)), key=KEY), r"\(3, 12\).*\(4, 12\)"),
        (lambda: blorc.fit(START, np.ones((3, N)), np.full((3, N), np.nan), key=KEY), "3 of the 3 noisy"),
        (lambda: blorc.fit(START, np.ones((3, N)), np.ones((3, N)), key=KEY, epochs=0), "epochs"),
        (lambda: blorc.fit_model([np.ones(99)], key=KEY), "needs sigma"),
        (lambda: blorc.fit_model([np.ones(5)], sigma=1, key=KEY), "smallest signal"),
        (lambda: blorc.fit_model([np.ones((50, 50, 3))], sigma=1, key=KEY), "colour"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_border_is_left_out_of_the_loss(rng):
    clean, noisy = steps(rng, 5, N)
    settings = {"key": KEY, "epochs": 1, "options": TIGHT}
    expected = np.sum((blorc.denoise(START, noisy, options=TIGHT) - clean)[:, 2:-2] ** 2) / (2 * 5)
    np.testing.assert_allclose(blorc.fit(START, clean, noisy, border=2, **settings).history.loss, [expected], rtol=1e-6)
    with pytest.raises(ValueError, match="border is 6"):
        blorc.fit(START, clean, noisy, border=6, **settings)


def test_finite_data_does_not_trip_debug_nans(rng):
    clean, noisy = steps(rng, 6, 8)
    with jax.debug_nans(True), jax.debug_infs(True):
        result = blorc.fit(0.1 * np.diff(np.eye(8), axis=0), clean, noisy, key=KEY, epochs=2, batch_size=4)
    assert np.isfinite(result.history.loss).all()
