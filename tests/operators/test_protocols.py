"""Operators that a user writes, with no more than the protocols demand."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import TIGHT, assert_gradient_matches, cvxpy_minimiser, relative_error, steps

import jax_blorc as blorc

N = 10
CHAIN = 0.1 * np.diff(np.eye(N), axis=0)


def pytree(cls):
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


@pytree
class Gathered(blorc.Regularizer):
    rows: jax.Array
    strengths: jax.Array
    shape = (N,)

    def apply(self, x):
        differences = x[..., self.rows + 1] - x[..., self.rows]
        return differences * jnp.broadcast_to(self.strengths, differences.shape)


@pytree
class GainAfterBinning(blorc.ForwardModel):
    gains: jax.Array
    shape = (N,)
    per_signal = ("gains",)

    def apply(self, x):
        y = jnp.concatenate([x, x[..., ::2] + x[..., 1::2]], axis=-1)
        return y * jnp.broadcast_to(self.gains, y.shape)


@pytree
class Reversal(blorc.ForwardModel):
    isometric = True

    def apply(self, x):
        return x[..., ::-1]


@pytree
class Seasonal(blorc.Regularizer):
    strength: jax.Array
    shape = (48,)
    any_precision = True

    def apply(self, x):
        return self.strength * (x[..., 12:] - x[..., :-12])


@pytest.mark.partly_slow
@pytest.mark.parametrize("extras", [{}, {"bounds": (-9, 9)}, {"A": blorc.Mask(np.ones(48, bool))}])
def test_an_operator_of_any_precision_is_widened_where_jax_has_no_float64(rng, extras):
    y, rows = rng.normal(size=48), np.eye(48)[12:] - np.eye(48)[:-12]

    def loss(strength):
        x = blorc.solve(Seasonal(strength), np.float32(y), **extras).x
        return jnp.sum(x**2), x

    with jax.enable_x64(False):
        slope, x = jax.jit(jax.grad(loss, has_aux=True))(0.3)
    ahead, exact, behind = (cvxpy_minimiser(strength * rows, y) for strength in (0.3001, 0.3, 0.2999))
    assert relative_error(x, exact) < 1e-6
    assert float(slope) == pytest.approx((ahead @ ahead - behind @ behind) / 2e-4, rel=1e-3)


@pytest.mark.slow
def test_a_regularizer_of_very_unequal_rows(rng):
    W, y = Gathered(np.arange(N - 1), np.geomspace(1e-5, 10, N - 1)), steps(rng, 2, N)[1]
    assert relative_error(blorc.denoise(W, y)[0], cvxpy_minimiser(np.asarray(W.apply(np.eye(N))).T, y[0])) < 1e-6

    @jax.jit
    def loss(strengths):
        options = dataclasses.replace(TIGHT, smoothing=0.1)
        return jnp.sum(jnp.sin(3 * blorc.denoise(Gathered(W.rows, strengths), y, options=options)))

    assert_gradient_matches(loss, np.full(N - 1, 0.1), rng.normal(size=N - 1))


@pytest.mark.slow
def test_it_can_be_learned_but_not_saved(rng, tmp_path):
    clean, noisy = steps(rng, 40, N)
    start = Gathered(np.arange(N - 1), np.full(N - 1, 0.02))
    result = blorc.fit(start, clean, noisy, key=jax.random.key(0), epochs=20, batch_size=5)
    assert result.W.rows.tolist() == list(range(N - 1)) and result.history.loss[-1] < 0.8 * result.history.loss[0]
    with pytest.raises(TypeError, match="Gathered cannot be saved"):
        blorc.save(tmp_path / "a.npz", blorc.Model(result.W, 0.1))
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_forward_model_with_an_array_for_each_signal(rng):
    gains, y = rng.uniform(0.5, 20, (3, 15)), rng.normal(size=(3, 15))
    x = blorc.reconstruct(CHAIN, y, GainAfterBinning(gains))
    matrix = GainAfterBinning(gains[2]).apply(np.eye(N)).T
    assert relative_error(x[2], cvxpy_minimiser(CHAIN, y[2], np.asarray(matrix))) < 1e-6
    loss = jax.jit(lambda gains: jnp.sum(blorc.reconstruct(CHAIN, y, GainAfterBinning(gains), options=TIGHT) ** 2))
    assert_gradient_matches(loss, gains, rng.normal(size=gains.shape))


def test_an_isometry_takes_the_shortcuts_of_denoising(rng):
    y = steps(rng, 2, N)[1]
    through, plain = blorc.solve(CHAIN, y[:, ::-1], A=Reversal()), blorc.solve(CHAIN, y)
    np.testing.assert_allclose(through.x, plain.x, atol=1e-12)
    np.testing.assert_array_equal(through.iterations, plain.iterations)


def test_a_regularizer_is_saved_through_its_own_hook(tmp_path):
    @pytree
    class Saved(Seasonal):
        def stored(self):
            return {"matrix": self.apply(np.eye(48)).T}

    blorc.save(tmp_path / "a.npz", blorc.Model(blorc.Grouped(Saved(0.5)), 0.1))
    np.testing.assert_array_equal(blorc.load(tmp_path / "a.npz").W.W, 0.5 * (np.eye(48)[12:] - np.eye(48)[:-12]))
    with pytest.raises(TypeError, match="Seasonal cannot be saved"):
        blorc.save(tmp_path / "b.npz", blorc.Model(blorc.Grouped(Seasonal(0.5)), 0.1))


def test_a_broken_contract_is_named():
    class Bare(blorc.ForwardModel):
        def apply(self, x):
            return x

    @pytree
    class Summing(Bare):
        def adjoint(self, y):
            return y.sum(axis=0)

    with pytest.raises(TypeError, match="register_dataclass"):
        blorc.solve(CHAIN, np.ones(N), A=Bare())
    with pytest.raises(ValueError, match=r"Summing\.adjoint got a batch of shape \(3, 10\)"):
        blorc.solve(CHAIN, np.ones((3, N)), A=Summing())


def test_the_adjoint_of_a_filter_bank(rng):
    W, x, u = blorc.Convolution(rng.normal(size=(2, 3, 2))), rng.normal(size=(4, 6, 5)), rng.normal(size=(4, 2, 4, 4))
    assert np.vdot(W.apply(x), u) == pytest.approx(np.vdot(x, W.adjoint(u)))
