"""Total variation on a graph of nearest neighbours, in float64: time, memory and error beside Clarabel."""

import concurrent.futures
import multiprocessing
import resource
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import sparse, spatial

import jax_blorc as blorc
from experiments import common

NEIGHBOURS, REGIONS, SIGMA, WEIGHT = 4, 30, 0.1, 0.1


def make_problem(nodes: int, dimensions: int) -> tuple[Any, np.ndarray]:
    """W, with one row for each edge, and a noisy signal that is constant on regions of a cube."""
    random = np.random.default_rng(0)
    places = random.random((nodes, dimensions))
    nearest = spatial.KDTree(places).query(places, NEIGHBOURS + 1)[1][:, 1:]
    edges = np.unique(np.sort(np.c_[np.repeat(np.arange(nodes), NEIGHBOURS), nearest.ravel()]), axis=0)
    entries = np.tile([WEIGHT, -WEIGHT], len(edges)), (np.repeat(np.arange(len(edges)), 2), edges.ravel())
    region = spatial.KDTree(random.random((REGIONS, dimensions))).query(places)[1]
    return sparse.csr_array(entries, shape=(len(edges), nodes)), random.normal(random.random(REGIONS)[region], SIGMA)


def ours(W: Any, y: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    jax.config.update("jax_enable_x64", True)
    solution, seconds = common.timed(lambda: blorc.solve(W, y))
    facts = {
        "s, with compiling": seconds,
        "iterations": int(solution.iterations),
        "converged": bool(solution.converged),
    }
    return np.asarray(solution.x), facts


def ours_with_gradient(W: Any, y: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    jax.config.update("jax_enable_x64", True)

    def loss(y: jax.Array, probe: float) -> tuple[jax.Array, blorc.Solution]:
        solution = blorc.solve(W, y, options=blorc.Options(probe=probe))
        return jax.numpy.sum((solution.x - y) ** 2 + solution.x**3), solution

    ((_, failures), solution), seconds = common.timed(lambda: jax.grad(loss, (0, 1), has_aux=True)(y, 0.0))
    return np.asarray(solution.x), {
        "s, with compiling": seconds,
        "converged": bool(solution.converged and not failures),
    }


def clarabel(W: Any, y: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """On the dual, a box QP, which suits it better than the primal does. Only its own solve is timed."""
    import cvxpy

    dual = cvxpy.Variable(W.shape[0])
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(y - W.T @ dual) / 2), [dual >= -1, dual <= 1])
    problem.solve(cvxpy.CLARABEL)
    stats = problem.solver_stats
    facts = {"s": stats.solve_time, "iterations": stats.num_iters, "converged": problem.status == "optimal"}
    return y - W.T @ dual.value, facts


def measured(solver: Callable[..., Any], nodes: int, dimensions: int) -> tuple[np.ndarray, dict[str, Any]]:
    W, y = make_problem(nodes, dimensions)
    x, facts = solver(W, y)
    facts["objective"] = np.sum((x - y) ** 2) / 2 + np.abs(W @ x).sum()
    return x, facts | {"peak MB of the process": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 2**10}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--nodes", type=int, default=100_000)
    parser.add_argument("--dimensions", type=int, default=2, help="of the space in which the nodes lie")
    arguments = parser.parse_args(argv)
    size = 500 if arguments.quick else arguments.nodes, arguments.dimensions
    solvers = {"jax_blorc": ours, "jax_blorc, with a gradient": ours_with_gradient, "Clarabel": clarabel}
    numbers, results = {}, {}
    for name, solver in solvers.items():  # Each in a process of its own, so that it has its own peak of memory.
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results[name], numbers[name] = pool.submit(measured, solver, *size).result()
    difference = np.linalg.norm(results["jax_blorc"] - results["Clarabel"]) / np.linalg.norm(results["Clarabel"])
    common.report(arguments, "graph", numbers | {"relative difference": difference})


if __name__ == "__main__":
    main()
