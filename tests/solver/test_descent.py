"""The start by gradient steps on the dual. ADMM would mend a wrong one unseen, so it is tested alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import cvxpy_minimiser, matrix_of, relative_error
from scipy import sparse

import jax_blorc as blorc
from jax_blorc.operators.forward.base import Identity
from jax_blorc.operators.kinds import as_regularizer
from jax_blorc.penalties.l1 import L1
from jax_blorc.solver.inputs.arguments import with_all_rows
from jax_blorc.solver.methods.acceleration.descent import PATIENCE, DualDescent
from jax_blorc.solver.problem import Setup
from jax_blorc.solver.scaling.standardising import standardised


@jax.jit
def descended(W, y, weights):
    W = as_regularizer(W).fitted(y.shape)
    weights, y = with_all_rows(W, W.masked(weights[None])), y[None]
    setup = Setup.of(W, Identity(), L1(None, jnp.zeros(())))
    penalty = setup.penalty.with_weights(weights * setup.row_norms)
    problem, unit = standardised(setup, blorc.Options(), None, setup.system.W.apply(y), penalty, y)
    start, blocks = DualDescent(problem.with_tol(1e-9), setup.system.row_gram()).run(None)
    return y[0] + unit[0] * start.correction[0], blocks


GRAPH = np.random.default_rng(1).permuted(np.tile([1.0, -2] + [0] * 28, (50, 1)), axis=1)
CASES = [
    (blorc.transforms.total_variation(2, [1.0, 0.5]), (7, 5)),
    (blorc.transforms.total_variation(3), (3, 1, 4)),
    (blorc.Convolution(np.random.default_rng(1).normal(size=(3, 2, 2))), (5, 6)),
    (as_regularizer(sparse.csr_array(GRAPH)), (30,)),
]


@pytest.mark.partly_slow
@pytest.mark.parametrize(("W", "shape"), CASES)
def test_it_reaches_the_minimiser(rng, W, shape):
    y = rng.normal(size=shape)
    weights = rng.uniform(0, 0.5, W.apply(y).shape)
    exact = cvxpy_minimiser(matrix_of(W.apply, shape), y.ravel(), weights=weights.ravel())
    assert relative_error(descended(W, y, weights)[0].ravel(), exact) < 1e-6


def test_it_gives_up_on_an_ill_conditioned_W(rng):
    W = as_regularizer(sparse.csr_array(np.diff(np.eye(400), 3, axis=0)))
    assert descended(W, rng.normal(size=400), np.full(397, 1e4))[1] < 5 * PATIENCE
