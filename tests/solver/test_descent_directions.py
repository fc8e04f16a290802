"""A step against the gradient lowers the loss by what the gradient predicts, or the gradient is flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from references import assert_gradient_matches, steps
from skimage import data

import jax_blorc as blorc

DCT = np.asarray(blorc.transforms.dct_filters((3, 3), 0.1).filters)
GRID = 0.07 * np.asarray(blorc.transforms.finite_difference((8, 8)))
EDGES = BCOO.fromdense(GRID)


def crops(rng, count, side):
    image = data.camera() / 255
    clean = np.stack([image[i : i + side, j : j + side] for i, j in rng.integers(0, 480, (count, 2))])
    return clean, rng.normal(clean, 0.1)


def with_vmap(W, y):
    return jax.vmap(lambda one: blorc.denoise(W, one))(y)


def flat(W, y, **extras):
    return blorc.denoise(W, y.reshape(len(y), -1), **extras).reshape(y.shape)


FORWARD = blorc.Options(differentiation="forward")
# The entries, the number and the side of the crops, and how they are denoised.
CASES = {
    "dense": (GRID, 32, 8, flat),
    "filters": (DCT, 4, 16, lambda own, y: blorc.denoise(blorc.Convolution(own), y)),
    "zero mean": (DCT + 0.01, 4, 16, lambda own, y: blorc.denoise(blorc.Convolution(own, zero_mean=True), y)),
    "vmap": (DCT, 4, 16, lambda own, y: with_vmap(blorc.Convolution(own), y)),
    "sparse": (EDGES.data, 32, 8, lambda own, y: flat(BCOO((own, EDGES.indices), shape=EDGES.shape), y)),
    "forward mode": (GRID, 32, 8, lambda own, y: flat(own, y, options=FORWARD)),
    "bounds": (GRID, 32, 8, lambda own, y: flat(own, y, bounds=(0, 1))),
}


@pytest.mark.partly_slow
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_in_dependent_rows_descends(rng, name):
    entries, count, side, denoise = CASES[name]
    clean, noisy = crops(rng, count, side)
    loss = jax.jit(jax.value_and_grad(lambda own: jnp.sum((denoise(own, noisy) - clean) ** 2)))
    before, gradient = loss(entries)
    for share, least in ((1e-3, 0.85), (2e-2, 0.4)):
        length = share * np.linalg.norm(entries) / np.linalg.norm(gradient)
        assert least < (before - loss(entries - length * gradient)[0]) / (length * np.sum(gradient**2)) < 1.15


def test_independent_free_rows_keep_their_whole_gradient(rng):
    clean, noisy = crops(rng, 2, 8)
    loss = jax.jit(lambda W: jnp.sum((flat(W, noisy) - clean) ** 2))
    assert_gradient_matches(loss, GRID / 30, np.ones_like(GRID) * rng.normal(size=(len(GRID), 1)), step=1e-9, rtol=1e-3)


def test_zero_mean_holds_wherever_the_filters_are_used(rng):
    raw, x = rng.normal(size=(2, 3)), rng.normal(size=9)
    W, centred = blorc.Convolution(raw, zero_mean=True), blorc.Convolution(raw - raw.mean(axis=1, keepdims=True))
    np.testing.assert_allclose(W.apply(x), centred.apply(x), atol=1e-12)
    np.testing.assert_allclose(W.adjoint(W.apply(x)), centred.adjoint(W.apply(x)), atol=1e-12)
    np.testing.assert_allclose(W.kernels(), centred.filters, atol=1e-12)
    assert blorc.Model(W, 1.0).ignores_offset and jax.tree.map(jnp.negative, W).zero_mean
    assert blorc.transforms.dct_filters(3).zero_mean and blorc.transforms.difference_filters(2).zero_mean


def _through(kind, mask):
    if kind == "Coils":
        return blorc.Coils(np.exp(1j * np.outer([0.1, 0.3], np.arange(20))), mask)
    return getattr(blorc, kind)(mask)


@pytest.mark.partly_slow
@pytest.mark.parametrize("kind", ["Mask", "Fourier", "Coils"])
def test_a_float_mask_scales_each_sample_and_has_a_gradient(rng, kind):
    (clean,), (noisy,) = steps(rng, 1, 20)
    mask, y = rng.uniform(0.3, 2, 20), _through(kind, np.ones(20, bool)).apply(noisy)
    W, mask[7] = blorc.transforms.difference_filters(1, 0.05), 0
    np.testing.assert_allclose(_through(kind, mask).apply(noisy), y * np.broadcast_to(mask, y.shape))

    def loss(mask):
        x = blorc.reconstruct(W, y, _through(kind, mask), weights=np.linspace(1, 2, 19)[None])
        return jnp.sum(jnp.abs(x - clean) ** 2)

    assert_gradient_matches(jax.jit(loss), mask, rng.normal(size=20), rtol=1e-3)


@pytest.mark.partly_slow
@pytest.mark.parametrize("kind", ["Mask", "Fourier", "Coils"])
def test_the_units_of_a_float_mask_do_not_matter(rng, kind):
    W, mask, x = blorc.transforms.difference_filters(1, 0.05), rng.uniform(0.3, 2, 20), steps(rng, 1, 20)[1][0]
    y, results = _through(kind, mask).apply(x), []
    for unit in (1, 1e-6, 1e6):
        results.append(blorc.reconstruct(W, unit * y, _through(kind, unit * mask), weights=unit**2))
        np.testing.assert_allclose(results[-1], results[0], atol=1e-6)


@pytest.mark.partly_slow
@pytest.mark.parametrize("method", ["auto", "portable"])
@pytest.mark.parametrize("form", ["series", "matrix", "trend", "bounds"])
def test_a_held_out_loss_has_the_right_gradient_or_a_flag(rng, form, method):
    W = {"matrix": np.diff(np.eye(60), axis=0), "trend": blorc.transforms.trend(np.arange(60), 1)}.get(
        form, blorc.transforms.total_variation(1)
    )

    @jax.jit
    def loss(weights, probe, y, kept):
        options = blorc.Options(warn=False, probe=probe, method=method)
        bounds = (-9, 9) if form == "bounds" else None
        x = blorc.solve(W, y, A=blorc.Mask(kept), weights=weights, bounds=bounds, options=options).x
        return jnp.sum(jnp.where(kept, 0, x - y) ** 2)

    flagged, gradient = {"equal": 0, "varied": 0}, jax.jit(jax.grad(loss, (0, 1)))
    for y in steps(rng, 12, 60)[1]:
        kept, strength = rng.random(60) > 0.15, 10 ** rng.uniform(-1.5, 0)
        for name, spread in (("equal", 0), ("varied", 0.01)):
            weights = strength * (1 + spread * rng.normal(size=59 - (form == "trend")))
            weights = np.append(weights, 0) if form in ("series", "bounds") else weights
            slopes, failures = gradient(weights, 0.0, y, kept)
            flagged[name] += failures > 0
            if not failures:
                ahead, behind = (loss(weights * (1 + step), 0.0, y, kept) for step in (1e-4, -1e-4))
                np.testing.assert_allclose(slopes @ weights, (ahead - behind) / 2e-4, rtol=1e-2, atol=1e-5)
    assert flagged["varied"] == 0
