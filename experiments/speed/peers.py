"""Time, gradient error, compile time and peak memory against six peers, as the problem grows."""

import argparse
import itertools
import json
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from experiments import common
from experiments.speed import solvers


class Case(NamedTuple):
    kind: str = "learned"
    n: int = 64
    batch: int = 100
    dtype: str = "float64"


AXES = {"kind": solvers.KINDS, "n": (64, 256, 1024), "batch": (1, 100, 1000), "dtype": ("float64", "float32")}
ONE_AT_A_TIME = [Case()._replace(**{axis: value}) for axis, values in AXES.items() for value in values]
MEMORY_CAP = 12 * 2**30


def measure(peer: str, case: Case) -> dict[str, Any]:
    """Runs in a process of its own, so that its memory is its own."""
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
    jax.config.update("jax_enable_x64", case.dtype == "float64")
    W = solvers.make_matrix(case.kind, case.n)
    noisy, clean = solvers.make_pairs(case.batch, case.n)
    checked = min(case.batch, {64: 20, 256: 4}.get(case.n, 1))
    solved = min(case.batch, 5 * checked if peer == "DAQP" else checked) if peer in solvers.LOOPS else case.batch
    inputs = [jnp.asarray(array, case.dtype) for array in (W, noisy[:solved], clean[:solved])]
    try:
        run, building = common.timed(lambda: solvers.SOLVERS[peer](W.shape))
        (_, gradient), first = common.timed(lambda: run(*inputs, jnp.asarray(np.arange(solved) < checked, case.dtype)))
    except ImportError as error:
        return {"note": f"not installed ({error.name})"}
    counted, times = jnp.ones(solved, case.dtype), []
    while len(times) < 50 and sum(times) < 0.5:
        times.append(common.timed(lambda: run(*inputs, counted))[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    rounded = [np.asarray(array, float) for array in inputs]
    _, reference = solvers.daqp_closed_form(W.shape)(rounded[0], *(a[:checked] for a in rounded[1:]), np.ones(checked))
    return {
        "ms": float(f"{1e3 * min(times) * case.batch / solved:.3g}"),
        "error": float(f"{solvers.relative_error(gradient, reference):.0e}"),
        "compile, s": round(max(building + first - min(times), 0), 1),
        "peak MB": round(peak),
    }


def in_subprocess(peer: str, case: Case, arguments: argparse.Namespace) -> dict[str, Any]:
    command = [sys.executable, "-m", "experiments.speed.peers", "--one", json.dumps([peer, case])]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=arguments.cap, check=False)
    except subprocess.TimeoutExpired:
        return {"note": f"over {arguments.cap:g} s"}
    if done.returncode:
        return {"note": "failed: " + (done.stderr.strip().splitlines() or ["killed"])[-1][:100]}
    return json.loads(done.stdout.splitlines()[-1])


def plot(results: dict[tuple[str, Case], dict[str, Any]], path: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    for axes, axis, title in zip(figure.subplots(1, 2), ("n", "batch"), ("100 signals", "n = 64"), strict=True):
        for peer in solvers.SOLVERS:
            times = [
                results.get((peer, Case()._replace(**{axis: value})), {}).get("ms", np.nan) for value in AXES[axis]
            ]
            axes.plot(AXES[axis], times, marker="o", label=peer)
        axes.set(xscale="log", yscale="log", xlabel=axis, ylabel="ms for loss and gradient", title=title)
        axes.set_xticks(AXES[axis], map(str, AXES[axis]))
        axes.minorticks_off()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=90)


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--peers", nargs="+", choices=solvers.SOLVERS, default=list(solvers.SOLVERS))
    parser.add_argument("--cap", type=float, default=25, help="seconds for one peer on one case, compiling included")
    parser.add_argument("--grid", action="store_true", help="all 54 cases, instead of varying one axis at a time")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args(argv)
    if arguments.one:
        peer, case = json.loads(arguments.one)
        print(json.dumps(measure(peer, Case(*case))))
        return
    cases = [*dict.fromkeys(ONE_AT_A_TIME), Case(n=1024, batch=1000)]
    if arguments.grid or arguments.quick:
        cases = [Case()] if arguments.quick else [Case(*values) for values in itertools.product(*AXES.values())]
    results: dict[tuple[str, Case], dict[str, Any]] = {}
    for case, peer in itertools.product(cases, arguments.peers):
        smaller = [
            old
            for (name, c), old in results.items()
            if name == peer and c[::3] == case[::3] and c.n <= case.n and c.batch <= case.batch
        ]
        hopeless = any("ms" not in old for old in smaller)
        results[peer, case] = (
            {"note": "skipped: no result on a smaller case"} if hopeless else in_subprocess(peer, case, arguments)
        )
        print(*case, peer, results[peer, case], flush=True)
    rows = [{"peer": peer} | case._asdict() | result for (peer, case), result in results.items()]
    common.output_path(arguments, "peers.json").write_text(json.dumps(rows, indent=1) + "\n")
    plot(results, common.output_path(arguments, "peers.png"))


if __name__ == "__main__":
    main()
