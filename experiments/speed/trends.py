"""Trend filtering at uneven times, in float64 with defaults, beside Clarabel.

The times are those of a Poisson process. The error is measured against the exact minimiser for the pattern that was
found, in extended precision, after checking that this pattern is optimal.
"""

import functools
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import jax_blorc as blorc
from experiments import common
from experiments.speed.series import best_ms, by_clarabel, dual_seconds, make_series

WEIGHTS, LENGTHS = (5, 50, 300), (1_000, 10_000, 100_000)  # A weight for each degree.


def trend_matrix(times: np.ndarray, degree: int) -> Any:
    def differences(count: int) -> Any:
        return sparse.eye_array(count - 1, count, k=1, dtype=times.dtype) - sparse.eye_array(count - 1, count)

    D = differences(len(times))
    for k in range(1, degree + 1):
        D = differences(len(times) - k) @ sparse.diags_array(k / (times[k:] - times[:-k])) @ D
    return D.tocsr()


def certified(W: Any, y: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """The minimiser with this sign pattern, or NaN if the pattern is not optimal. W has extended precision."""
    free, norms = sign == 0, np.sqrt(W.power(2).sum(axis=1))
    rows = sparse.diags_array(1e4 / norms[free]) @ W[free]
    system = sparse.block_array([[sparse.eye_array(len(y)), rows.T], [rows, None]]).tocsc()
    factors, rhs = splu(system.astype(float)), np.r_[y - W.T @ sign, np.zeros(free.sum())]
    root = np.zeros_like(rhs)
    for _ in range(5):
        root += factors.solve((rhs - system @ root).astype(float))
    x, dual = root[: len(y)], root[len(y) :] * 1e4 / norms[free]
    is_optimal = np.abs(dual).max() <= 1 + 1e-6 and (sign * (W @ x) / norms).min() >= -1e-11
    return x.astype(float) if is_optimal else np.nan * y


def measure(degree: int, length: int) -> dict[str, Any]:
    times = np.cumsum(np.random.default_rng(1).exponential(size=length))
    y, exact_W = make_series(length), WEIGHTS[degree] * trend_matrix(times.astype(np.longdouble), degree)
    W, matrix = blorc.transforms.trend(times, degree, WEIGHTS[degree]), exact_W.astype(float)
    found, from_matrix = blorc.solve(W, y), jax.jit(functools.partial(blorc.solve, matrix))
    at_edge = np.abs(np.asarray(found.dual)) == 1
    exact = certified(exact_W, y, np.sign(np.asarray(found.dual)) * at_edge)
    ms, (theirs, seconds) = best_ms(lambda: blorc.solve(W, y)), by_clarabel(matrix, y)

    def error(x: Any) -> float:
        return float(f"{np.linalg.norm(x - exact) / np.linalg.norm(exact):.1e}")

    return {
        "converged": bool(found.converged and from_matrix(y).converged),
        "steps": int(found.iterations),
        "ms": round(ms, 1),
        "error": error(found.x),
        "as a sparse matrix": {"ms": round(best_ms(lambda: from_matrix(y)), 1), "error": error(from_matrix(y).x)},
        "Clarabel, primal": {"times ours": round(1e3 * seconds / ms, 1), "error": error(theirs)},
        "Clarabel, dual": {"times ours": round(1e3 * dual_seconds(matrix, y) / ms, 1)},
    }


def main(argv: list[str] | None = None) -> None:
    arguments, numbers = common.parser(__doc__).parse_args(argv), {}
    with jax.enable_x64(True):
        for degree, length in [(1, 500)] if arguments.quick else [(d, n) for d in range(3) for n in LENGTHS]:
            numbers[name := f"degree {degree}, {length}"] = measure(degree, length)
            print(name, numbers[name], flush=True)
    common.report(arguments, "trends", numbers)


if __name__ == "__main__":
    main()
