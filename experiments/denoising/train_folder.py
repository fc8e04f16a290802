"""Learn convex filters from a folder of grey images, with clean targets or from one noisy copy of each."""

from pathlib import Path

import jax

import jax_blorc as blorc
from experiments import common

SIGMA = 25 / 255


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--name", default="filters", help="the model is written to NAME.npz")
    parser.add_argument("--taps", type=int, default=5)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--crop", type=int)
    parser.add_argument("--noisy-only", action="store_true", help="never show training a clean image, nor sigma")
    parser.add_argument("--calibrate", action="store_true", help="hold out one image in 25 for the strength curve")
    arguments = parser.parse_args(argv)
    mesh, images = common.all_cores(arguments), common.read_folder(arguments.folder)
    training = [image for index, image in enumerate(images) if index % 25 or not arguments.calibrate]
    data = (
        {"noisy": common.with_noise(training, SIGMA, 1)}
        if arguments.noisy_only
        else {"clean": training, "sigma": SIGMA}
    )
    model, seconds = common.timed(
        lambda: blorc.fit_model(
            **data,
            W=blorc.transforms.dct_filters((arguments.taps,) * 2, SIGMA),
            steps=2 if arguments.quick else arguments.steps,
            crop=arguments.crop,
            key=jax.random.key(0),
            mesh=mesh,
            callback=common.print_progress,
        )
    )
    if arguments.calibrate:
        model = blorc.calibrate(model, [image[:120, :120] for image in images[::25]], key=jax.random.key(1))
    path = common.output_path(arguments, f"{arguments.name}.npz")
    blorc.save(path, model)
    print(f"wrote {path} after {seconds:.0f} s of training")


if __name__ == "__main__":
    main()
