import jax
import numpy as np
import pytest

from jax_blorc.learning.crops import _pool, random_crop

KEY = jax.random.key(0)


@pytest.mark.parametrize(("augment", "orientations"), [(False, 1), (True, 8)])
def test_crops_stay_inside_one_image_and_turn_only_if_asked(augment, orientations):
    images = [offset + 100.0 * np.arange(h)[:, None] + np.arange(w) for offset, h, w in ((0, 5, 9), (5000, 7, 4))]
    crops = jax.vmap(lambda key: random_crop(key, _pool([images], (3, 3)), (3, 3), augment)[0])(
        jax.random.split(KEY, 400)
    )
    shapes = {tuple((crop - crop.min()).ravel()) for crop in np.asarray(crops)}
    assert len(shapes) == orientations and all(sorted(shape) == sorted(images[0][:3, :3].ravel()) for shape in shapes)
    assert len(set(np.asarray(crops).min(axis=(1, 2)))) == 3 * 7 + 5 * 2
