"""A user's `Penalty` is its value and its prox, and gets all that the library's own terms have."""

import dataclasses

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_gradient_matches, complex_normal, matrix_of, random_like, relative_error, steps
from scipy import sparse
from sklearn import datasets

import jax_blorc as blorc
from jax_blorc import Options, Term
from jax_blorc.transforms import total_variation

CHAIN = np.diff(np.eye(12), axis=0)


def penalty(cls):
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


@penalty
class Magnitudes(blorc.Penalty):
    strength: jax.Array

    def value(self, z):
        return jnp.sum(self.strength * jnp.abs(z))

    def prox(self, z, step):
        return z * jnp.maximum(1 - step * self.strength / jnp.abs(z), 0) if jnp.iscomplexobj(z) else self.soft(z, step)

    def soft(self, z, step):
        return z - jnp.clip(z, -step * self.strength, step * self.strength)


@penalty
class Norms(blorc.Penalty):
    """Along the first axis. The automatic derivative of this prox is NaN at zero."""

    strength: jax.Array

    def value(self, z):
        return self.strength * jnp.sum(jnp.linalg.norm(z, axis=0))

    def prox(self, z, step):
        return z * jnp.maximum(1 - step * self.strength / jnp.linalg.norm(z, axis=0, keepdims=True), 0)


@penalty
class Nuclear(blorc.Penalty):
    strength: jax.Array

    def value(self, z):
        return self.strength * jnp.sum(jnp.linalg.svdvals(z.reshape(4, 3)))

    def prox(self, z, step):
        left, values, right = jnp.linalg.svd(z.reshape(4, 3), full_matrices=False)
        return (left * jnp.maximum(values - step * self.strength, 0)[None] @ right).ravel()


@penalty
class Between(blorc.Penalty):
    lower: jax.Array
    upper: jax.Array

    def value(self, z):
        return jnp.where(jnp.all((self.lower <= z) & (z <= self.upper)), 0.0, jnp.inf)

    def prox(self, z, step):
        return jnp.clip(z, self.lower, self.upper)


def by_cvxpy(y, cost, A=None, constraints=lambda x: []):
    x = cvxpy.Variable(y.size if A is None else A.shape[1])
    misfit = cvxpy.sum_squares((x if A is None else A @ x) - y.ravel()) / 2
    cvxpy.Problem(cvxpy.Minimize(misfit + cost(x)), constraints(x)).solve(
        cvxpy.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10
    )
    return x.value


@pytest.mark.slow
def test_a_nuclear_norm_and_its_gradient_in_every_input(rng):
    W, A, y = np.eye(12) + 0.1 * rng.normal(size=(12, 12)), rng.normal(size=(15, 12)), 3 * rng.normal(size=(3, 15))

    @jax.jit
    def solved(inputs):
        W, A, y, strength, weight = inputs
        return blorc.reconstruct(Term(W, Nuclear(strength)), y, A, weights=weight)

    point = W, A, y, np.array(4.0), np.array(2.0)
    exact = by_cvxpy(y[0], lambda x: 8 * cvxpy.normNuc((W @ x).reshape((4, 3), "C")), A)
    assert relative_error(solved(point)[0], exact) < 1e-4
    assert 0 < np.linalg.matrix_rank((W @ solved(point)[0]).reshape(4, 3), 1e-6) < 3
    assert_gradient_matches(lambda inputs: jnp.sum(jnp.sin(solved(inputs))), point, random_like(rng, point), 1e-4, 1e-4)


@pytest.mark.partly_slow
@pytest.mark.parametrize(
    ("W", "shape", "settings"),
    [
        (CHAIN, (12,), {"bounds": (0.2, 0.7)}),
        (sparse.csr_array(CHAIN), (12,), {"datafit": blorc.datafits.Huber(0.05)}),
        (CHAIN, (12,), {"options": Options(method="portable")}),
        (CHAIN, (12,), {"options": Options(differentiation="forward")}),
        (blorc.Convolution(np.array([[1.0, -2, 1]])), (300,), {"A": blorc.Mask(np.arange(300) % 5 != 2)}),
        (total_variation(2), (18, 17), {"A": blorc.Blur(np.array([[0.1, 0.2], [0.1, 0.6]]))}),
        (blorc.transforms.trend(np.arange(20.0) ** 1.3, 1), (20,), {}),
    ],
)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_users_l1_is_the_librarys(rng, W, shape, settings, dtype):
    y = steps(rng, 2 * np.prod(shape[:-1], dtype=int), shape[-1])[1].reshape(2, *shape).astype(dtype)
    weights = rng.uniform(0.5, 1.5, blorc.solve(W, y, options=Options(max_iter=1)).dual.shape).astype(dtype)

    def with_gradient(solved):
        def loss(*inputs):
            return jnp.sum(jnp.sin(3 * (solution := solved(*inputs)).x)), solution

        return jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(y, weights, np.array(0.1, dtype))

    gradients, found = with_gradient(lambda y, w, s: blorc.solve(Term(W, Magnitudes(s)), y, weights=w, **settings))
    expected, plain = with_gradient(lambda y, w, s: blorc.solve(W, y, weights=s * w, **settings))
    assert found.converged.all() and found.x.dtype == dtype and relative_error(found.x, plain.x) < 1e-5
    assert max(map(relative_error, gradients, expected)) < 1e-3
    assert np.mean(found.sign == plain.sign) > 0.95


@pytest.mark.slow
def test_isotropic_total_variation_with_a_prox_that_has_no_derivative_at_zero(rng):
    y = np.kron(rng.random((3, 3)), np.ones((4, 4))) + 0.05 * rng.normal(size=(12, 12))

    def gradients(make):
        return jax.grad(lambda y, s: jnp.sum(jnp.sin(3 * blorc.denoise(make(s), y))), (0, 1))(y, 0.05)

    expected = gradients(lambda strength: total_variation(2, strength, isotropic=True))
    assert (
        max(map(relative_error, gradients(lambda strength: Term(total_variation(2), Norms(strength))), expected)) < 1e-3
    )


@pytest.mark.slow
def test_a_constraint_in_a_stack_and_its_second_derivative(rng):
    y, options = np.linspace(0, 1, 12) + 0.2 * rng.normal(size=12), Options(differentiation="forward")

    @jax.jit
    def solved(parameters):
        W = blorc.Stacked(
            Term(CHAIN, Between(parameters[0], np.inf)), Term(np.eye(12), Norms(parameters[1])), 0.01 * CHAIN
        )
        return blorc.denoise(W, y, options=options)

    point, direction = np.array([0.01, 0.5]), np.array([0.3, 1.0])
    exact = by_cvxpy(
        y, lambda x: cvxpy.norm2(x) / 2 + 0.01 * cvxpy.norm1(CHAIN @ x), constraints=lambda x: [CHAIN @ x >= 0.01]
    )
    assert relative_error(solved(point), exact) < 1e-5
    gradient = jax.jit(jax.grad(lambda parameters: jnp.sum(solved(parameters) ** 3)))
    expected = (gradient(point + 1e-4 * direction) - gradient(point - 1e-4 * direction)) / 2e-4
    assert relative_error(jax.jvp(gradient, (point,), (direction,))[1], expected) < 1e-3


@penalty
class Simplex(blorc.Penalty):
    total: jax.Array

    def value(self, z):
        return jnp.where((z.min() >= 0) & (z.sum() == self.total), 0.0, jnp.inf)

    def prox(self, z, step):
        ranked = -jnp.sort(-z)
        levels = (jnp.cumsum(ranked) - self.total) / jnp.arange(1, len(z) + 1)
        return jnp.maximum(z - levels[jnp.argmax(levels)], 0)


@pytest.mark.core
def test_a_prox_that_sorts_and_indexes_works_without_x64(rng):
    A, y = np.float32(rng.normal(size=(20, 12))), np.float32(rng.normal(size=20))

    def total_of(total):
        x = blorc.reconstruct(Term(jnp.eye(12), Simplex(total)), y, A)
        return x.sum(), x

    with jax.enable_x64(False):
        slope, x = jax.device_get(jax.jit(jax.grad(total_of, has_aux=True))(1.0))
    exact = by_cvxpy(y, lambda x: 0, A, lambda x: [x >= 0, cvxpy.sum(x) == 1])
    assert relative_error(x, exact) < 1e-5 and np.array_equal(x == 0, exact < 1e-6) and abs(slope - 1) < 1e-5


@pytest.mark.slow
def test_a_complex_signal_reaches_the_penalty_whole(rng):
    y = complex_normal(rng, 2, 12)
    expected = blorc.denoise(blorc.Grouped(0.4 * CHAIN, np.arange(11)), y)
    assert relative_error(blorc.denoise(Term(CHAIN, Magnitudes(0.4)), y), expected) < 1e-6
    assert relative_error(blorc.denoise(0.4 * CHAIN, y), expected) > 1e-2


@pytest.mark.slow
def test_zeros_are_exact_in_any_units(rng):
    A, y = rng.normal(size=(30, 12)), rng.normal(size=30)
    solved = jax.jit(lambda unit: blorc.reconstruct(Term(np.eye(12), Magnitudes(4 * unit)), unit * y, A) / unit)
    expected = blorc.reconstruct(4 * np.eye(12), y, A)
    for unit in (1e-12, 1.0, 1e12):
        assert relative_error(solved(unit), expected) < 1e-6 and np.array_equal(solved(unit) == 0, expected == 0)


@pytest.mark.slow
def test_a_weak_penalty_on_a_raw_table_in_float32(rng):
    """Its dual is far below the rounding of the responses."""
    (A, y), cotangent = datasets.load_diabetes(return_X_y=True, scaled=False), rng.normal(size=10)
    A, y = np.float32(A), np.float32(y)

    @jax.jit
    def with_slope(strength):
        W = Term(jnp.eye(10), Magnitudes(strength))
        found = blorc.solve(W, y, A=A, options=Options(method="portable"))
        return jnp.vdot(found.x, cotangent), found

    for strength in (1e-3, 1.0, 30.0):
        with jax.enable_x64(False):
            slope, found = jax.device_get(jax.grad(with_slope, has_aux=True)(strength))
        signs, gram = np.sign(np.linalg.lstsq(A, y)[0]), np.float64(A).T @ A
        exact = np.linalg.solve(gram, np.float64(y) @ A - strength * signs)
        assert found.converged and np.array_equal(np.sign(exact), signs) and relative_error(found.x, exact) < 1e-4
        assert slope == pytest.approx(-cotangent @ np.linalg.solve(gram, signs), rel=1e-3)


@pytest.mark.slow
def test_a_weak_nuclear_norm_in_float32(rng):
    y, cotangent = np.float32(rng.normal(100, 10, 12)), rng.normal(size=12)
    left, values, right = np.linalg.svd(np.float64(y).reshape(4, 3), full_matrices=False)

    def loss(strength):
        x = blorc.denoise(Term(jnp.eye(12), Nuclear(strength)), y, options=Options(method="portable"))
        return jnp.vdot(x, cotangent), x

    with jax.enable_x64(False):
        slope, x = jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(0.01))
    assert relative_error(x, (left * (values - 0.01) @ right).ravel()) < 1e-5
    assert slope == pytest.approx(-np.vdot(left @ right, cotangent), rel=1e-3)


@pytest.mark.slow
def test_nearly_dependent_rows_beyond_float32_are_flagged(rng):
    y, W = np.float32(np.cumsum(rng.normal(size=300))), blorc.Convolution(np.array([[1.0, -2, 1]]))
    for strength, can_be_resolved in ((3.0, True), (1e6, False)):
        found = blorc.solve(Term(W, Magnitudes(strength)), y, options=Options(method="portable"))
        is_right = relative_error(found.x, blorc.denoise(W, y, weights=strength)) < 1e-4
        assert found.converged == is_right == can_be_resolved


@pytest.mark.partly_slow
@pytest.mark.parametrize("fault", ["twice as strong", "ignores its step", "concave"])
def test_a_prox_that_is_not_that_of_the_value_is_not_converged(rng, fault):
    @penalty
    class Mistaken(Magnitudes):
        def prox(self, z, step):
            if fault == "concave":
                return z + step * 0.05 * jnp.sign(z)
            return self.soft(z, 2 * step if fault == "twice as strong" else 1.0)

    W = Term(np.eye(12), Mistaken(-0.05)) if fault == "concave" else Term(CHAIN, Mistaken(0.05))
    found = blorc.solve(W, steps(rng, 3, 12)[1], options=Options(method="admm", max_iter=200))
    assert not found.converged.any()


@pytest.mark.slow
def test_fit_learns_the_penaltys_own_arrays(rng):
    clean, noisy = steps(rng, 60, 12)
    start = Term(0.01 * CHAIN, Magnitudes(jnp.ones(11)))
    learned = blorc.fit(start, clean, noisy, key=jax.random.key(0), epochs=60, batch_size=20).W
    assert isinstance(learned, Term) and np.all(learned.penalty.strength != 1)
    before, after = (np.std(blorc.denoise(W, noisy) - clean) for W in (start, learned))
    assert after < 0.85 * before


def test_mistakes_are_named():
    class NoPytree(Magnitudes):
        pass

    @penalty
    class Elementwise(Magnitudes):
        def value(self, z):
            return jnp.abs(z)

    @penalty
    class Flattening(Magnitudes):
        def prox(self, z, step):
            return z[1:]

    for W, error, words in (
        (Term(CHAIN, jnp.abs), TypeError, "subclass of Penalty"),
        (Term(Magnitudes(1.0), CHAIN), TypeError, r"Term\(W, penalty\)"),
        (Term(CHAIN, NoPytree(1.0)), TypeError, "register_dataclass"),
        (Term(blorc.Grouped(CHAIN), Magnitudes(1.0)), TypeError, "stack them last"),
        (Term(CHAIN, Elementwise(1.0)), ValueError, "one number"),
        (Term(CHAIN, Flattening(1.0)), ValueError, "must return the same"),
        (Magnitudes(1.0), TypeError, r"Term\(W, penalty\)"),
    ):
        with pytest.raises(error, match=words):
            jax.eval_shape(lambda y, W=W: blorc.denoise(W, y), np.ones(12))


def test_a_term_has_the_rows_of_its_W():
    np.testing.assert_array_equal(matrix_of(Term(CHAIN, Magnitudes(1.0)).apply, (12,)), CHAIN)
