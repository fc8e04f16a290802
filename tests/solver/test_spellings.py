"""One problem, written in several ways, has one answer and one gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_gradient_matches, relative_error, steps

import jax_blorc as blorc
from jax_blorc.datafits import Quadratic

W = 0.1 * np.diff(np.eye(16), axis=0) + 0.01 * np.random.default_rng(3).normal(size=(15, 16))
SPELLINGS = {
    "shared sample weights": lambda W: (W, {"datafit": Quadratic(weights=jnp.ones(16))}),
    "sample weights for each signal": lambda W: (W, {"datafit": Quadratic(weights=jnp.ones((3, 16)))}),
    "a stack": lambda W: (blorc.Stacked(W[:5], blorc.Stacked(W[5:9], W[9:])), {}),
    "groups of one row": lambda W: (blorc.Grouped(W, np.arange(15)[::-1]), {}),
    "bounds that never bind": lambda W: (W, {"bounds": (-10, 10)}),
}


def with_gradient(spelling, y):
    def loss(W):
        penalty, settings = spelling(W)
        solution = blorc.solve(penalty, y, **settings)
        return jnp.sum(jnp.sin(3 * solution.x)), solution

    return jax.jit(jax.grad(loss, has_aux=True))(W)


@pytest.mark.slow
def test_each_has_the_solution_of_the_plain_call(rng):
    y = steps(rng, 3, 16)[1]
    expected, plain = with_gradient(lambda W: (W, {}), y)
    for name, spelling in SPELLINGS.items():
        gradient, found = with_gradient(spelling, y)
        assert found.converged.all() and np.array_equal(found.sign, plain.sign), name
        assert max(map(relative_error, (found.x, found.dual, gradient), (plain.x, plain.dual, expected))) < 1e-6, name


@pytest.mark.parametrize("name", ["a stack", "groups of one row"])
def test_these_get_the_plain_calls_method(name):
    assert blorc.which_method(SPELLINGS[name](W)[0], np.ones(16)) == blorc.which_method(W, np.ones(16))


@pytest.mark.slow
def test_shared_sample_weights_have_a_derivative_at_zero_and_can_be_mapped(rng):
    y, weights = steps(rng, 3, 16)[1], rng.uniform(0.5, 2, 16) * (np.arange(16) != 7)

    def solved(weights, y=y):
        return blorc.denoise(np.vstack([W, 0.01 * np.eye(16)]), y, datafit=Quadratic(weights=weights))

    loss, direction = jax.jit(lambda weights: jnp.sum(jnp.sin(3 * solved(weights + 0.0)))), np.eye(16)[3]
    assert_gradient_matches(loss, weights, direction, 1e-4, 1e-4)
    for_each = jax.grad(lambda own: jnp.sum(jnp.sin(3 * solved(own))))(np.tile(weights, (3, 1)))
    assert relative_error(jax.grad(loss)(weights), for_each.sum(axis=0)) < 1e-5
    several = rng.uniform(0.5, 2, (3, 16))
    assert relative_error(jax.vmap(solved)(several, y), solved(several)) < 1e-6
