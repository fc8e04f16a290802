"""`Options.training`, against exact solves, CVXPY and finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from references import convolution_matrix, cvxpy_minimiser, matrix_of, random_like, relative_error
from skimage import data

import jax_blorc as blorc

TRAINING = blorc.Options.training()
PROFILE = np.exp(-(np.arange(-2.0, 3) ** 2) / 2)
BLUR = blorc.Blur(np.outer(PROFILE, PROFILE) / PROFILE.sum() ** 2)
CLEAN = data.camera()[120:168, 230:254].reshape(2, 24, 24) / 255


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnL1(blorc.Penalty):
    def value(self, z):
        return jnp.sum(jnp.abs(z))

    def prox(self, z, step):
        return z - jnp.clip(z, -step, step)


def filters(strength):
    return blorc.transforms.dct_filters((3, 3), strength)


def measured(rng, A, sigma=0.01):
    return np.float32(rng.normal(A.apply(CLEAN), sigma))


@pytest.mark.core
def test_a_loop_learns_through_a_blur_with_bounds(rng):
    y, W, optimizer = measured(rng, BLUR), jax.tree.map(np.float32, filters(0.03)), optax.adam(2e-4)

    @jax.jit
    @jax.value_and_grad
    def loss(W):
        return jnp.mean((blorc.reconstruct(W, y, BLUR, bounds=(0, 1), options=TRAINING) - CLEAN) ** 2)

    state, (first, _) = optimizer.init(W), loss(W)
    for _ in range(20):
        updates, state = optimizer.update(loss(W)[1], state)
        W = optax.apply_updates(W, updates)
    assert loss(W)[0] < 0.8 * first


@pytest.mark.slow
def test_with_more_accuracy_it_nears_the_exact_minimiser(rng):
    W, y = filters(0.01), rng.normal(BLUR.apply(CLEAN[0, :12, :12]), 0.01)
    A = matrix_of(BLUR.apply, y.shape)
    exact = cvxpy_minimiser(convolution_matrix(W.filters, y.shape), y.ravel(), A).reshape(y.shape)
    errors = [
        np.abs(blorc.reconstruct(W, y, BLUR, options=blorc.Options.training(own)) - exact).max() for own in (1, 16)
    ]
    assert errors[0] < 0.05 and errors[1] < errors[0] / 10


@pytest.mark.slow
def test_the_gradient_is_that_of_the_smoothed_minimiser(rng):
    W, y = filters(0.1), rng.normal(CLEAN, 0.1)

    def loss(W, options):
        return jnp.sum((blorc.denoise(W, y, options=options) - CLEAN) ** 2)

    change, converged = random_like(rng, W), blorc.Options(smoothing=0.1, tol=1e-11)
    ahead, behind = (loss(optax.tree.add_scale(W, step, change), converged) for step in (1e-8, -1e-8))
    gradient = jax.grad(loss)(W, blorc.Options.training(20, smoothing=0.1, tol=1e-9))
    assert float(optax.tree.vdot(gradient, change)) == pytest.approx(float(ahead - behind) / 2e-8, rel=1e-3)


@pytest.mark.partly_slow
@pytest.mark.parametrize("kind", ["bounds", "groups", "Poisson", "own penalty", "mask", "coils", "portable"])
def test_the_result_has_no_units_and_is_near_the_exact_one(rng, kind):
    A = {
        "mask": blorc.Mask(rng.random(CLEAN.shape) < 0.6),
        "coils": blorc.Coils(np.ones((1, 24, 24)) * 1j, rng.random(24) < 2),
    }.get(kind, BLUR)
    y = (
        np.complex64(A.apply(CLEAN) + 0.01 * rng.normal(size=(2, 1, 24, 24)))
        if kind == "coils"
        else np.abs(measured(rng, A))
    )
    wrap = {"groups": blorc.Grouped, "own penalty": lambda W: blorc.Term(W, OwnL1())}.get(kind, lambda W: W)
    options = dataclasses.replace(TRAINING, method="portable" if kind == "portable" else "auto")

    def solved(unit, options=options):
        others = {"bounds": {"bounds": (0.1 * unit, 0.8 * unit)}, "Poisson": {"datafit": blorc.datafits.Poisson()}}
        W = wrap(filters(0.01 if kind == "Poisson" else 0.005 * unit))
        return blorc.reconstruct(W, unit * y, A, options=options, **others.get(kind, {})) / unit

    x = solved(1.0)
    assert x.dtype == y.dtype
    for unit in (2.0**-30, 65535.0):
        np.testing.assert_allclose(solved(unit), x, atol=2e-4)
    exact = solved(1.0, blorc.Options(tol=1e-4, max_iter=1000, method="admm", warn=False))
    assert np.linalg.norm(x - exact) < 0.35 * np.linalg.norm(exact - CLEAN)


def test_the_units_of_A_and_the_other_signals_change_nothing(rng):
    y = measured(rng, BLUR) * np.float32([1, 100])[:, None, None]
    x = blorc.reconstruct(filters(0.005), y, BLUR, options=TRAINING)
    spoilt = np.stack([1000 * y[0], np.full_like(y[0], np.nan)])
    other = blorc.reconstruct(filters(0.005e6), spoilt, blorc.Blur(1000 * BLUR.kernel), options=TRAINING)
    np.testing.assert_allclose(other[0], x[0], atol=2e-4)
    assert np.isnan(other[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["dense", "filter"])
def test_a_strong_trend_is_not_smoothed_away(rng, spelling):
    clean = 4 * np.abs(np.linspace(0, 1, 120) - rng.random((8, 1)))
    y, second = rng.normal(clean), np.diff(np.eye(120), 2, axis=0)

    def loss(log_strength, options):
        W = second if spelling == "dense" else blorc.Convolution(np.array([[1.0, -2, 1]]))
        W = jax.tree.map(lambda own: jnp.exp(log_strength) * own, W)
        return jnp.log(jnp.mean((blorc.denoise(W, y, options=options) - clean) ** 2))

    for strength in (5.0, 200.0):
        ours, exact = (jax.value_and_grad(loss)(np.log(strength), own) for own in (TRAINING, blorc.Options()))
        assert float(ours[0]) == pytest.approx(float(exact[0]), abs=0.15) and ours[1] * exact[1] > 0


def test_a_failed_exact_derivative_names_it():
    def loss(W):
        return blorc.solve(W, np.arange(12.0) ** 2 % 7, options=blorc.Options(max_iter=2)).x[3]

    with pytest.warns(blorc.ConvergenceWarning, match=r"Options\.training\(\)"):
        jax.block_until_ready(jax.grad(loss)(blorc.transforms.dct_filters(3, 3.0)))


@pytest.mark.parametrize("accuracy", [0, -1.0, np.inf, "high", True])
def test_a_bad_accuracy_is_refused(accuracy):
    with pytest.raises(ValueError, match="accuracy must be"):
        blorc.Options.training(accuracy)


# The carry.


def carried_step(y, target, **others):
    @jax.jit
    def step(W, carry):
        def loss(W, carry, probe):
            options = dataclasses.replace(others.get("options", blorc.Options()), probe=probe)
            found = blorc.solve(W, y, warm_start=carry, **others | {"options": options})
            return jnp.sum(jnp.abs(found.x - target) ** 2), found

        return jax.grad(loss, (0, 1, 2), has_aux=True)(W, carry, 0.0)

    return step


def test_a_carry_shortens_both_solves_and_a_foreign_one_does_not(rng):
    W, y, others = filters(0.01), measured(rng, BLUR), {"A": BLUR, "bounds": (0.1, 0.8), "options": TRAINING}
    step = carried_step(y, CLEAN, **others)
    (cold_gradient, carry, _), cold = step(W, blorc.carry_for(W, y, **others))
    (gradient, _, _), warm = step(W, carry)
    assert (3 * warm.iterations <= cold.iterations).all()
    assert relative_error(gradient.filters, cold_gradient.filters) < 0.3
    (_, _, _), swapped = step(W, jax.tree.map(lambda own: own[::-1], carry))
    assert (swapped.iterations > 2 * warm.iterations).all()
    assert np.linalg.norm(swapped.x - CLEAN) < 1.1 * np.linalg.norm(cold.x - CLEAN)


@pytest.mark.slow
def test_the_derivatives_solve_goes_on_from_the_carry(rng):
    W, y, budget = filters(0.1), rng.normal(CLEAN, 0.1), blorc.Options(max_iter=5, smoothing=0.1, warn=False)
    step, carry = carried_step(y, CLEAN, options=budget), blorc.carry_for(W, y, options=budget)
    (exact, _, _), _ = carried_step(y, CLEAN, options=blorc.Options(smoothing=0.1))(W, None)
    for _ in range(60):
        (gradient, carry, _), _ = step(W, carry)
    (afresh, _, _), _ = step(W, carry._replace(backward=0 * carry.backward))
    assert relative_error(gradient.filters, exact.filters) < 1e-3 < relative_error(afresh.filters, exact.filters) / 10


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["matrix", "portable", "complex", "channels", "table", "quantile", "ties", "padded"])
def test_a_carry_leaves_the_exact_gradient_as_it_is(rng, kind):
    W, y, others = 0.3 * rng.normal(size=(10, 12)), rng.normal(size=(3, 12)), {}
    if kind == "portable":
        W, y, others = np.float32(W), np.float32(y), {"options": blorc.Options(method="portable")}
    elif kind == "complex":
        y = y + 1j * y[::-1]
    elif kind == "channels":
        y, others = y.T, {"channel_axis": 1}
    elif kind == "table":
        y, others = (
            rng.normal(size=(3, 20)),
            {"A": rng.normal(size=(20, 12)) * np.geomspace(1, 100, 12), "bounds": (0, None)},
        )
    elif kind == "quantile":
        others = {"datafit": blorc.datafits.Quantile(0.3)}
    elif kind == "ties":
        W = blorc.transforms.trend(np.sort(rng.integers(0, 8, 12)), 1, 0.3)
    elif kind == "padded":
        W, y = blorc.transforms.total_variation(2, 0.3), rng.normal(size=(1, 5, 67))
    target = rng.normal(size=(3, 12) if kind == "table" else y.shape)

    def loss(strength, carry):
        x = blorc.solve(W, y, weights=strength, warm_start=carry, **others).x
        return jnp.sum(jnp.abs(x - target) ** 2)

    step = jax.jit(jax.grad(loss, (0, 1)))
    _, carry = step(1.0, blorc.carry_for(W, y, **others))
    assert carry.forward.any() and carry.backward.any()
    assert float(step(1.01, carry)[0]) == pytest.approx(float(jax.grad(loss)(1.01, None)), rel=1e-4, abs=1e-7)


def test_a_carry_for_another_problem_is_refused(rng):
    W, y = filters(0.01), measured(rng, BLUR)
    with pytest.raises(ValueError, match="made for another problem"):
        blorc.solve(W, y, bounds=(0, 1), warm_start=blorc.carry_for(W, y))
    with pytest.raises(ValueError, match=r"for a batch of shape \(1,\)"):
        blorc.solve(W, y, warm_start=blorc.carry_for(W, y[:1]))


@pytest.mark.slow
def test_it_works_under_vmap_and_on_a_mesh(rng):
    W, y, others = filters(0.01), np.tile(measured(rng, BLUR), (2, 1, 1)), {"A": BLUR, "options": TRAINING}

    def loss(W, carry, y):
        return jnp.sum(blorc.solve(W, y, warm_start=carry, **others).x ** 2)

    cold = blorc.carry_for(W, y, **others)
    expected = jax.grad(loss, (0, 1))(W, cold, y)
    mapped = jax.grad(lambda W, carry: jax.vmap(loss, (None, 0, 0))(W, carry, y).sum(), (0, 1))(W, cold)
    with jax.set_mesh(jax.make_mesh((4,), ("batch",))):
        sharded = jax.jit(jax.grad(loss, (0, 1)))(W, *jax.device_put((cold, y), jax.P("batch")))
    for found in (mapped, sharded):
        for own, reference in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            assert relative_error(own, np.asarray(reference)) < 1e-2


def test_progress_takes_a_dense_W_from_much_smoothing_to_nearly_none(rng):
    W, y = 0.3 * np.diff(np.eye(16), axis=0) + 0.01 * rng.normal(size=(15, 16)), rng.normal(size=16).cumsum() / 3
    exact = cvxpy_minimiser(W, y)
    denoised = jax.jit(lambda progress: blorc.denoise(W, y, options=blorc.Options.training(1, progress, tol=1e-6)))
    first, middle, last = (relative_error(denoised(progress), exact) for progress in (0.0, 0.5, 1.0))
    assert first > 3 * middle > 9 * last and last < 2e-3
    np.testing.assert_allclose(jax.vmap(denoised)(jnp.array([0.0, 1.0]))[1], denoised(1.0), atol=1e-4)


@pytest.mark.parametrize(
    "A", [blorc.Mask(np.random.default_rng(0).random((24, 24)) < 0.5), blorc.Blur(BLUR.kernel, "valid")]
)
@pytest.mark.parametrize("options", [TRAINING, blorc.Options(settle=0.03)])
def test_a_rough_solve_with_bounds_follows_an_offset(rng, A, options):
    W, y, ones = jax.tree.map(np.float32, filters(0.005)), measured(rng, A), np.float32(A.apply(np.ones_like(CLEAN)))
    near, far = (blorc.reconstruct(W, y + c * ones, A, bounds=(-1, None), options=options) - c for c in (0, 100))
    assert relative_error(far, CLEAN) < 1.1 * relative_error(near, CLEAN) < 0.2


def test_progress_is_a_fraction_and_may_be_an_array_from_outside_jit():
    with pytest.raises(ValueError, match="step / steps"):
        blorc.Options.training(progress=50)
    half = jnp.float32(0.5)
    assert jax.jit(lambda: blorc.Options.training(progress=half).progress)() == 0.5
