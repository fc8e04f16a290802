import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from references import TIGHT, assert_gradient_matches, cvxpy_minimiser, relative_error, steps
from scipy import sparse

import jax_blorc as blorc
from jax_blorc.solver import choice

N, KEY = 12, jax.random.key(0)
CHAIN = 0.1 * np.diff(np.eye(N), axis=0)
GRID = 0.1 * np.asarray(blorc.transforms.finite_difference((3, 4)))


def repeated_and_padded(matrix):
    half = BCOO.fromdense(matrix / 2, nse=np.count_nonzero(matrix) + 2)
    return BCOO((jnp.tile(half.data, 2), jnp.tile(half.indices, (2, 1))), shape=matrix.shape)


@pytest.mark.parametrize(
    "form",
    [
        sparse.csr_array,
        sparse.lil_matrix,
        sparse.dia_array,
        BCOO.fromdense,
        BCSR.fromdense,
        lambda matrix: BCOO.fromdense(matrix, n_batch=1),
        repeated_and_padded,
    ],
)
@pytest.mark.partly_slow
def test_every_form_matches_cvxpy(rng, form):
    y = steps(rng, 2, N)[1]
    assert relative_error(blorc.denoise(form(GRID), y)[1], cvxpy_minimiser(GRID, y[1])) < 1e-6


@pytest.mark.parametrize("matrix", [np.zeros((0, N)), np.zeros((3, N)), np.eye(N, dtype=int), 1e-25 * np.eye(N)])
def test_edge_cases_in_float32(rng, matrix):
    size = float(matrix.max(initial=0))
    y = ((size or 1) * 2 * rng.normal(size=N)).astype(np.float32)
    x = blorc.denoise(sparse.coo_array(matrix), y)
    assert (
        x.dtype == np.float32
        and relative_error(x / (size or 1), np.sign(y) * (abs(y) - size).clip(0) / (size or 1)) < 1e-4
    )


@pytest.mark.parametrize("dense_W", [False, True])
def test_a_sparse_forward_model(rng, dense_W):
    A = np.eye(N + 3, N) + rng.normal(size=(N + 3, N)) * (rng.random((N + 3, N)) < 0.2)
    y = rng.normal(size=N + 3)
    x = blorc.reconstruct(GRID if dense_W else sparse.csr_array(GRID), y, sparse.csc_array(A))
    assert relative_error(x, cvxpy_minimiser(GRID, y, A)) < 1e-6


@pytest.mark.slow
def test_matrix_free_gradients_in_the_stored_values(rng, monkeypatch):
    monkeypatch.setattr(choice, "LARGEST_WRITTEN_OUT", 0)
    monkeypatch.setattr(choice, "FEW_UNKNOWNS", 0)
    W, A = BCOO.fromdense(CHAIN[1:]), BCOO.fromdense(np.eye(N) + 0.3 * np.eye(N, k=2))

    @jax.jit
    def loss(arguments):
        first, second = (BCOO((data, M.indices), shape=M.shape) for data, M in zip(arguments, (W, A), strict=False))
        return jnp.sum(jnp.sin(3 * blorc.reconstruct(first, arguments[2], second, options=TIGHT)))

    point = W.data, A.data, steps(rng, 3, N)[1]
    assert_gradient_matches(loss, point, tuple(rng.normal(size=part.shape) for part in point), step=1e-7, rtol=1e-4)


def test_a_large_graph_is_never_written_out():
    W = BCOO((jnp.ones(9), jnp.zeros((9, 2), int)), shape=(30_011, 20_011))
    program = jax.jit(jax.grad(lambda y, W: blorc.denoise(W, y).sum())).lower(jnp.ones(20_011), W).as_text()
    assert "30011xf64" in program and "011x20011" not in program and "011x30011" not in program


@pytest.mark.slow
def test_fit_keeps_the_pattern_and_its_results_can_be_stored(rng, tmp_path):
    clean, noisy = steps(rng, 40, N)
    start, path = sparse.csr_array(0.2 * CHAIN), tmp_path / "run"

    def save_first(result):
        if len(result.history.loss) == 1:
            blorc.save_checkpoint(path, result)

    arguments = {"key": KEY, "epochs": 50, "batch_size": 5}
    result = blorc.fit(start, clean, noisy, **arguments, callback=save_first)
    np.testing.assert_array_equal(result.W.todense() != 0, CHAIN != 0)
    assert result.history.loss[-1] < 0.8 * result.history.loss[0]
    chex.assert_trees_all_equal(
        blorc.fit(start, clean, noisy, **arguments, resume=blorc.load_checkpoint(path)).W, result.W
    )

    blorc.save(path, blorc.Model(result.W, 0.1))
    model = blorc.load(path)
    assert [leaf.shape for leaf in jax.tree.leaves(model)] == [(2 * N - 2,)]
    gradient = jax.jit(jax.grad(lambda model: jnp.sum(model(noisy, 0.1) ** 2)))(model)
    np.testing.assert_array_equal(gradient.W.todense() != 0, CHAIN != 0)
    np.testing.assert_allclose(blorc.restore(model, noisy, sigma=0.1), blorc.denoise(result.W, noisy), atol=0.02)


@pytest.mark.slow
def test_reweighting_a_sparse_W_is_reweighting_its_matrix(rng):
    y = steps(rng, 2, N)[1]
    results = []
    for W in (CHAIN, sparse.csr_array(CHAIN)):
        start = blorc.Reweighted.create(W, 0.1, key=KEY, passes=1, hidden=4)
        moved = blorc.Reweighted(start.W, start.sensors, jax.tree.map(lambda layer: layer + 0.1, start.maps), 0.1)
        results.append([(weights, solution.x) for weights, solution in moved.passes(y)])
    chex.assert_trees_all_close(*results, atol=1e-6)
