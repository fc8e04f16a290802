"""Speed and accuracy in float32 on JAX's default device, with the default method and with the portable one.

Trends are timed beside Clarabel, which runs on the CPU in float64. Layers are timed beside the same call in float64 on
the CPU, which also gives the reference.
"""

import functools
from typing import Any

import jax
import numpy as np

import jax_blorc as blorc
from experiments import common
from experiments.speed import series, solvers

METHODS = ("auto", "portable")


def _in_float64(function: Any, *arguments: Any) -> Any:
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        return jax.device_get(function(*jax.tree.map(np.float64, arguments)))


def _short(number: float) -> float:
    return float(f"{number:.3g}")


def trend(order: int, weight: float, length: int) -> dict[str, Any]:
    taps = weight * np.diff(np.eye(order + 1), order, axis=0)
    W, y = jax.device_put((blorc.Convolution(np.float32(taps)), np.float32(series.make_series(length))))
    solve = functools.partial(blorc.solve, W, y, options=blorc.Options(method="portable"))
    solution, exact = solve(), _in_float64(blorc.denoise, *jax.device_get((W, y)))
    numbers = {
        "converged": bool(solution.converged),
        "steps": int(solution.iterations),
        "error": _short(solvers.relative_error(solution.x, exact)),
        "ms": _short(series.best_ms(solve)),
    }
    if length < series.LONGEST:
        seconds = series.by_clarabel(taps[0], np.float64(y))[1], series.dual_seconds(taps[0], np.float64(y))
        numbers["Clarabel's faster form, ms"] = _short(1e3 * min(seconds))
    return numbers


def trends(lengths: Any, filters: Any = series.FILTERS) -> dict[str, Any]:
    return {f"{weight} × order {order}, {n}": trend(order, weight, n) for order, weight in filters for n in lengths}


@functools.partial(jax.jit, static_argnames="method")
def _gradient(W: Any, y: Any, method: Any = "auto") -> Any:
    options = blorc.Options(method=method)
    return jax.grad(lambda y: (blorc.denoise(W, y, options=options) ** 3).sum())(y)


def layer(W: Any, y: np.ndarray) -> dict[str, Any]:
    """The gradient of a loss in y."""
    W, y = jax.tree.map(np.float32, (W, y))
    exact = _in_float64(_gradient, W, y)
    numbers = {"float64 on the CPU, ms": _short(series.best_ms(lambda: _in_float64(_gradient, W, y)))}
    for method in METHODS:
        run = functools.partial(_gradient, *jax.device_put((W, y)), method=method)
        gradient, first_call = common.timed(run)
        numbers[f"{method}, ms"] = _short(series.best_ms(run))
        numbers[f"{method}, error"] = _short(solvers.relative_error(gradient, exact))
        numbers[f"{method}, first call, s"] = _short(first_call)
    return numbers


def layers(quick: bool = False) -> dict[str, Any]:
    random = np.random.default_rng(0)
    images = random.normal(np.kron(random.random((4, 8, 8)), np.ones((16, 16))), 0.1)
    cases = {f"dense, n = {n}": (solvers.make_matrix("learned", n), solvers.make_pairs(100, n)[0]) for n in (64, 1024)}
    cases["total variation, 128×128"] = blorc.transforms.total_variation(2, 0.1), images
    activations = np.maximum(random.normal(np.kron(random.random((8, 8, 4, 4)), np.ones((8, 8))), 0.3), 0)
    cases["activations, 8×8×32×32"] = blorc.transforms.difference_filters(2, 0.1), activations
    return {name: layer(*case) for name, case in list(cases.items())[: 1 if quick else None]}


def main(argv: list[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    long_series = trends([500], series.FILTERS[2:3]) if arguments.quick else trends([*series.LENGTHS, series.LONGEST])
    common.report(arguments, "float32", {"trends": long_series, "layers": layers(arguments.quick)})


if __name__ == "__main__":
    main()
