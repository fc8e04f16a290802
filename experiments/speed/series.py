"""Total variation and ℓ1 trend filtering of long series, in float64 with defaults, beside Clarabel and Condat."""

import functools
import importlib.util
from typing import Any

import clarabel
import jax
import numpy as np
from scipy import sparse

import jax_blorc as blorc
from experiments import common

FILTERS = ((1, 0.5), (1, 20), (2, 50), (3, 300))  # The order of the differences, and their weight.
LENGTHS, LONGEST = (5_000, 100_000), 1_000_000


def make_series(length: int) -> np.ndarray:
    """A wandering trend with jumps, under noise of level 1."""
    random = np.random.default_rng(0)
    jumps = np.cumsum(random.normal(0, 3, length) * (random.random(length) < 0.003))
    return random.normal(jumps + 4 * np.sin(np.arange(length) / 130), 1)


def _as_matrix(W: Any, length: int) -> Any:
    """W is sparse, or the taps of one filter."""
    if sparse.issparse(W):
        return W
    return sparse.diags_array(W, offsets=range(len(W)), shape=(length - len(W) + 1, length)).tocsr()


def by_clarabel(W: Any, y: np.ndarray, tol: float | None = None) -> tuple[np.ndarray, float]:
    """x, and Clarabel's own solve time, for ½‖x − y‖² + Σt subject to −t ≤ Wx ≤ t."""
    W = _as_matrix(W, len(y))
    ones = np.ones(W.shape[0])
    hessian, identity = sparse.diags_array(np.r_[np.ones(len(y)), 0 * ones]), sparse.diags_array(ones)
    constraints = sparse.block_array([[W, -identity], [-W, -identity]])
    found = _quadratic_program(hessian, np.r_[-y, ones], constraints, 0.0, tol)
    return np.array(found.x[: len(y)]), found.solve_time


def dual_seconds(W: Any, y: np.ndarray) -> float:
    """Clarabel's solve time on the dual, a box QP. It is often faster there, and less exact."""
    W = _as_matrix(W, len(y))
    rows, norms = W.shape[0], np.sqrt(W.power(2).sum(axis=1))
    W = sparse.diags_array(1 / norms) @ W
    box = sparse.vstack([sparse.eye_array(rows), -sparse.eye_array(rows)])
    return _quadratic_program(sparse.triu(W @ W.T), -(W @ y), box, np.tile(norms, 2), None).solve_time


def _quadratic_program(hessian: Any, cost: np.ndarray, constraints: Any, limit: Any, tol: float | None) -> Any:
    settings, count = clarabel.DefaultSettings(), constraints.shape[0]
    settings.verbose = False
    if tol is not None:
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    limits, cones = np.full(count, limit), [clarabel.NonnegativeConeT(count)]
    return clarabel.DefaultSolver(hessian.tocsc(), cost, constraints.tocsc(), limits, cones, settings).solve()


@jax.jit
def with_gradient(W: blorc.Convolution, y: jax.Array) -> Any:
    return jax.value_and_grad(lambda W, y: (blorc.denoise(W, y) ** 2).sum(), (0, 1))(W, y)


def best_ms(function: Any) -> float:
    return 1e3 * min(common.timed(function)[1] for _ in range(3))


def measure(order: int, weight: float, length: int, turns: int) -> dict[str, Any]:
    taps, y = weight * np.diff(np.eye(order + 1), order, axis=0)[0], make_series(length)
    arguments = blorc.Convolution(jax.numpy.asarray(taps[None])), jax.numpy.asarray(y)
    program = jax.jit(blorc.solve).lower(*arguments).compile()
    solution = program(*arguments)
    contenders = {
        "ms": lambda: best_ms(functools.partial(program, *arguments)),
        "with gradient, ms": lambda: best_ms(functools.partial(with_gradient, *arguments)),
    }
    numbers = {
        "converged": bool(solution.converged),
        "steps": int(solution.iterations),
        "working memory, MB": round(program.memory_analysis().temp_size_in_bytes / 1e6, 1),
    }
    if length < LONGEST:
        contenders["Clarabel, primal, ms"] = lambda: 1e3 * by_clarabel(taps, y)[1]
        contenders["Clarabel, dual, ms"] = lambda: 1e3 * dual_seconds(taps, y)
        exact = by_clarabel(taps, y, 1e-14)[0]
        numbers["difference from Clarabel at 1e-14"] = np.linalg.norm(solution.x - exact) / np.linalg.norm(exact)
    if order == 1 and importlib.util.find_spec("condat_tv"):
        from condat_tv import tv_denoise

        contenders["Condat, ms"] = lambda: best_ms(functools.partial(tv_denoise, y, weight))
        exact = tv_denoise(y, weight)
        numbers["difference from Condat"] = np.linalg.norm(solution.x - exact) / np.linalg.norm(exact)
    # Taking turns exposes all to the same drift of the machine.
    times = np.median([[contender() for contender in contenders.values()] for _ in range(turns)], axis=0)
    return numbers | {name: float(f"{ms:.3g}") for name, ms in zip(contenders, times, strict=True)}


def main(argv: list[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    cases = [(*own, length) for own in FILTERS for length in (*LENGTHS, LONGEST)]
    numbers = {}
    for order, weight, length in [(2, 50, 500)] if arguments.quick else cases:
        turns = 3 if length == LENGTHS[0] else 1
        numbers[f"order {order}, weight {weight}, {length}"] = measure(order, weight, length, turns)
    common.report(arguments, "series", numbers)


if __name__ == "__main__":
    main()
