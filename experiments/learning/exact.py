"""The time of a loss and its exact gradient in a strength, at the size of images, with default options."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from skimage import data, transform

import jax_blorc as blorc
from experiments import common
from experiments.learning.mri_data import coil_maps, variable_density
from experiments.learning.task import BLUR, NOISE, blurred

CASES = ("blur 64", "blur 200", "coils 96", "radon 64")
COILS, VIEWS, PHOTONS = 8, 30, 100.0


def problem_of(kind: str, side: int) -> tuple[np.ndarray, np.ndarray, Any, dict[str, Any]]:
    """The clean image, its measurement, W, and the other arguments of `reconstruct`."""
    random = np.random.default_rng(0)
    clean = transform.resize(data.camera() / 255, (side, side), anti_aliasing=True).astype(np.float32)
    if kind == "blur":
        return clean, blurred(clean, random), blorc.transforms.total_variation(2, 0.002, isotropic=True), {"A": BLUR}
    if kind == "radon":
        rows, columns = np.indices((side, side)) / side - 0.5
        A: Any = blorc.Radon(side, np.linspace(0, 180, VIEWS, endpoint=False))
        clean = np.where(np.hypot(rows, columns) < 0.48, clean, 0)
        counts = (random.poisson(PHOTONS * np.asarray(A.apply(clean))) / PHOTONS).astype(np.float32)
        others = {"A": A, "bounds": (0, None), "datafit": blorc.datafits.Poisson()}
        return clean, counts, blorc.transforms.total_variation(2, 0.02), others
    A = blorc.Coils(coil_maps(COILS, side), variable_density((side,), side // 4, 1.5, random))
    y = np.asarray(blorc.signals.add_noise(jax.random.key(0), A.apply(clean), NOISE))
    return clean, y, blorc.transforms.total_variation(2, 0.004), {"A": A}


def measured(kind: str, side: int) -> dict[str, Any]:
    clean, y, W, others = problem_of(kind, side)

    def loss(strength: jax.Array, y: jax.Array) -> tuple[jax.Array, blorc.Solution]:
        found = blorc.solve(W, y, weights=strength, **others)
        return jnp.mean(jnp.abs(found.x - clean) ** 2), found

    compiled = jax.jit(jax.value_and_grad(loss, has_aux=True)).lower(jnp.float32(1), y).compile()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ((error, found), slope), seconds = common.timed(lambda: compiled(jnp.float32(1), y))
    return {
        "s": round(seconds, 2),
        "iterations": int(found.iterations),
        "converged": bool(found.converged) and not caught,
        "dB": round(-10 * float(np.log10(error)), 2),
        "relative slope": round(float(slope / error), 4),
    }


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--cases", nargs="+", default=CASES, help='each a kind and a side, such as "blur 128"')
    arguments = parser.parse_args(argv)
    cases = ["blur 12"] if arguments.quick else arguments.cases
    common.report(arguments, "exact", {case: measured(case.split()[0], int(case.split()[1])) for case in cases})


if __name__ == "__main__":
    main()
