"""The start by gradient steps on the dual. ADMM would mend a wrong one unseen, so it is tested alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import cvxpy_minimiser, matrix_of, relative_error
from scipy import sparse

import jax_blorc as blorc
from jax_blorc.operators.kinds import as_regularizer
from jax_blorc.solver.inputs import arguments
from jax_blorc.solver.methods.descent import PATIENCE, DualDescent
from jax_blorc.solver.objective import Objective
from jax_blorc.solver.problem import Plan
from jax_blorc.solver.scaling.standardising import Setup, standardised
from jax_blorc.solver.systems.shifted import ShiftedSystem
from jax_blorc.solver.systems.spectral import SpectralSystem


@jax.jit
def descended(W, y, weights):
    options = blorc.Options()
    _, operators, signals, *_ = arguments.fitted(
        arguments.posed(W, y, None, weights, None, None, options), None, options
    )
    objective = Objective.of(operators, arguments.flattened(signals, operators.parts, ()).data)
    plan = Plan((), shifted_system=SpectralSystem if W.filter_shape else ShiftedSystem)
    standard = standardised(Setup.of(objective, plan, options, jnp.zeros(())), objective, options, None)
    start, blocks = DualDescent(standard.problem.with_tol(1e-9)).run(None)
    return standard.x_from(start.correction)[0], blocks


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
