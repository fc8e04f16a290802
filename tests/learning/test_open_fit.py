"""`fit` with a loss of one's own, an iterable of batches, and early stopping."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from references import steps

import jax_blorc as blorc

KEY, START = jax.random.key(0), 0.05 * np.diff(np.eye(6), axis=0)


def absolute(x, clean):
    return jnp.abs(x - clean)


@pytest.mark.slow
def test_a_step_follows_the_given_loss_and_leaves_out_the_padding(rng):
    """The norm has no gradient at the zeros that pad the second batch."""
    clean, noisy = steps(rng, 8, 6)
    batches, W, losses = [(clean[:5], noisy[:5]), (clean[5:], noisy[5:])], START, []
    arguments = {"optimizer": optax.sgd(0.01), "options": blorc.Options(), "key": KEY, "epochs": 1}
    result = blorc.fit(W, batches, loss=lambda x, clean: jnp.linalg.norm(x - clean), **arguments)
    mean_norm = jax.jit(jax.value_and_grad(lambda W, c, y: jnp.linalg.norm(blorc.denoise(W, y) - c, axis=1).mean()))
    for batch in batches:
        loss, gradient = mean_norm(W, *batch)
        W, losses = W - 0.01 * gradient, [*losses, loss]
    np.testing.assert_allclose(result.W, W, atol=1e-9)
    np.testing.assert_allclose(result.history.loss, np.average(losses, weights=[5, 3]))


@pytest.mark.slow
def test_fresh_batches_with_their_own_masks_on_a_mesh(rng):
    def drawn(count, random):
        for _ in range(count):
            yield *steps(random, 10, 6), blorc.Mask(random.random((10, 6)) < 0.9)

    def run(**more):
        with pytest.warns(RuntimeWarning, match="ran out after 25 batches"):
            return blorc.fit(START, drawn(25, np.random.default_rng(1)), key=KEY, steps_per_epoch=10, epochs=4, **more)

    alone, shared = run(), run(mesh=jax.make_mesh((4,), ("batch",)))
    assert len(alone.history.loss) == 3 and np.abs(alone.W - START).max() > 1e-3
    np.testing.assert_allclose(shared.W, alone.W, atol=1e-3)


@pytest.mark.slow
def test_an_iterable_resumes_with_the_batches_that_it_yields(rng, tmp_path):
    batches = [steps(rng, 5, 6) for _ in range(6)]

    def save(so_far):
        return len(so_far.history.loss) == 1 and blorc.save_checkpoint(tmp_path / "a", so_far)

    whole = blorc.fit(START, iter(batches), key=KEY, epochs=3, steps_per_epoch=2, callback=save)
    saved = blorc.load_checkpoint(tmp_path / "a")
    assert np.array_equal(blorc.fit(START, batches[2:], key=KEY, epochs=3, steps_per_epoch=2, resume=saved).W, whole.W)


@pytest.mark.partly_slow
@pytest.mark.parametrize("loss", [absolute, None])
def test_early_stopping_returns_the_best_and_resumes(rng, tmp_path, loss):
    pairs, (clean, noisy), seen = steps(rng, 2, 6), steps(rng, 200, 6), []

    def run(**more):
        settings = {"validation": (clean, noisy), "patience": 3, "optimizer": optax.adam(0.01), "loss": loss}
        return blorc.fit(START, *pairs, key=KEY, epochs=100, **settings | more)

    result = run(callback=seen.append)
    results = [blorc.denoise(so_far.state["training"][0], noisy) for so_far in seen]
    best = np.argmin([np.abs(x - clean).mean() for x in results] if loss else -result.history.validation_psnr)
    assert len(seen) == best + 4 < 100 and np.array_equal(result.W, seen[best].state["training"][0])
    blorc.save_checkpoint(tmp_path / "a", seen[best + 1])
    resumed = run(resume=blorc.load_checkpoint(tmp_path / "a"))
    assert np.array_equal(resumed.W, result.W) and np.array_equal(resumed.history.loss, result.history.loss)
    with pytest.raises(ValueError, match="in its loss"):
        run(resume=seen[0], loss=optax.l2_loss if loss else absolute)


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        ([np.ones((3, 6))], {}, "noisy is missing"),
        ([[]], {}, "yields no batch"),
        ([[np.ones((3, 6))]], {}, "no such batch"),
        ([[(np.ones((3, 6)), np.full((3, 6), np.nan))]], {}, "NaN"),
        ([np.ones((3, 6))] * 2, {"patience": 2}, "validation"),
        ([np.ones((3, 6))] * 2, {"steps_per_epoch": 2}, "iterable"),
        ([np.ones((3, 6))] * 2, {"loss": "l1"}, "function"),
    ],
)
def test_bad_arguments(data, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        blorc.fit(START, *data, key=KEY, **arguments)
