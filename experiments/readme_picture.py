"""The README's before-and-after picture, on a part of `camera` that the shipped models never saw."""

import numpy as np
from matplotlib.figure import Figure
from skimage import data

import jax_blorc as blorc
from experiments import common, figures


def main(argv: list[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    clean = data.camera()[48:288, 152:392] / 255
    (noisy,) = common.with_noise([clean], 25 / 255)
    images = {"noisy": noisy} | {
        name: blorc.restore(blorc.pretrained(name), noisy) for name in ("photo-convex", "photo")
    }
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    *panels, last = figure.subplots(1, 4)
    for axes, (name, image) in zip(panels, images.items(), strict=True):
        figures.picture(axes, image, f"{name}: {common.scores([image], [clean])[0]:.1f} dB")
    filters = np.asarray(blorc.pretrained("photo-convex").W.filters)
    figures.signed(last, figures.grid(filters, 6), "the filters of photo-convex")
    figure.savefig(common.output_path(arguments, "before_after.png"), dpi=90)


if __name__ == "__main__":
    main()
