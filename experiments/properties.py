"""Solve many random problems, degenerate ones included, and count those marked converged but wrong.

The judge is independent of the solver: SciPy's bounded least squares on the dual, and, where the two differ,
the objective in extended precision.
"""

from typing import Any

import jax
import numpy as np
from scipy.optimize import lsq_linear

import jax_blorc as blorc
from experiments import common

SHAPES = ((1, 1), (3, 8), (12, 12), (24, 10), (32, 32))
SIGNALS = 10
FAMILIES = (
    "gaussian",
    "ill-conditioned",
    "low rank",
    "duplicates",
    "near duplicates",
    "row norms",
    "graph",
    "integers",
)


def random_matrix(random: np.random.Generator, family: str, k: int, n: int) -> np.ndarray:
    W = random.normal(size=(k, n)) / np.sqrt(n)
    if family in ("ill-conditioned", "low rank"):
        left, _, right = np.linalg.svd(W, full_matrices=False)
        rank = min(k, n)
        if family == "low rank":
            return left * (np.arange(rank) < random.integers(0, rank + 1)) @ right
        return left * np.geomspace(1, 10 ** -random.uniform(2, 8), rank) @ right
    if family in ("duplicates", "near duplicates"):
        copies = W[random.integers(0, max(k // 2, 1), k)] * random.choice([-1, 0, 1, 2], (k, 1))
        return copies + (family != "duplicates") * 10 ** -random.uniform(2, 10) * W
    if family == "row norms":
        return W * 10 ** random.uniform(-3, 3, (k, 1))
    if family == "graph":
        return np.eye(n)[random.integers(0, n, k)] - np.eye(n)[random.integers(0, n, k)]
    return np.round(W * np.sqrt(n)) if family == "integers" else W


def random_problem(random: np.random.Generator, family: str, k: int, n: int) -> tuple[np.ndarray, ...]:
    """W, a batch of y, and weights. Integer y puts solutions exactly on kinks."""
    unit = 10.0 ** random.integers(-9, 7)
    W = random_matrix(random, family, k, n) * 10.0 ** random.integers(-2, 2)
    y = random.normal(size=(SIGNALS, n))
    y[0], y[1], y[2] = np.round(2 * y[0]), y[1, 0], y[2] + 1e3
    weights = np.where(random.random((SIGNALS, 1)) < 0.5, 1, random.choice([0, 0.5, 1, 3], (SIGNALS, k)))
    return unit * W, unit * y, weights


def reference(W: np.ndarray, y: np.ndarray) -> np.ndarray:
    unit, rows = np.abs(y).max() or 1, W[np.abs(W).max(axis=1) > 0]
    if not len(rows):
        return y
    norms = np.linalg.norm(rows / unit, axis=1)
    columns = (rows / unit).T / norms
    return y - unit * columns @ lsq_linear(columns, y / unit, (-norms, norms), "bvls", tol=1e-15, max_iter=2000).x


def is_wrong(W: np.ndarray, y: np.ndarray, x: np.ndarray, allowed: float) -> bool:
    """Whether x is further than `allowed`·‖y‖ from a reference that has the lower objective."""
    other = reference(W, y)
    if np.linalg.norm(x - other) <= allowed * np.linalg.norm(y):
        return False
    ours, theirs = (np.sum((z - y) ** 2) / 2 + np.abs(W @ z).sum() for z in np.longdouble([x, other]))
    return not ours <= theirs


def survey(matrices: int, dtype: Any, allowed: float, shapes: Any = SHAPES) -> dict[str, Any]:
    random = np.random.default_rng(0)
    counts = {"problems": 0, "unconverged": 0, "converged but wrong": 0}
    for index in range(matrices):
        family, shape = FAMILIES[index % len(FAMILIES)], shapes[index // len(FAMILIES) % len(shapes)]
        W, y, weights = (array.astype(dtype) for array in random_problem(random, family, *shape))
        solution = jax.device_get(blorc.solve(W, y, weights=weights))
        for signal in range(SIGNALS):
            problem = (
                weights[signal][:, None] * W.astype(float),
                y[signal].astype(float),
                solution.x[signal].astype(float),
            )
            wrong = solution.converged[signal] and is_wrong(*problem, allowed)
            counts["problems"] += 1
            counts["unconverged"] += int(not solution.converged[signal])
            counts["converged but wrong"] += int(wrong)
            if wrong or not solution.converged[signal]:
                error = np.linalg.norm(problem[2] - reference(*problem[:2])) / np.linalg.norm(problem[1])
                print(f"{W.dtype} {family} {shape}, matrix {index}, signal {signal}: wrong={wrong}, off by {error:.0e}")
    return counts


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--matrices", type=int, default=2000, help=f"each gets {SIGNALS} signals")
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    matrices = 8 if arguments.quick else arguments.matrices
    numbers = {
        "float64, 1e-6": survey(matrices, np.float64, 1e-6),
        "float32, 1e-3": survey(matrices, np.float32, 1e-3),
    }
    common.report(arguments, "properties", numbers)


if __name__ == "__main__":
    main()
