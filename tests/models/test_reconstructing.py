import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from jax.sharding import NamedSharding, PartitionSpec
from references import TIGHT, assert_gradient_matches, complex_normal, cvxpy_minimiser, random_like, rms, steps
from skimage import data, transform

import jax_blorc as blorc

IMAGE = (data.camera()[110:158, 215:263] / 255).astype(np.float32)
KERNEL = (np.eye(5, 7, 1) / 5).astype(np.float32)
BLUR = blorc.Blur(KERNEL, edges="valid")
VARIATION = blorc.Model(blorc.transforms.difference_filters(1, 0.1), 0.1)


def blurred(rng, image=IMAGE):
    return rng.normal(scipy.signal.convolve(image, KERNEL, "valid"), 0.01).astype(np.float32)


@pytest.mark.parametrize("name", ["photo", "photo-convex"])
@pytest.mark.partly_slow
def test_the_default_strength_is_near_the_best_in_any_units(rng, name):
    model, y = blorc.pretrained(name), blurred(rng)
    weak, x, strong = (model(y, 0.01, A=BLUR, strength=factor) for factor in (0.25, 1.0, 4.0))
    errors = [rms(own[2:-2, 3:-3], IMAGE[2:-2, 3:-3]) for own in (weak, x, strong)]
    assert x.dtype == np.float32 and errors[1] < min(errors[0], errors[2], 0.6 * rms(y, IMAGE[2:-2, 3:-3]))
    rescaled = model(4000 * y + 800, 40.0, A=blorc.Blur(20 * KERNEL, edges="valid"), strength=1.0)
    assert rms((rescaled[2:-2, 3:-3] - 40) / 200, x[2:-2, 3:-3]) < 0.1 * errors[1]


@pytest.mark.slow
def test_it_beats_the_direct_inverse_of_coils_and_of_radon(rng):
    model, (rows, columns) = blorc.pretrained("photo"), np.indices(IMAGE.shape) / 48
    image = (IMAGE * np.exp(2j * rows)).astype(np.complex64)
    maps = np.array([rows + 0j, (1 - rows) * np.exp(3j * columns)]) / np.hypot(rows, 1 - rows)[None]
    A = blorc.Coils(maps, (rng.random(IMAGE.shape) < 0.3) | (np.hypot(rows - 0.5, columns - 0.5) < 0.1), centred=True)
    y = blorc.signals.add_noise(jax.random.key(0), A.apply(image), 0.005).astype(np.complex64)
    x = model(y, 0.005, A=A)
    assert x.dtype == np.complex64 and blorc.signals.psnr(x, image) > blorc.signals.psnr(A.adjoint(y), image) + 5

    theta = np.arange(0, 180, 9.0)
    y = rng.normal(transform.radon(IMAGE, theta, circle=False), 0.1).astype(np.float32)
    x = model(y, 0.1, A=blorc.Radon(48, theta, circle=False))
    assert rms(x, IMAGE) < 0.6 * rms(transform.iradon(y, theta, circle=False), IMAGE)


def test_a_solve_that_has_not_settled_says_so(rng):
    y, model = blurred(rng)[:12, :12], dataclasses.replace(blorc.pretrained("photo-convex"), strength=None)
    with pytest.warns(blorc.ConvergenceWarning, match="not settled"):
        model(y, 0.01, A=BLUR, options=blorc.Options(settle=0.03, max_iter=2)).block_until_ready()


@pytest.mark.slow
def test_settling_stops_near_the_minimiser_and_early(rng):
    W, y = blorc.transforms.dct_filters((3, 3), 1e-3), blurred(rng)
    loose, tight = (blorc.solve(W, y, A=BLUR, options=blorc.Options(settle=share)) for share in (0.03, 2e-3))
    assert loose.converged and tight.converged and loose.iterations < tight.iterations / 4
    assert rms(loose.x[2:-2, 3:-3], tight.x[2:-2, 3:-3]) < 0.03 * IMAGE.std()


def test_a_long_filter_penalises_a_short_series_to_its_ends(rng):
    """With free margins, one difference within eight taps is total variation."""
    A = np.linalg.qr(rng.normal(size=(20, 16)))[0] * 3  # Its gain is 3 on any detail.
    y = rng.normal(steps(rng, 1, 16)[0][0] @ A.T, 0.3)
    model = blorc.Model(blorc.Convolution(np.pad([[-0.1, 0.1]], ((0, 0), (4, 2)))), 0.1)
    expected = cvxpy_minimiser(0.3 * 3 * np.diff(np.eye(16), axis=0), y, A)
    np.testing.assert_allclose(model(y, 0.3, A=A, options=TIGHT), expected, atol=1e-6)


@pytest.mark.slow
def test_gradients_match_finite_differences(rng):
    start = blorc.Reweighted.create(VARIATION.W, 0.1, key=jax.random.key(0), passes=1, hidden=4)
    model = blorc.Model(jax.tree.map(lambda leaf: leaf + 0.02 * rng.normal(size=leaf.shape), start), 0.1)
    A = rng.normal(size=(14, 10))
    point = model, rng.normal(steps(rng, 1, 10)[0] @ A.T, 0.3), np.array(0.3), A

    def loss(point):
        model, y, sigma, A = point
        return jnp.sum(jnp.sin(3 * model(y, sigma, A=A, options=TIGHT)))

    assert_gradient_matches(jax.jit(loss), point, random_like(rng, point), step=1e-7, rtol=1e-4)


@pytest.mark.slow
def test_each_signal_has_its_own_mask_and_sigma_also_under_vmap_and_sharding(rng):
    (clean, y), seen, sigma = steps(rng, 4, 40), rng.random((4, 40)) < 0.7, np.array([[0.05], [0.1], [0.2], [0.0]])
    y = np.where(seen, y, np.nan)

    def solved(y, sigma, seen):
        return blorc.Model(VARIATION.W, 0.1)(y, sigma, A=blorc.Mask(seen))

    whole = solved(y, sigma, seen)
    assert rms(whole[1][seen[1]], clean[1][seen[1]]) < 0.1 and np.abs(whole[3] - y[3])[seen[3]].max() < 0.02
    np.testing.assert_allclose(jax.vmap(solved)(y, sigma, seen)[seen], whole[seen], atol=1e-6)
    sharded = jax.device_put((y, sigma, seen), NamedSharding(jax.make_mesh((4,), ("batch",)), PartitionSpec("batch")))
    np.testing.assert_allclose(np.asarray(solved(*sharded))[seen], whole[seen], atol=1e-6)


def test_channels_are_mixed_as_in_denoising(rng):
    y = steps(rng, 3, 500)[1].T
    model = blorc.Model(VARIATION.W, 0.1)
    through_A = model(y, 0.1, A=blorc.Mask(np.ones((500, 1), bool)), channel_axis=-1)
    np.testing.assert_allclose(through_A[40:-40], model(y, 0.1, channel_axis=-1, options=TIGHT)[40:-40], atol=1e-5)


@pytest.mark.parametrize("reweighted", [False, True])
@pytest.mark.partly_slow
def test_a_matrix_for_patches_slides_over_the_signal(rng, reweighted):
    W = 0.1 * blorc.transforms.finite_difference(4)
    model = blorc.Model(blorc.Reweighted.create(W, 0.1, key=jax.random.key(0), hidden=3) if reweighted else W, 0.1)
    clean, A = steps(rng, 4, 40)[0], blorc.Blur(np.array([0.25, 0.5, 0.25]), edges="valid")
    y = rng.normal(A.apply(clean), 0.02)
    assert rms(model(y, 0.02, A=A)[:, 1:-1], clean[:, 1:-1]) < 0.6 * rms(y, clean[:, 1:-1])


@pytest.mark.slow
def test_complex_data_is_denoised_by_parts_and_strength_acts_as_sigma(rng):
    y, model = complex_normal(rng, 2, 30).astype(np.complex64), blorc.pretrained("steps")
    x = model(y, 0.25, strength=2)
    assert x.dtype == np.complex64
    np.testing.assert_allclose(x, model(y.real, 0.5) + 1j * model(y.imag, 0.5), atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sigma": np.ones(8), "A": np.eye(8)}, "one level for each signal"),
        ({"sigma": 1, "A": np.ones((5, 8))}, r"\(8,\).*\(5,\)"),
        ({"sigma": 1, "A": blorc.Radon(8)}, r"1 axes.*\(8, 8\)"),
        ({"sigma": 1, "strength": 0}, "strength"),
    ],
)
def test_errors_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        VARIATION(np.ones(8), **arguments)
