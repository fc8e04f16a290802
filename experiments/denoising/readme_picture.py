"""The README's before-and-after pictures, of images that the shipped models never saw."""

import numpy as np
from matplotlib.figure import Figure
from skimage import data

import jax_blorc as blorc
from experiments import common, figures

BRIGHTENING = 4  # For display only: the noise lies in the dark sky.


def added_noise() -> Figure:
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
    return figure


def real_noise() -> Figure:
    recorded = data.hubble_deep_field()
    result = blorc.restore(blorc.pretrained("photo"), recorded, channel_axis=-1)
    print(blorc.measure_noise(recorded, channel_axis=-1))
    before, after = (BRIGHTENING * (image[330:510, 380:560] / 255) for image in (recorded, result))
    images = {"as published": before, "restored, with nothing given": after, "what was removed": 0.5 + before - after}
    figure = Figure(figsize=(12, 4.3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        figures.picture(axes, image.clip(0, 1), title)
    return figure


def main(argv: list[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    added_noise().savefig(common.output_path(arguments, "before_after.png"), dpi=90)
    real_noise().savefig(common.output_path(arguments, "real_noise.png"), dpi=90)


if __name__ == "__main__":
    main()
