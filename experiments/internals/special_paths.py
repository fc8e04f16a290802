"""What each special path of the solver gains over the next most general one: loss and gradient, in float64."""

from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jax_blorc as blorc
from experiments import common
from experiments.internals.problems import Case, activations, deblurring_with_bounds, dense, image, trend
from experiments.speed.composite import sparse_regression
from jax_blorc.operators.dense import Dense
from jax_blorc.operators.regularizers.diagonal import Diagonal
from jax_blorc.operators.systems.cholesky import DenseSystem
from jax_blorc.solver.composite.interior import InteriorStart
from jax_blorc.solver.composite.splitting import Splitting
from jax_blorc.solver.cpu import kernels, pivoting
from jax_blorc.solver.inputs import terms
from jax_blorc.solver.methods import finished
from jax_blorc.solver.methods.acceleration import accelerated, blocks
from jax_blorc.solver.methods.acceleration.descent import DualDescent
from jax_blorc.solver.methods.barrier.interior import InteriorPoint
from jax_blorc.solver.methods.dual_cg import DualCG
from jax_blorc.solver.methods.projection import Projection


class Without(NamedTuple):
    """A problem, and the attribute whose replacement takes a path away."""

    case: Case
    owner: Any
    name: str
    replacement: Any


def as_dense(W: Diagonal, A: Any, like: Any) -> DenseSystem:
    return DenseSystem.of_matrix(W, jax.numpy.diag(W.entries), A, like)


def paths() -> dict[str, Without]:
    small, large, series = dense("learned", 64), dense("learned", 256), trend(2, 50, 5000)
    general, (A, y, _) = accelerated.ADMM, sparse_regression(16, 200, 500)
    lasso = Case(Diagonal(np.full(500, 0.1 * np.abs(y @ A).max(axis=1).mean())), y, Dense(A))
    return {
        "pivoting": Without(Case(small.W, small.y[0]), pivoting.Pivoting, "suits", lambda system: False),
        "coupling matrix": Without(large, DenseSystem, "couples", False),
        "steps in float32": Without(image(5, 128), accelerated, "blocks_for", blocks.Direct),
        "dual CG": Without(large, DualCG, "suits", lambda problem: False),
        "projection": Without(image(5, 64), Projection, "suits", lambda problem: False),
        "interior point": Without(series, InteriorPoint, "run", lambda self, start: general(self.problem).run(start)),
        "multipliers": Without(
            series, InteriorPoint, "solve_linear", lambda self: general(self.problem).solve_linear()
        ),
        "serial band": Without(series, kernels, "HAS_KERNELS", False),
        "methods for ℓ1": Without(small, terms, "is_composite", lambda *problem: True),
        "dual descent": Without(activations(), DualDescent, "suits", lambda problem: False),
        "ADMM start": Without(deblurring_with_bounds(), Splitting, "run", lambda self, start: start),
        "ridge system": Without(lasso, Diagonal, "shifted_system", as_dense),
        "proximal start": Without(
            lasso._replace(differentiated=False), finished, "proximal_start", lambda problem: None
        ),
        "interior start": Without(
            series._replace(datafit=blorc.datafits.Huber(1.0)), InteriorStart, "suits", lambda *problem: False
        ),
    }


def gain(path: Without) -> dict[str, float]:
    jax.clear_caches()
    special = path.case.compiled()
    jax.clear_caches()
    with mock.patch.object(path.owner, path.name, path.replacement):
        general = path.case.compiled()
    jax.clear_caches()
    times: list[list[float]] = []
    while np.sum(times) < 4:  # Seconds.
        times.append([common.timed(program)[1] for program in (special, general)])
    with_path, without = 1e3 * np.median(times, axis=0)
    return {"ms": round(with_path, 2), "without, ms": round(without, 2), "gain": round(without / with_path, 2)}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=paths(), default=list(paths()))
    arguments = parser.parse_args(argv)
    with jax.enable_x64(True):
        numbers = {}
        for name in arguments.only[: 1 if arguments.quick else None]:
            numbers[name] = gain(paths()[name])
            print(name, numbers[name], flush=True)
    common.report(arguments, "special_paths", numbers)


if __name__ == "__main__":
    main()
