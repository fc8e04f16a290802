"""Slices of a head from 60 noisy projections: the shipped models, against total variation at its best weight."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.transform import iradon, radon

import jax_blorc as blorc
from experiments import common, figures
from experiments.variation import total_variation

THETA = np.arange(0, 180, 3, dtype=np.float32)
NOISE = 0.5  # The largest line integrals are about 80.
LOWEST, SPAN = -1000, 3000  # The Hounsfield units that become 0 to 1.
HELD_OUT = slice(10, None, 3)  # Settings were chosen on the first nine.


def halved(array: np.ndarray, axis: int) -> np.ndarray:
    """The middle sample stays the middle one."""
    return ndimage.convolve1d(array, [0.25, 0.5, 0.25], axis).take(range(0, array.shape[axis], 2), axis)


def problem(units: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The image at half its size, and a sinogram from the full size, which our A therefore does not fit exactly."""
    inside = np.hypot(*(np.indices(units.shape) - len(units) // 2)) < len(units) // 2 - 2
    fine = inside * np.clip((units - LOWEST) / SPAN, 0, 1)
    return halved(halved(fine, 0), 1), random.normal(halved(radon(fine, THETA), 0) / 2, NOISE).astype(np.float32)


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("data", type=Path, help="an .npz with a `volume` of square slices in Hounsfield units")
    arguments = parser.parse_args(argv)
    random = np.random.default_rng(0)
    clean, sinograms = zip(
        *(problem(units, random) for units in np.load(arguments.data)["volume"][HELD_OUT]), strict=True
    )
    A = blorc.Radon(clean[0].shape, THETA)
    inside = np.hypot(*(np.indices(A.shape) - A.shape[0] // 2)) <= A.shape[0] // 2

    def by_variation(weight: float) -> list[Any]:
        return [inside * total_variation(weight, y, A, iterations=40, inner_steps=4) for y in sinograms]

    weight = common.tune(lambda w: common.scores(by_variation(w), clean).mean(), 0.3, 10, 1 if arguments.quick else 5)
    methods = {
        "filtered back-projection": lambda: [iradon(y, THETA, filter_name="hann") for y in sinograms],
        "total variation": lambda: by_variation(weight),
    }
    for name in ("photo-convex", "photo"):
        methods[name] = lambda name=name: [inside * blorc.pretrained(name)(y, NOISE, A=A) for y in sinograms]

    numbers: dict[str, Any] = {"weight of total variation": weight}
    pictures = {"true": clean[0]}
    for name, method in methods.items():
        estimates, seconds = common.timed(method)
        scores = common.scores(estimates, clean)
        numbers[name] = {"psnr": round(scores.mean(), 2), "s for each slice": round(seconds / len(clean), 1)}
        pictures[f"{name}\n{scores[0]:.2f} dB"] = estimates[0]
    figures.row({name: (x - 0.2) / 0.4 for name, x in pictures.items()}, common.output_path(arguments, "ct.jpg"))
    common.report(arguments, "ct", numbers)


if __name__ == "__main__":
    main()
