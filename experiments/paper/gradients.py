"""The paper's gradient table: time and error against finite differences, on single pairs at W = I."""

import functools
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jax_blorc as blorc
from experiments import common, figures
from experiments.speed import solvers


def finite_differences(y: np.ndarray, clean: np.ndarray, step: float = 1e-6) -> np.ndarray:
    """Central differences in every entry of W = I, with DAQP as the solver."""

    def loss(entry: tuple[int, ...], change: float) -> float:
        W = np.eye(len(y))
        W[entry] += change
        return np.sum((y - solvers.dual_solver(W)(y) @ W - clean) ** 2) / 2

    shape = (len(y), len(y))
    return np.reshape([loss(entry, step) - loss(entry, -step) for entry in np.ndindex(shape)], shape) / (2 * step)


def pytorch_closed_form(shape: solvers.Shape) -> solvers.Solver:
    """Autodiff through Theorem 1, with the sign pattern from our solver."""
    import torch

    def run(W: Any, noisy: Any, clean: Any, counted: Any) -> tuple[Any, Any]:
        sign = torch.tensor(np.asarray(blorc.solve(W, noisy).sign[0], float))
        W, y, target = (torch.tensor(np.asarray(array)) for array in (W, noisy[0], clean[0]))
        q = y - W.requires_grad_().T @ sign
        loss = ((q - torch.linalg.pinv(W[sign == 0]) @ (W[sign == 0] @ q) - target) ** 2).sum() / 2
        loss.backward()
        return loss.item(), W.grad.numpy()

    return run


METHODS = {
    "jax_blorc": functools.partial(solvers.ours, tol=1e-10),
    "PyTorch": pytorch_closed_form,
    "cvxpylayers": solvers.cvxpylayers,
}


def main(argv: list[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    numbers: dict[str, Any] = {}
    shown = {}
    for n in (8,) if arguments.quick else (36, 64):
        _, clean = solvers.make_pairs(2 if arguments.quick else 100, n)
        clean /= clean.max(axis=1, keepdims=True)
        # At W = I, a pair with no sample above 1 has x* = 0 and no gradient, so errors are absolute.
        noisy = np.random.default_rng(0).normal(clean, 0.1)
        references = [finite_differences(*pair) for pair in zip(noisy, clean, strict=True)]
        norms = np.linalg.norm(references, axis=(1, 2))
        numbers[f"n = {n}"] = table = {"mean norm of the gradient": round(norms.mean(), 2)}
        for name, build in list(METHODS.items())[: 1 if arguments.quick else None]:
            try:
                run = functools.partial(build((n, n)), np.eye(n))
            except ImportError:
                table[name] = "not installed"
                continue
            calls = [functools.partial(run, y[None], x[None], np.ones(1)) for y, x in zip(noisy, clean, strict=True)]
            calls[0]()  # Compiles.
            results, seconds = zip(*map(common.timed, calls), strict=True)
            errors = np.linalg.norm(np.array([gradient for _, gradient in results]) - references, axis=(1, 2))
            table[name] = {
                "ms": round(1e3 * np.median(seconds), 2),
                "mean error": float(f"{errors.mean():.1e}"),
            }
            shown[name] = results[np.argmax(norms > 0.1)][1]
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    for axes, (name, gradient) in zip(figure.subplots(1, 3), shown.items(), strict=False):
        figures.signed(axes, gradient, name)
    figure.savefig(common.output_path(arguments, "paper_gradients.png"), dpi=80)
    common.report(arguments, "paper_gradients", numbers)


if __name__ == "__main__":
    main()
