"""Models that read several channels together, and training on such data."""

import dataclasses

import jax
import numpy as np
import pytest
from references import rms, steps

import jax_blorc as blorc
from jax_blorc.model_training.decorrelating import decorrelated
from jax_blorc.restoring.components import linked_rows

KEY = jax.random.key(0)
START = blorc.Reweighted.create(
    blorc.transforms.difference_filters(1, 0.1), 0.1, key=KEY, passes=1, hidden=8, dilations=(1, 2)
)


def shared_jumps(rng, count, length):
    """(count, length, 2): the channels jump at the same places, and their difference jumps only a little."""
    pieces = np.cumsum(rng.random((count, length)) < 0.08, axis=1)
    common, difference = (np.take_along_axis(rng.normal(0, size, (count, length + 1)), pieces, 1) for size in (2, 0.12))
    return np.stack([common + difference, common - difference], axis=-1)


@pytest.mark.slow
def test_training_learns_to_read_the_other_channel(rng):
    model = blorc.fit_model(
        list(shared_jumps(rng, 40, 400)), sigma=0.1, channel_axis=-1, key=KEY, W=START, steps=400, crop=64
    )
    maps = tuple(dataclasses.replace(layers, share=0 * layers.share) for layers in model.W.maps)
    deaf = dataclasses.replace(model, W=dataclasses.replace(model.W, maps=maps))
    clean = shared_jumps(rng, 3, 380)
    noisy = rng.normal(clean, 0.1)
    together, apart = (blorc.restore(own, noisy, sigma=0.1, channel_axis=-1) for own in (model, deaf))
    assert rms(np.diff(together), np.diff(clean)) < 0.9 * rms(np.diff(apart), np.diff(clean))
    # Neither way of applying it may link one signal of a stack to another.
    assert rms(model(noisy, 0.1, channel_axis=-1), together) < 2e-3
    assert rms(blorc.restore(model, noisy[1], sigma=0.1, channel_axis=-1), together[1]) < 1e-6


def test_sets_of_linked_components():
    mix = np.eye(4)
    mix[np.ix_([0, 2], [0, 2])] = [[1, 1], [1, -1]]
    assert sorted(map(list, linked_rows(mix))) == [[0, 2], [1], [3]]
    assert list(map(list, linked_rows(np.ones((10, 10))))) == [[0, 2, 4, 6, 8], [1, 3, 5, 7, 9]]


def test_pairs_become_components_with_equal_noise(rng):
    clean = np.repeat(steps(rng, 1, 3000)[0], 3, axis=0)
    noisy = rng.normal(clean, [[0.02], [0.05], [0.1]])
    split = decorrelated([clean], [noisy], None, None, 0)
    errors = np.subtract(split.data["noisy"], split.data["clean"])
    np.testing.assert_allclose(np.sqrt(np.mean(errors**2, axis=1)), [rms(noisy, clean)] * 3)


def test_grey_stored_as_colour_has_one_component(rng):
    noisy = steps(rng, 1, 3000)[1]
    colour = rng.normal(np.repeat(noisy, 3, axis=0), 0.1)
    split = decorrelated(None, [np.repeat(noisy, 3, axis=0), colour], None, 0.1, 0)
    assert split.counts == [1, 3]
    np.testing.assert_allclose(np.abs(split.data["noisy"][0]), np.abs(noisy[0]), atol=1e-9)
    with pytest.warns(UserWarning, match="from 1 to 3 distinct channels"):
        assert split.linked_count() == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"clean": [np.ones((20, 20, 3))], "sigma": 1}, "channel_axis=-1"),
        ({"clean": [np.ones((20, 3))], "sigma": 1, "channel_axis": 2}, "channel_axis is 2"),
        ({"clean": [np.ones(20)], "sigma": 1, "channel_axis": 0}, "besides any channel_axis"),
        ({"clean": [np.ones((20, 3))], "noisy": [np.ones((20, 2))], "channel_axis": 1}, "must match"),
        ({"clean": [np.ones((20, 3))], "noisy": [np.ones((20, 3))], "channel_axis": 1}, "are the same"),
        ({"noisy": [np.ones((20, 3))], "sigma": (1, 2), "channel_axis": 1}, "positive number"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        blorc.fit_model(key=KEY, **arguments)
