"""Loss and gradient with n = 64, in float64 from a cold start: time and error beside DAQP and cvxpylayers."""

import functools
import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments import common
from experiments.speed import solvers

CONTENDERS = {
    "jax_blorc, defaults": solvers.ours,
    "jax_blorc, defaults, vmap": functools.partial(solvers.ours, mapped=True),
    "DAQP, Cholesky": solvers.daqp_closed_form,
    "DAQP, Cholesky, one workspace": functools.partial(solvers.daqp_closed_form, reuse=True),
    "DAQP, pseudo-inverse": functools.partial(solvers.daqp_closed_form, pseudo_inverse=True),
}


def by_cvxpylayers(backend: str, inputs: tuple[Any, ...], reference: np.ndarray) -> Any:
    if not importlib.util.find_spec("cvxpylayers"):
        return "not installed"
    run = functools.partial(solvers.cvxpylayers(inputs[0].shape, backend), *inputs)
    (_, gradient), seconds = min((common.timed(run) for _ in range(3)), key=lambda result: result[1])
    return {"ms": round(1e3 * seconds), "gradient error": float(f"{solvers.relative_error(gradient, reference):.1e}")}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--signals", type=int, default=100)
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    (noisy, clean), counted = solvers.make_pairs(arguments.signals, 64), np.ones(arguments.signals)
    contenders = dict(list(CONTENDERS.items())[::2]) if arguments.quick else CONTENDERS
    numbers = {}
    for kind in solvers.KINDS[: 1 if arguments.quick else None]:
        W = solvers.make_matrix(kind, 64)
        _, reference = solvers.daqp_closed_form(W.shape)(W, noisy, clean, counted)
        inputs = tuple(map(jnp.asarray, (W, noisy, clean, counted)))
        runs = {name: functools.partial(build(W.shape), *inputs) for name, build in contenders.items()}
        first = {name: common.timed(run) for name, run in runs.items()}
        # Taking turns exposes all to the same drift of the machine; the first call of a turn warms the cache.
        times: dict[str, list[float]] = {name: [] for name in runs}
        for _ in range(1 if arguments.quick else 12):
            for name, run in runs.items():
                times[name].append(min(common.timed(run)[1] for _ in range(2 if "DAQP" in name else 12)))
        numbers[kind] = {
            name: {
                "ms": round(1e3 * np.median(times[name]), 2),
                "first call, s": round(seconds, 2),
                "gradient error": float(f"{solvers.relative_error(gradient, reference):.1e}"),
            }
            for name, ((_, gradient), seconds) in first.items()
        }
        if kind == "learned" and arguments.signals <= 100 and not arguments.quick:
            for backend in ("MOREAU", "DIFFCP"):
                numbers[kind][f"cvxpylayers, {backend}"] = by_cvxpylayers(backend, inputs, reference)
    common.report(arguments, "headline", numbers)


if __name__ == "__main__":
    main()
