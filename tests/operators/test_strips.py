import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_blorc.operators.regularizers.base import Regularizer, Update
from jax_blorc.operators.regularizers.convolution import Periodic


@pytest.mark.parametrize(
    ("bank", "shape"), [((8, 3, 3), (64, 56)), ((5, 2, 7), (101, 67)), ((4, 3, 2, 3), (17, 16, 30))], ids=str
)
@pytest.mark.parametrize("stateful", [True, False])
def test_strips_give_what_the_whole_image_gives(rng, bank, shape, stateful):
    W, x = Periodic(jnp.asarray(rng.normal(size=bank)), shape), rng.normal(size=(2, *shape))
    state, bound = rng.normal(size=(2, 2, *W.output_shape))
    fixed = bound, rng.normal(size=(1, bank[0], *(1,) * len(shape)))

    def advance(response, state, bound, gain):
        return gain * response + (bound if state is None else jnp.sin(state))

    update = Update(advance, lambda state, bound, gain: jnp.minimum(state, bound), fixed)
    state = state if stateful else None
    assert W.has_strips
    in_strips, whole = (
        jax.jit(lambda x, f=sweep: f(W, x, update, state))(x) for sweep in (Periodic.sweep, Regularizer.sweep)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), in_strips, whole)
