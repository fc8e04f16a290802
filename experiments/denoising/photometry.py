"""How much of their flux point sources keep under `restore`, by their peak signal-to-noise ratio."""

import numpy as np

import jax_blorc as blorc
from experiments import common

RATIOS = (3, 5, 7, 10, 20)
CELL = 32  # Each source has a square of this side to itself.
WIDTHS = (0.7, 1.0, 1.5)  # The standard deviation of a source, in pixels.
APERTURE = 5.0  # The radius within which it is summed.


def kept_flux(ratio: float, width: float, count: int, random: np.random.Generator) -> float:
    """The share of their true flux in the apertures, over count × count sources in white noise of level 1."""
    centres = CELL / 2 + random.uniform(-0.5, 0.5, (2, count, 1, count, 1))
    down, across = np.arange(CELL).reshape(1, -1, 1, 1) - centres[0], np.arange(CELL).reshape(1, 1, 1, -1) - centres[1]
    radius = np.hypot(down, across).reshape(count * CELL, -1)
    clean = ratio * np.exp(-0.5 * (radius / width) ** 2)
    result = blorc.restore(blorc.pretrained("photo"), random.normal(clean))
    return float(np.sum(result[radius <= APERTURE]) / np.sum(clean[radius <= APERTURE]))


def main(argv: list[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    random, count = np.random.default_rng(0), 8 if arguments.quick else 16
    shares = {
        f"width {width}": {f"peak SNR {ratio}": kept_flux(ratio, width, count, random) for ratio in RATIOS}
        for width in WIDTHS
    }
    common.report(arguments, "photometry", shares)


if __name__ == "__main__":
    main()
