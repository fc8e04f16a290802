import jax
import numpy as np
import pytest

import jax_blorc as blorc
from experiments.exactness import properties
from experiments.exactness.random_problems import FAMILIES, SHAPES, random_batch


def variants(*numbers):
    """The indices of a batch from each family. Those of one variant share a compiled program."""
    return [number * len(FAMILIES) + family for number in numbers for family in range(len(FAMILIES))]


@pytest.fixture(params=variants(SHAPES.index((24, 10))), ids=FAMILIES)
def problem(request):
    batch = random_batch("dense", request.param, np.float64)
    return batch.W, batch.y, batch.weights


def minimiser(W, y, weights):
    solution = blorc.solve(W, y, weights=weights)
    assert solution.converged.all()
    return np.asarray(solution.x)


def assert_near(x, expected, y):
    assert (np.linalg.norm(x - expected, axis=-1) <= 1e-6 * np.linalg.norm(y, axis=-1)).all()


@pytest.mark.parametrize(
    ("kind", "dtype", "indices"),
    [
        ("dense", "float64", variants(3, 9, 5)),
        ("dense", "float32", variants(3, 9, 15)),
        ("sparse", "float32", variants(2)),
        ("filters", "float64", variants(2, 7)),
        ("filters", "float32", variants(3)),
        ("forward model", "float64", variants(1)),
    ],
)
@pytest.mark.partly_slow
def test_none_is_wrong_while_marked_converged(kind, dtype, indices):
    with jax.enable_x64(dtype == "float64"):
        counts = properties.survey(kind, indices, dtype)
    assert counts["wrong"] == counts["gradient wrong"] == 0
    assert counts["unconverged"] < 0.05 * counts["problems"] and counts["gradients"] > counts["problems"] / 2


@pytest.mark.parametrize(
    ("kind", "indices"),
    [("filters", [500, 860, 2100]), ("forward model", [1361, 2257]), ("forward model", [753, 1204, 1972])],
    ids=["nearly parallel filters", "ADMM diverges before the finish", "near ties in gaps"],
)
@pytest.mark.partly_slow
def test_rare_hard_problems_are_right_or_flagged(kind, indices):
    counts = properties.survey(kind, indices, "float64")
    assert counts["wrong"] == counts["gradient wrong"] == 0 and counts["gradients"] > counts["problems"] / 2


@pytest.mark.parametrize(("spoiled", "verdict"), [("x", "wrong"), ("gradient", "gradient wrong")])
def test_the_judge_notices_a_small_error(monkeypatch, rng, spoiled, verdict):
    batch, exact = random_batch("dense", variants(3)[0], np.float64), properties.solved_and_differentiated

    def inexact(*arguments):
        (gradient, *rest), solution = exact(*arguments)
        if spoiled == "x":
            return (gradient, *rest), solution._replace(x=solution.x + 1e-5 * batch.y)
        return (gradient + 1e-3, *rest), solution

    assert verdict not in properties.judged(batch, rng)
    monkeypatch.setattr(properties, "solved_and_differentiated", inexact)
    assert verdict in properties.judged(batch, rng)


def test_optimality_conditions(problem):
    W, y, weights = problem
    x, dual, sign, *_ = map(np.asarray, blorc.solve(W, y, weights=weights))
    assert_near(x, y - dual @ W, y)
    assert (np.abs(dual) <= weights).all()
    np.testing.assert_array_equal(dual[sign != 0], (weights * sign)[sign != 0])
    slack = 1e-6 * np.outer(np.linalg.norm(y, axis=1), np.linalg.norm(W, axis=1))
    assert (np.where(sign == 0, np.abs(x @ W.T), -sign * (x @ W.T)) <= slack).all()


def test_order_and_sign_of_rows_and_scale_do_not_matter(rng, problem):
    W, y, weights = problem
    x, order = minimiser(*problem), rng.permutation(len(W))
    assert_near(minimiser(W[order] * rng.choice([-1, 1], (len(W), 1)), y, weights[:, order]), x, y)
    assert_near(minimiser(W * 21, -7 * y, weights / 3) / -7, x, y)


def test_non_expansive(rng, problem):
    W, y, weights = problem
    change = 0.3 * y[3].std() * rng.normal(size=y.shape)
    moved = minimiser(W, y + change, weights) - minimiser(*problem)
    assert (np.linalg.norm(moved, axis=1) <= np.linalg.norm(change, axis=1) * (1 + 1e-6)).all()


def test_a_batch_gives_what_a_loop_gives(problem):
    W, y, weights = problem
    assert_near(np.array([minimiser(W, *one) for one in zip(y, weights, strict=True)]), minimiser(*problem), y)
