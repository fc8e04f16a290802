"""Each of the library's terms is a `Penalty`. What it writes out for speed must be what its value and prox imply."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_blorc.datafits import Logistic
from jax_blorc.penalties.counts import Counts
from jax_blorc.penalties.groups import Groups
from jax_blorc.penalties.interval import Interval
from jax_blorc.penalties.smooth import Smooth

SHAPE = 200, 6


def in_pairs(rows):
    return jnp.repeat(rows[:, ::2] + rows[:, 1::2], 2, axis=1)


def term_for(kind, rng):
    positive, some = rng.uniform(0.1, 2, SHAPE), rng.random(SHAPE) < 0.7
    return {
        "l1": lambda: Interval(None, positive * some, rng.random(SHAPE) * (rng.random(SHAPE) < 0.5)),
        "quantile": lambda: Interval(-0.2 * positive, 0.8 * positive),
        "groups": lambda: Groups(in_pairs(positive), in_pairs(0.1 * some), np.ones(SHAPE, bool), in_pairs),
        "counts": lambda: Counts(positive, positive * rng.poisson(1, SHAPE)),
        "smooth": lambda: Smooth(positive, Logistic(), some.astype(float)),
    }[kind]()


@pytest.mark.parametrize("kind", ["l1", "quantile", "groups", "counts", "smooth"])
def test_the_prox_minimises_the_value_and_has_the_stated_jacobian(rng, kind):
    term, (multiplier, response, direction) = term_for(kind, rng), rng.normal(size=(3, *SHAPE))
    rho = rng.uniform(0.2, 5, (SHAPE[0], 1))
    centre, trials = response + multiplier / rho, 0.01 * rng.normal(size=(20, *SHAPE))

    @jax.jit
    def measured():
        def cost(z):
            return term.value(z) + jnp.sum(rho * (z - centre) ** 2, axis=1) / 2

        nearest, step = term.prox(centre, 1 / rho), term.dual_step(multiplier, response, rho)
        ahead, behind = (term.dual_prox(rho)(rho * (centre + sign * 1e-6 * direction)) for sign in (1, -1))
        gain = jax.vmap(cost)(nearest[None] + trials) - cost(nearest + 1e-14)[None]
        return gain, step.dual - rho * (centre - nearest), step.jacobian.times(direction) - (ahead - behind) / 2e-6

    gain, in_dual, in_jacobian = measured()
    assert gain.min() > 0 and np.abs(in_dual).max() < 1e-10 and np.abs(in_jacobian).max() < 1e-6
