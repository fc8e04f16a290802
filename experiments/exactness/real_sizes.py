"""The survey at real sizes: x and its gradients in y, the weights, W and A, by both methods and in both precisions.

A float64 solve proposes the sign pattern. `certificate.py` checks the optimality conditions for it, and gives the exact
x and gradients. Where the minimiser is not unique, costs are compared. At a tie there is no gradient to compare.
"""

import collections
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jax_blorc as blorc
from experiments import common
from experiments.exactness.certificate import Exact, certified, cost
from experiments.exactness.large_problems import KINDS, large_batch, rounded
from experiments.exactness.random_problems import Batch, written_out

ALLOWED_IN_X, ALLOWED_IN_GRADIENT = 1e-3, 1e-2
SETTINGS = ("float64 auto", "float64 portable", "float32 auto", "float32 portable")
COUNTS = ("problems", "flagged", "x wrong", "gradients", "gradient wrong", "not unique", "no reference")


class Answer(NamedTuple):
    """For one signal."""

    x: Any
    dual: Any
    converged: Any
    gradients: dict[str, Any]  # That in the probe counts failures.
    x_alone: Any  # From a call that is not differentiated,
    converged_alone: Any  # and whether that converged.


class Verdict(NamedTuple):
    """On one signal."""

    setting: str
    outcomes: list[str]  # Of `COUNTS`.
    errors: dict[str, float]  # Of what was not flagged.


@functools.partial(jax.jit, static_argnames=("method", "also_alone"))
def _answers(W: Any, A: Any, y: Any, weights: Any, cotangent: Any, method: Any, also_alone: bool) -> Answer:
    def loss(inputs: dict[str, Any], cotangent: Any) -> tuple[Any, blorc.Solution]:
        options = blorc.Options(warn=False, probe=inputs["probe"], method=method)
        solution = blorc.solve(inputs["W"], inputs["y"], A=inputs["A"], weights=inputs["weights"], options=options)
        return jnp.vdot(solution.x, cotangent), solution

    def one(y: Any, weights: Any, cotangent: Any) -> Answer:
        inputs = {"W": W, "A": A, "y": y, "weights": weights, "probe": 0.0}
        gradients, solution = jax.grad(loss, has_aux=True, allow_int=True)(inputs, cotangent)
        gradients["A"] = gradients["A"] if isinstance(A, jax.Array) else None
        alone = loss(inputs, cotangent)[1] if also_alone else solution
        return Answer(solution.x, solution.dual, solution.converged, gradients, alone.x, alone.converged)

    return jax.vmap(one)(y, weights, cotangent)


def answers(
    batch: Batch, cotangent: np.ndarray, setting: str, device: Any = None, also_alone: bool = False
) -> list[Answer]:
    precision, method = setting.split()
    arrays = batch.W, batch.A, batch.y, batch.weights, cotangent
    with jax.enable_x64(precision == "float64"), jax.default_device(device):
        arrays = jax.tree.map(lambda own: own if own.dtype == bool else own.astype(precision), arrays)
        found = _answers(*arrays, method, also_alone and precision == "float32")
    found = jax.device_get(found)
    return [jax.tree.map(lambda own, signal=signal: own[signal], found) for signal in range(len(batch.y))]


def in_filters(gradient: np.ndarray, batch: Batch, shape: tuple[int, ...]) -> np.ndarray:
    """From the gradient in W's entries to that in its filters."""
    impulses = np.eye(batch.W.filters.size).reshape(-1, *batch.W.filters.shape)
    return np.array([np.vdot(written_out(impulse, shape), gradient) for impulse in impulses])


def _without_means(rows: np.ndarray) -> np.ndarray:
    return rows - rows.mean(axis=1, keepdims=True)


def _gain(A: np.ndarray) -> float:
    return float(np.linalg.norm(A) / np.sqrt(A.shape[1]))


def error_of_x(x: np.ndarray, exact: Exact, problem: Any, least_cost: float) -> float:
    """Relative to the exact x, or to a thousandth of its usual size if that is larger."""
    _, A, y, _ = problem
    if not exact.is_unique:  # All minimisers have the same Ax and the same cost.
        excess = (cost(*problem, x) - least_cost) / (least_cost + 1e-6 * y @ y)
        return float(np.max([np.linalg.norm(A @ (x - exact.x)) / np.linalg.norm(y), excess]))
    return float(np.linalg.norm(x - exact.x) / max(np.linalg.norm(exact.x), 1e-3 * np.linalg.norm(y) / _gain(A)))


def gradient_errors(
    answer: Answer, exact: Exact, batch: Batch, cotangent: np.ndarray, holds_sums: bool
) -> dict[str, float]:
    """If one signal's active rows are dependent, the batch `holds_sums` of its filters, which are then left out."""
    if exact.gradients and not exact.gradients["y"].any():  # x is zero, and so is every gradient.
        return {"y": float(np.linalg.norm(answer.gradients["y"]) * _gain(batch.A_matrix) / np.linalg.norm(cotangent))}
    found = {}
    for name, gradient in exact.gradients.items():
        if (ours := answer.gradients[name]) is not None:
            if isinstance(ours, blorc.Convolution):
                ours, gradient = ours.filters, in_filters(gradient, batch, answer.x.shape)
                if holds_sums:
                    ours, gradient = (_without_means(own.reshape(len(ours), -1)) for own in (ours, gradient))
            found[name] = float(np.linalg.norm(ours.ravel() - gradient.ravel()) / (np.linalg.norm(gradient) or 1))
    return found


def judged(batch: Batch, random: np.random.Generator, settings: Any, also_alone: bool = False) -> Iterator[Verdict]:
    shape = jax.eval_shape(lambda: blorc.solve(batch.W, batch.y, A=batch.A).x).shape
    cotangents = rounded(random.normal(size=shape))
    found = {setting: answers(batch, cotangents, setting, also_alone=also_alone) for setting in settings}
    # A TPU has no float64 to speak of, so the patterns come from the CPU.
    if SETTINGS[0] not in found or jax.default_backend() != "cpu":
        found["reference"] = answers(batch, cotangents, SETTINGS[0], jax.devices("cpu")[0])
    proposers = [found[name] for name in ("reference", *SETTINGS[:2]) if name in found]
    problems = [
        (batch.W_matrix, batch.A_matrix, y.ravel(), b.ravel()) for y, b in zip(batch.y, batch.weights, strict=True)
    ]

    def exact_for(signal: int) -> Exact | None:
        duals = (own[signal].dual.ravel() for own in proposers)
        return next(filter(None, (certified(*problems[signal], u, cotangents[signal].ravel()) for u in duals)), None)

    exacts = list(map(exact_for, range(len(problems))))
    has_more_rows = len(batch.W_matrix) > batch.W_matrix.shape[1]
    holds_sums = has_more_rows and any(exact is None or "W" not in exact.gradients for exact in exacts)
    for signal, (problem, exact, cotangent) in enumerate(zip(problems, exacts, cotangents, strict=True)):
        least_cost = min(cost(*problem, own[signal].x.ravel()) for own in proposers)
        for setting in settings:
            answer, off = found[setting][signal], {}
            has_failed = not (answer.converged and answer.converged_alone)
            flagged = has_failed or bool(answer.gradients["probe"])
            results = [answer.x] * bool(answer.converged) + [answer.x_alone] * bool(answer.converged_alone)
            if exact and results:
                off["x"] = np.max([error_of_x(np.float64(x).ravel(), exact, problem, least_cost) for x in results])
            slopes = gradient_errors(answer, exact, batch, cotangent, holds_sums) if exact and not flagged else {}
            befell = {
                "problems": True,
                # A random function of a minimiser that is not unique has no derivative, so that flag is right.
                "flagged": has_failed if exact and not exact.is_unique else flagged,
                "x wrong": not off.get("x", 0) <= ALLOWED_IN_X,
                "gradients": bool(slopes),
                "gradient wrong": not all(error <= ALLOWED_IN_GRADIENT for error in slopes.values()),
                "not unique": exact is not None and not exact.is_unique,
                "no reference": exact is None,
            }
            yield Verdict(setting, [name for name in COUNTS if befell[name]], off | slopes)


def survey(kind: str, indices: Any, settings: Any) -> dict[str, dict[str, float]]:
    counts = {setting: collections.Counter(dict.fromkeys(COUNTS, 0)) for setting in settings}
    worst: dict[str, dict[str, float]] = {setting: {} for setting in settings}
    for index in indices:
        batch, faults = large_batch(kind, index), collections.Counter[str]()
        for setting, outcomes, off in judged(batch, np.random.default_rng(index), settings, KINDS[kind].stops_sooner):
            counts[setting].update(outcomes)
            faults.update(f"{setting}: {own}" for own in outcomes if own not in ("problems", "gradients", "not unique"))
            for name, error in off.items():
                worst[setting][f"worst {name}"] = max(worst[setting].get(f"worst {name}", 0), float(f"{error:.1e}"))
        if faults:
            print(f"{kind}, batch {index}, {batch.name}: {dict(faults)}", flush=True)
    return {setting: dict(counts[setting]) | worst[setting] for setting in settings}


def surveyed(kinds: Any, share: float, settings: Any) -> dict[str, Any]:
    """The counts for each kind, and their sums under "all"."""
    numbers: dict[str, Any] = {}
    for kind in kinds:
        numbers[kind] = survey(kind, range(max(round(share * KINDS[kind].batches), 1)), settings)
        jax.clear_caches()
    sums = {own: {name: sum(kind[own][name] for kind in numbers.values()) for name in COUNTS} for own in settings}
    return numbers | {"all": sums}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--share", type=float, default=1, help="of each kind's problems")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=SETTINGS)
    arguments = parser.parse_args(argv)
    if arguments.quick:
        arguments.kinds, arguments.share, arguments.settings = ["A 25×50"], 0.02, SETTINGS[2:]
    common.report(arguments, "real_sizes", surveyed(arguments.kinds, arguments.share, arguments.settings))


if __name__ == "__main__":
    main()
