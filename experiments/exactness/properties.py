"""Solve and differentiate many random problems, and count those marked converged but wrong.

The judges are independent of the solver: SciPy's bounded least squares on the dual, or Clarabel where A loses part of
x. Where judge and solver differ, the objective in extended precision decides. Results are compared as Ax, which is
unique. The gradient in y and the weights is compared with the judge's differences along a random direction.
"""

import collections
import functools
from typing import Any

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.optimize import lsq_linear

import jax_blorc as blorc
from experiments import common
from experiments.exactness.random_problems import KINDS, SIGNALS, Batch, random_batch

# The errors allowed in Ax, relative to ‖y‖, and in a directional derivative, relative to the direction and cotangent.
ALLOWED = {"float64": (1e-6, 1e-5), "float32": (1e-3, 1e-3)}
STEP = 1e-4  # Of the differences. The result is piecewise linear, so only a kink spoils them.


def by_least_squares(W: np.ndarray, y: np.ndarray) -> np.ndarray:
    rows = W[np.abs(W).max(axis=1) > 0]
    if not len(rows):
        return y
    norms = np.linalg.norm(rows, axis=1)
    columns = rows.T / norms
    return y - columns @ lsq_linear(columns, y, (-norms, norms), "bvls", tol=1e-15, max_iter=2000).x


def by_clarabel(W: np.ndarray, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Minimise ½‖Ax − y‖² + Σt subject to −t ≤ Wx ≤ t."""
    (k, n), settings = W.shape, clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-13, 1e-13, 1e-13
    hessian = scipy.sparse.csc_matrix(np.triu(np.pad(A.T @ A, (0, k))))
    constraints = scipy.sparse.csc_matrix(np.block([[W, -np.eye(k)], [-W, -np.eye(k)]]))
    cost, cones = np.concatenate([-y @ A, np.ones(k)]), [clarabel.NonnegativeConeT(2 * k)]
    return np.array(clarabel.DefaultSolver(hessian, cost, constraints, np.zeros(2 * k), cones, settings).solve().x[:n])


def reference(W: np.ndarray, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    unit = np.abs(y).max() or 1
    if len(A) < A.shape[1] or np.linalg.cond(A) > 1e4:
        return unit * by_clarabel(W / unit, A, y / unit)
    left, right = np.linalg.qr(A)  # In terms of right·x, this is a denoising.
    back = np.linalg.inv(right)
    with np.errstate(all="ignore"):  # SciPy's method can divide by zero on dependent rows.
        x = back @ by_least_squares(W @ back / unit, y @ left / unit)
    return unit * (x if np.isfinite(x).all() else by_clarabel(W / unit, A, y / unit))


def is_worse(W: np.ndarray, A: np.ndarray, y: np.ndarray, x: np.ndarray, other: np.ndarray) -> bool:
    ours, theirs = (np.sum((A @ z - y) ** 2) / 2 + np.abs(W @ z).sum() for z in np.longdouble([x, other]))
    return not ours <= theirs


@functools.partial(jax.jit, static_argnames="method")
def solved_and_differentiated(W: Any, A: Any, y: Any, weights: Any, cotangent: Any, method: Any) -> tuple[Any, ...]:
    def loss(y: Any, weights: Any, probe: Any) -> tuple[Any, blorc.Solution]:
        solution = blorc.solve(
            W, y, A=A, weights=weights, options=blorc.Options(warn=False, probe=probe, method=method)
        )
        return jnp.vdot(solution.x, cotangent), solution

    return jax.grad(loss, (0, 1, 2), has_aux=True)(y, weights, 0.0)


def judged(batch: Batch, random: np.random.Generator, method: str = "auto") -> list[str]:
    """What befell each signal, and each gradient."""
    A, (allowed, allowed_slope) = batch.A_matrix, ALLOWED[batch.y.dtype.name]
    W = BCOO.from_scipy_sparse(batch.W) if scipy.sparse.issparse(batch.W) else batch.W
    probes = random.normal(size=(SIGNALS, len(A)))
    cotangent = (probes @ A).astype(batch.y.dtype)
    (*gradients, failures), solution = solved_and_differentiated(W, batch.A, batch.y, batch.weights, cotangent, method)
    arrays = (np.asarray(a, float).reshape(SIGNALS, -1) for a in (batch.y, batch.weights, solution.x, *gradients))
    failures -= np.sum(~solution.converged)  # The derivative of an unconverged solve is flagged with it.
    outcomes, convergence = ["gradient unconverged"] * int(failures), solution.converged.tolist()
    for signal, (y, weights, x, *gradient) in enumerate(zip(*arrays, strict=True)):
        converged, probe = convergence[signal], probes[signal]
        W = weights[:, None] * batch.W_matrix
        exact, size = reference(W, A, y), np.linalg.norm(y)
        differs = not np.linalg.norm(A @ (x - exact)) <= allowed * size
        outcomes.append("problems")
        if not converged or (differs and is_worse(W, A, y, x, exact)):
            outcomes.append("wrong" if converged else "unconverged")
        # The first two signals start on a kink. A weak row has its next kink within the step, on both sides.
        row_norms = np.linalg.norm(W, axis=1)
        blurred = signal < 2 and ((row_norms > 0) & (row_norms < 100 * STEP * size)).any()
        if failures or differs or blurred or not converged or not size:
            continue

        along_y, along_rows = random.normal(size=len(y)) * size / np.sqrt(len(y)), random.normal(size=len(W))
        slope = gradient[0] @ along_y + gradient[1] @ (along_rows * weights)
        margin = allowed_slope * np.linalg.norm(probe) * size
        # Kinks on both sides can cancel by chance, so a mismatch is tried again with a shorter step.
        for step in (STEP, STEP / 10):
            moved = (reference(W + h * along_rows[:, None] * W, A, y + h * along_y) for h in (step, -step))
            slopes = np.array([probe @ A @ (z - exact) for z in moved]) / [step, -step]
            smooth, right = np.ptp(slopes) <= margin / 10, abs(slope - np.mean(slopes)) <= margin
            if right or not smooth:
                break
        outcomes += ["gradients"] * bool(smooth) + ["gradient wrong"] * bool(smooth and not right)
    return outcomes


def survey(kind: str, indices: Any, dtype: Any, method: str = "auto") -> dict[str, int]:
    names = ("problems", "unconverged", "wrong", "gradients", "gradient unconverged", "gradient wrong")
    counts = collections.Counter(dict.fromkeys(names, 0))
    for index in indices:
        batch = random_batch(kind, index, dtype)
        outcomes = collections.Counter(judged(batch, np.random.default_rng(index), method))
        counts.update(outcomes)
        if faults := {name: count for name, count in outcomes.items() if name not in ("problems", "gradients")}:
            print(batch.y.dtype, batch.name, faults, flush=True)
    return dict(counts)


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--batches", type=int, default=2500, help=f"of {SIGNALS} signals, for each kind and precision")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--precisions", nargs="+", choices=ALLOWED, default=list(ALLOWED))
    parser.add_argument("--method", choices=("auto", "portable"), default="auto")
    arguments = parser.parse_args(argv)
    indices, kinds = (range(8), KINDS[:1]) if arguments.quick else (range(arguments.batches), arguments.kinds)
    numbers = {}
    for precision in arguments.precisions:
        with jax.enable_x64(precision == "float64"):
            numbers[precision] = {kind: survey(kind, indices, precision, arguments.method) for kind in kinds}
    common.report(arguments, "properties", numbers)


if __name__ == "__main__":
    main()
