import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from references import TIGHT, assert_gradient_matches, cvxpy_minimiser, relative_error, steps, with_condition

import jax_blorc as blorc
from jax_blorc import closed_form
from jax_blorc.transforms import difference_filters

N = 12
FORWARD = dataclasses.replace(TIGHT, differentiation="forward")
QUIET = blorc.Options(warn=False)


@pytest.fixture
def problem(rng):
    clean, noisy = steps(rng, 3, N)
    return 0.1 * np.diff(np.eye(N), axis=0) + 0.01 * rng.normal(size=(N - 1, N)), noisy, clean


def loss(W, y, clean, options=QUIET):
    return jnp.sum((blorc.denoise(W, y, options=options) - clean) ** 2) / 2


loss_gradient = jax.jit(jax.grad(loss))


@jax.jit
def weighted_loss(arguments):
    W, y, weights, smoothing = arguments
    x = blorc.denoise(W, y, weights=weights, options=blorc.Options(tol=1e-12, smoothing=smoothing))
    return jnp.sum(jnp.sin(3 * x))


@pytest.mark.parametrize("smoothing", [0.0, 0.2])
@pytest.mark.parametrize("varied", range(3), ids=["W", "y", "weights"])
def test_matches_finite_differences(rng, problem, varied, smoothing):
    point = (*problem[:2], rng.uniform(0.5, 2, (3, N - 1)), np.float64(smoothing))
    direction = tuple(rng.normal(size=np.shape(part)) * (i == varied) for i, part in enumerate(point))
    assert_gradient_matches(weighted_loss, point, direction, step=1e-7)


@pytest.mark.parametrize("condition", [10, 1e3, 1e6])
def test_matches_the_papers_closed_form_on_cvxpys_signs(rng, condition):
    W, (clean, y) = 0.7 * with_condition(rng, N - 1, N, condition), steps(rng, 3, N)
    expected = 0
    for signal, target, x in zip(y, clean, blorc.denoise(W, y), strict=True):
        sign = closed_form.sign_pattern(W, cvxpy_minimiser(W, signal), gamma=1e-9)
        exact = closed_form.minimiser(W, signal, sign)
        assert relative_error(x, exact) < 1e-6
        expected += closed_form.gradient(W, signal, sign, exact - target)
    assert relative_error(loss_gradient(W, y, clean), expected) < 1e-6


def test_forward_mode_is_theorem_2_and_agrees_with_reverse(rng, problem):
    W, (y, *_), _ = problem
    dW = rng.normal(size=W.shape)
    forward = jax.jacfwd(lambda W: blorc.denoise(W, y, options=FORWARD))(W)
    np.testing.assert_allclose(forward, jax.jacrev(lambda W: blorc.denoise(W, y, options=TIGHT))(W), atol=1e-8)
    theorem = closed_form.differential(W, y, blorc.solve(W, y).sign, dW)
    np.testing.assert_allclose(np.tensordot(forward, dW), theorem, atol=1e-7)
    np.testing.assert_allclose(jax.grad(loss)(*problem, FORWARD), loss_gradient(*problem), atol=1e-6)


def test_dependent_rows_are_right_along_row_scalings_and_y(rng):
    W = 0.1 * np.asarray(blorc.transforms.finite_difference((3, 4)))
    point = np.ones(len(W)), steps(rng, 3, N)[1]
    scaled = jax.jit(lambda p: jnp.sum(jnp.sin(3 * blorc.denoise(p[0][:, None] * W, p[1], options=TIGHT))))
    assert_gradient_matches(scaled, point, tuple(rng.normal(size=part.shape) for part in point))


def test_scalar_example_and_its_kinks():
    """x*(w) = max(y − |w|, 0), which is smooth except at w = −y, 0 and y."""
    y, tiny = 1.5, 1e-4
    w = jnp.array([-3, -y - tiny, -y + tiny, -tiny, tiny, 0.7, y - tiny, y + tiny, 3, -y, 0, y])
    x, slope = jax.vmap(jax.value_and_grad(lambda w: blorc.denoise(w.reshape(1, 1), jnp.array([y]))[0]))(w)
    np.testing.assert_allclose(x, np.maximum(y - np.abs(w), 0), atol=1e-7)
    np.testing.assert_allclose(slope[:9], [0, 0, 1, 1, -1, -1, -1, 0, 0], atol=1e-6)
    assert (np.abs(slope[9:]) <= 1 + 1e-6).all()


def test_composes_with_vmap_scan_and_checkpoint(problem):
    W, y, clean = problem
    expected = loss_gradient(W, y, clean)
    each = jax.jit(jax.vmap(jax.grad(loss), (None, 0, 0)))(W, y, clean)
    np.testing.assert_allclose(each.sum(0), expected, atol=1e-6)

    def scanned(W):
        body = jax.checkpoint(lambda total, pair: (total + loss(W, *pair, blorc.Options()), None))
        return jax.lax.scan(body, 0.0, (y, clean))[0]

    np.testing.assert_allclose(jax.jit(jax.grad(scanned))(W), expected, atol=1e-6)
    over_matrices = jax.jit(jax.vmap(jax.grad(loss), (0, None, None)))(np.stack([W, 2 * W]), y, clean)
    np.testing.assert_allclose(over_matrices, [expected, loss_gradient(2 * W, y, clean)], atol=1e-6)


def test_no_array_grows_as_batch_by_k_by_n():
    W, y = jnp.ones((37, 29)), jnp.ones((501, 29))
    for function in (loss, lambda W, y, clean: jax.vmap(loss, (None, 0, 0))(W, y, clean).sum()):
        program = jax.jit(jax.grad(function)).lower(W, y, y).as_text()
        assert "501x37xf64" in program
        assert "501x37x29" not in program and "501x29x37" not in program and "501x29x29" not in program


def test_a_closed_over_y_is_not_folded_into_constants(problem):
    """XLA's folding takes a minute for a large y. Folded, the test for NaN would be gone from the program."""
    W, y, _ = problem
    program = jax.jit(lambda: blorc.solve(W, y).status).lower().compile().as_text()
    assert f"pred[{len(y)},{y.shape[1]}]{{1,0}} is-finite" in program


def test_new_tolerance_does_not_trace_again(problem):
    function = jax.jit(chex.assert_max_traces(lambda options: blorc.solve(*problem[:2], options=options).converged, 1))
    loose, tight = (function(blorc.Options(tol=tol, max_iter=20)) for tol in (1e-1, 1e-9))
    assert loose.all() and not tight.any()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_reverse_mode_name_the_remedy(problem, wrap, outer):
    W, y, _ = problem
    linear = wrap(lambda W: blorc.denoise(W, y, options=QUIET).sum())
    with pytest.raises(NotImplementedError, match='differentiation="forward"'):
        jax.eval_shape(outer(jax.grad(linear)), W)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_forward_mode_by_default_names_the_remedy(problem, wrap):
    W, y, _ = problem
    with pytest.raises(TypeError, match='differentiation="forward"'):
        wrap(lambda y: jax.jvp(lambda y: blorc.denoise(W, y), (y,), (y,)))(y)
    with pytest.raises(TypeError, match='differentiation="forward"'):
        wrap(jax.jacfwd(lambda W: blorc.denoise(W, y)))(W)


@pytest.mark.slow
def test_hessian_matches_finite_differences_of_the_gradient(rng, problem):
    W, y, clean = problem
    function, direction = functools.partial(loss, y=y, clean=clean, options=FORWARD), rng.normal(size=W.shape)
    ahead, behind = (loss_gradient(W + step * direction, y, clean, TIGHT) for step in (1e-6, -1e-6))
    hessian = jax.jit(jax.hessian(function))(W)
    assert relative_error(np.tensordot(hessian, direction), (ahead - behind) / 2e-6) < 1e-5
    np.testing.assert_allclose(hessian, hessian.transpose(2, 3, 0, 1), atol=1e-6)


@pytest.mark.parametrize("varied", ["y", "weights"])
@pytest.mark.slow
def test_hessian_in_one_argument_is_that_of_a_linear_map(problem, varied):
    """While the signs hold, x is linear in y and in the weights, so ½‖x‖² has the Hessian JᵀJ."""
    W, (y, *_), _ = problem
    fixed = {"y": y, "weights": np.ones(N - 1)}

    def x(value):
        return blorc.denoise(W, **fixed | {varied: value}, options=FORWARD)

    jacobian = (
        np.array([x(fixed[varied] + 1e-6 * step) - x(fixed[varied]) for step in np.eye(len(fixed[varied]))]) / 1e-6
    )
    hessian = jax.jit(jax.hessian(lambda value: jnp.sum(x(value) ** 2) / 2))(fixed[varied])
    np.testing.assert_allclose(hessian, jacobian @ jacobian.T, atol=1e-5)


@pytest.mark.parametrize("kind", ["dense through a blur", "smoothed filters", "total variation in 2D"])
@pytest.mark.slow
def test_gradient_of_a_gradient_in_every_argument(rng, problem, kind):
    W, y, _ = problem
    solvers = {
        "dense through a blur": (W, lambda W, y, kernel: blorc.reconstruct(W, y, blorc.Blur(kernel), options=FORWARD)),
        "smoothed filters": (
            0.1 * rng.normal(size=(2, 3)),
            lambda filters, y, extra: blorc.denoise(
                blorc.Convolution(filters),
                y,
                weights=extra[0],
                options=dataclasses.replace(FORWARD, smoothing=extra[1]),
            ),
        ),
        "total variation in 2D": (
            np.float64(0.05),
            lambda scale, y, _: blorc.denoise(difference_filters(2, scale), y.reshape(3, 3, 4), options=FORWARD),
        ),
    }
    start, solver = solvers[kind]
    point = start, y, np.array([0.3, 0.8, 0.1])
    first, second = (tuple(rng.normal(size=part.shape) for part in point) for _ in range(2))
    slope = jax.jit(lambda at: optax.tree.vdot(jax.grad(lambda p: jnp.sum(jnp.sin(3 * solver(*p))))(at), first))
    assert_gradient_matches(slope, point, second, step=1e-7, rtol=1e-4)
