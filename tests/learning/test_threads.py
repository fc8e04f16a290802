import jax
import numpy as np
import optax
import pytest
from references import steps

import jax_blorc as blorc
from jax_blorc.learning import threads


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "line search"])
@pytest.mark.slow
def test_threads_give_the_result_of_one_program(rng, monkeypatch, optimizer):
    clean, start = list(steps(rng, 2, 200)[0]), blorc.Convolution(0.03 * rng.normal(size=(2, 4)))

    def trained(count):
        monkeypatch.setattr(threads, "THREADS", count)
        assert threads.parts_for(6) == count
        settings = {"steps": 3, "batch_size": 6, "crop": 32, "optimizer": optimizer, "zero_mean": False}
        return blorc.fit_model(clean, sigma=0.1, key=jax.random.key(0), W=start, **settings)

    one, three = trained(1), trained(3)
    assert np.abs(one.W.filters - start.filters).max() > 1e-3
    np.testing.assert_allclose(three.W.filters, one.W.filters, atol=1e-5)
    np.testing.assert_allclose(three.history.loss, one.history.loss, rtol=1e-4)
