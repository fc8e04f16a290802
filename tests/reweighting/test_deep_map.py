import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import TIGHT, assert_gradient_matches, random_like, steps
from scipy import ndimage

import jax_blorc as blorc
from jax_blorc.reweighting.deep_map import DeepMap
from jax_blorc.reweighting.links import all_others

KEY = jax.random.key(0)


def random_map(rng, axes):
    return jax.tree.map(
        lambda leaf: 0.4 * rng.normal(size=leaf.shape), DeepMap.create(KEY, 4, 3, 2, axes, (1, 3), float)
    )


def by_scipy(layers, features, axes):
    """For features of shape (channels, 4, *signal)."""

    def affine(matrix, values):
        return np.moveaxis(np.moveaxis(values, 1, -1) @ matrix[:, :-1].T + matrix[:, -1], -1, 1)

    hidden = np.maximum(affine(layers.sense, features), 0)
    hidden += affine(layers.share, (hidden.sum(axis=0) - hidden) / (len(hidden) - 1))
    for spread, combine, dilation in zip(layers.spread, layers.combine, layers.dilations, strict=True):
        kernels = np.zeros((3, 1, *(2 * dilation + 1,) * axes))
        kernels[:, 0, *(slice(None, None, dilation),) * axes] = spread.T.reshape(3, *(3,) * axes)
        filtered = [ndimage.correlate(hidden[:, i], kernel, mode="constant") for i, kernel in enumerate(kernels)]
        hidden += np.maximum(affine(combine, np.stack(filtered, axis=1)), 0)
    return np.exp(np.minimum(affine(layers.emit, hidden), 4))


@pytest.mark.parametrize("shape", [(), (9,), (5, 8), (4, 2, 5)])
def test_it_is_the_documented_network(rng, shape):
    layers, features = random_map(rng, len(shape)), rng.normal(size=(3, 4, *shape))
    found = jax.jit(DeepMap.weights, static_argnums=3)(layers, *np.split(features, 2, 1), len(shape), all_others(3))
    np.testing.assert_allclose(found, by_scipy(layers, features, len(shape)), rtol=1e-10)


def test_its_derivative_in_both_modes(rng):
    point = random_map(rng, 2), *rng.normal(size=(2, 2, 2, 6, 5))
    loss = jax.jit(lambda at: jnp.sum(jnp.sin(at[0].weights(at[1], at[2], 2, all_others(2)))))
    direction = random_like(rng, point)
    assert_gradient_matches(loss, point, direction)
    moved = [loss(jax.tree.map(lambda a, d, h=h: a + h * d, point, direction)) for h in (1e-7, -1e-7)]
    np.testing.assert_allclose(jax.jvp(loss, (point,), (direction,))[1], (moved[0] - moved[1]) / 2e-7, rtol=1e-5)


def test_a_new_one_denoises_as_its_W_does(rng):
    W, y = blorc.transforms.difference_filters(1, 0.1), steps(rng, 2, 20)[1]
    start = blorc.Reweighted.create(W, 0.1, key=KEY, passes=1, dilations=(1, 2))
    ((weights, solution),) = start.passes(y, links=all_others(2), options=TIGHT)
    assert (weights == 1).all()
    np.testing.assert_allclose(solution.x, blorc.denoise(W, y), atol=1e-7)
    with pytest.raises(ValueError, match="a row for each channel"):
        start.passes(y, links=all_others(3))


@pytest.mark.parametrize("dilations", [(), (0,), (1.5,), 2, [[1]], "1"])
def test_wrong_dilations(dilations):
    with pytest.raises(ValueError, match="dilations must list whole numbers"):
        blorc.Reweighted.create(np.eye(3), 0.1, key=KEY, dilations=dilations)
