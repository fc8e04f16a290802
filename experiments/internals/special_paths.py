"""What each special path of the solver gains over the best remaining one: loss and gradient on real data."""

from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from scipy import fft
from sklearn import datasets

import jax_blorc as blorc
from experiments import common
from experiments.internals.problems import Case, crops, image
from experiments.learning.task import BLUR, blurred
from experiments.speed.solvers import make_matrix, photograph_rows
from jax_blorc.operators.dense import Dense
from jax_blorc.operators.regularizers.diagonal import Diagonal
from jax_blorc.operators.regularizers.differences import FittedDifferences
from jax_blorc.solver import choice
from jax_blorc.solver.cpu import kernels, pivoting
from jax_blorc.solver.inputs import spellings
from jax_blorc.solver.methods.acceleration import accelerated, blocks
from jax_blorc.solver.systems.inverse import InverseSystem


class Without(NamedTuple):
    """A problem, and the attribute whose replacement takes a path away."""

    case: Case
    owner: Any
    name: str
    replacement: Any


def digits_lasso() -> Case:
    """16 handwritten digits, each as a sparse sum of 500 others."""
    digits = datasets.load_digits().data
    digits = digits - digits.mean(axis=0)
    A, y = digits[:500].T / np.linalg.norm(digits[:500], axis=1), digits[500:516]
    return Case(Diagonal(np.full(500, 0.1 * np.abs(y @ A).max(axis=1).mean())), y, Dense(A))


def sensed_rows() -> Case:
    """16 rows of a photograph, from 200 random projections of their 500 cosine coefficients."""
    rows = photograph_rows(16, 500)[1]
    A = np.random.default_rng(0).normal(size=(200, 500)) / np.sqrt(200)
    y = fft.dct(rows - rows.mean(axis=1, keepdims=True), norm="ortho") @ A.T
    return Case(Diagonal(np.full(500, 0.1 * np.abs(y @ A).max(axis=1).mean())), y, Dense(A), differentiated=False)


def paths() -> dict[str, Without]:
    small, large = (Case(make_matrix("learned", n), photograph_rows(100, n)[0]) for n in (64, 256))
    series = Case(blorc.Convolution(np.array([[5.0, -10, 5]])), photograph_rows(10, 500)[0].ravel())
    weighted = small._replace(datafit=blorc.datafits.Quadratic(weights=np.linspace(0.5, 2, 64)))
    variation = jax.tree.map(np.float32, blorc.transforms.total_variation(2, 0.1, isotropic=True))
    isotropic = Case(variation, np.float32(crops(128)), differentiated=False)
    deblurring = Case(
        blorc.transforms.total_variation(2, 0.002, isotropic=True),
        blurred(crops(96)[:1], np.random.default_rng(0)).astype(float),
        BLUR,
    )
    not_banded = mock.Mock(side_effect=lambda *problem, of=choice.Outline.of: of(*problem)._replace(is_banded=False))
    return {
        "pivoting": Without(
            small._replace(W=0.5 * np.diff(np.eye(64), 2, axis=0)), pivoting.Pivoting, "suits", lambda W: False
        ),
        "coupling matrix": Without(large, InverseSystem, "couples", False),
        "steps in float32": Without(image(5, 128), accelerated, "blocks_for", blocks.Direct),
        "dual CG": Without(image(5, 64), choice, "DualCG", accelerated.ADMM),
        "interior point": Without(series, choice.Outline, "of", not_banded),
        "serial band": Without(series, kernels, "HAS_KERNELS", False),
        "dual descent": Without(isotropic, choice, "DualDescent", None),
        "ridge system": Without(digits_lasso(), choice, "RidgeSystem", InverseSystem),
        "proximal start": Without(sensed_rows(), choice, "ProximalGradient", None),
        "clusters": Without(deblurring, FittedDifferences, "ends", lambda W: None),
        "shared sample weights": Without(weighted, spellings, "shared_sample_weights", lambda *problem: None),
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
    with_path, without = (1e3 * np.median(times, axis=0)).tolist()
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
