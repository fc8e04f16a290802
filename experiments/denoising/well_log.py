"""Denoise a series that has no clean version: with filters learned from it, and with the shipped models."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jax_blorc as blorc
from experiments import common


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("file", type=Path, help="one reading on each line")
    arguments = parser.parse_args(argv)
    series = np.loadtxt(arguments.file)
    own = blorc.fit_model(noisy=[series], key=jax.random.key(0), steps=2 if arguments.quick else 3000)
    models = {"learned from the noisy series alone": own}
    models |= {f"shipped {name}": blorc.pretrained(name) for name in ("series", "steps")}
    figure, numbers = Figure(figsize=(11, 6.5), layout="constrained"), {"estimated sigma": blorc.estimate_noise(series)}
    for axes, (name, model) in zip(figure.subplots(3, sharex=True), models.items(), strict=True):
        result = blorc.restore(model, series)
        numbers[f"removed by {name}, rms"] = np.std(series - result)
        axes.plot(series, "0.75", result, "C0", linewidth=0.9)
        axes.set_title(name)
    figure.savefig(common.output_path(arguments, "well_log.png"), dpi=90)
    common.report(arguments, "well_log", numbers)


if __name__ == "__main__":
    main()
