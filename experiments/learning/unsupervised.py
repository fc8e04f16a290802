"""MRI learned from undersampled scans alone, against learning with the true images."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import jax_blorc as blorc
from experiments import common
from experiments.learning.mri_data import SIDE, coil_maps, read_slices, variable_density

NOISE, ACCELERATION = 0.01, 4
SCANNERS = ("one coil", "four coils")


def compared(scanner: str, arguments: Any) -> dict[str, float]:
    side, steps = (16, 2) if arguments.quick else (SIDE, 300)
    (training, _, test), random, key = read_slices(arguments.slices, side), np.random.default_rng(0), jax.random.key(0)
    if scanner == "one coil":
        A: Any = blorc.Fourier(variable_density((side, side), side * side // ACCELERATION, 2, random))
    else:  # Whole lines.
        A = blorc.Coils(coil_maps(4, side), variable_density((side,), side // ACCELERATION, 1.5, random))
    scans, y = (blorc.signals.add_noise(jax.random.key(i), A.apply(x), NOISE) for i, x in enumerate((training, test)))

    def score(x: Any) -> float:
        return round(float(blorc.signals.psnr(x, test, axis=(1, 2)).mean()), 2)

    alone, seconds = common.timed(lambda: blorc.fit_model(noisy=scans, A=A, sigma=NOISE, key=key, steps=steps))
    models = {"from scans alone": alone}
    if not arguments.quick:
        settings: dict[str, Any] = {"steps": steps, "batch_size": 2, "augment": False}
        models["with the truth"] = blorc.fit_model(list(training), A=A, sigma=NOISE, key=key, **settings)
        models["photo-convex"] = blorc.pretrained("photo-convex")
    scores = {name: score(model(y, NOISE, A=A)) for name, model in models.items()}
    return {"zero filled": score(A.adjoint(y))} | scores | {"training alone, s": round(seconds)}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("slices", type=Path, help="an .npz file with an array `slices` of magnitude images")
    parser.add_argument("--scanners", nargs="+", choices=SCANNERS, default=SCANNERS)
    arguments = parser.parse_args(argv)
    numbers = {}
    for scanner in arguments.scanners:
        numbers[scanner] = compared(scanner, arguments)
        print(scanner, numbers[scanner], flush=True)
    common.report(arguments, "unsupervised", numbers)


if __name__ == "__main__":
    main()
