"""`fit_model` on noise that follows the intensity and is correlated between neighbours."""

import jax
import numpy as np
import pytest
from references import blurred_noise, rms
from scipy import ndimage

import jax_blorc as blorc
from jax_blorc.model_training.pairing import pairing

KEY = jax.random.key(0)
TILES = np.random.default_rng(1).uniform(30, 220, (6, 6))
CLEAN = ndimage.gaussian_filter(np.kron(TILES, np.ones((32, 32))), 1)


def recording(rng, clean=CLEAN):
    return clean + np.sqrt(clean) * blurred_noise(rng, clean.shape)


@pytest.mark.parametrize("second", [None, "repeat", "clean"])
@pytest.mark.slow
def test_correlated_noise_is_learned_as_such(rng, second):
    data = {"noisy": [recording(rng)]}
    if second:
        data[second] = [CLEAN if second == "clean" else recording(rng)]
    start = blorc.transforms.dct_filters((3, 3), 1.0)  # Far too weak.
    model = blorc.fit_model(**data, key=KEY, W=start, steps=150, crop=20)
    unseen = recording(rng, CLEAN.T)
    assert rms(blorc.restore(model, unseen), CLEAN.T) < 0.55 * rms(unseen, CLEAN.T)
    untrained = blorc.Model(start, model.sigma, iterations=model.iterations)
    assert rms(blorc.restore(untrained, unseen), CLEAN.T) > 0.65 * rms(unseen, CLEAN.T)


def test_recorrupted_pairs_have_unrelated_noise(rng):
    """Or the model would learn to keep it. White recorruption fails this."""
    noisy = 100 + 10 * blurred_noise(rng, (192, 192))

    def shared_noise(**arguments):
        pairs = pairing(noisy=[noisy], **arguments)
        target, source = (ndimage.uniform_filter(a, 3) for a in pairs.make_pair(KEY, *(v[0] for v in pairs.versions)))
        return np.corrcoef(target.ravel(), source.ravel())[0, 1]

    assert abs(shared_noise()) < 0.12 and shared_noise(sigma=10) > 0.4
    assert shared_noise(sigma=blorc.measure_noise(noisy)) == shared_noise()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"repeat": [CLEAN]}, "second recording"),
        ({"clean": [CLEAN], "noisy": [CLEAN], "repeat": [CLEAN]}, "no clean data"),
        ({"noisy": [CLEAN], "repeat": [CLEAN]}, "are the same"),
        ({"noisy": [CLEAN], "repeat": [CLEAN[1:]]}, "must match"),
        ({"noisy": [CLEAN], "repeat": [CLEAN.T], "sigma": 2}, "Leave it out"),
        ({"noisy": [np.ones((70, 70))]}, "shows no noise"),
        ({"noisy": [np.ma.masked_less(CLEAN, 50)]}, "masked"),
        ({"clean": [CLEAN], "sigma": blorc.measure_noise(CLEAN)}, "positive number"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        blorc.fit_model(**arguments, key=KEY)
