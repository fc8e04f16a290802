import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_blorc.numerics.hints import stored, together
from jax_blorc.numerics.matrices import invert_positive

pytestmark = pytest.mark.core


@pytest.mark.parametrize("hint", [together, stored])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, lambda f: jax.jit(jax.vmap(f))], ids=["eager", "jit", "vmap"])
def test_a_hint_changes_no_bit(hint, wrap):
    odd = np.array([-0.0, 0.0, np.nan, -np.inf, 1e-30, 3.5])
    arrays = odd, odd[::-1], odd.astype(np.float32), -odd.astype(np.float32), odd > 0, np.arange(-3, 3, dtype=np.int8)
    for given, returned in zip(arrays, wrap(hint)(tuple(map(jnp.asarray, arrays))), strict=True):
        np.testing.assert_array_equal(returned, given, strict=True)
        assert (np.signbit(returned) == np.signbit(given))[given == 0].all()


@pytest.mark.parametrize("shape", [(1, 1), (20, 20), (130, 130), (3, 5, 5)], ids=str)
def test_each_way_to_invert(rng, shape):
    root = rng.normal(size=shape)
    matrix = root @ root.mT + np.broadcast_to(np.eye(shape[-1]), shape)
    invert = jax.vmap(invert_positive) if len(shape) == 3 else invert_positive
    np.testing.assert_allclose(jax.jit(invert)(matrix), np.linalg.inv(matrix), atol=1e-10)
