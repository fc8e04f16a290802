"""Rebuild a shipped model, from scikit-image's freely licensed images or from synthetic series."""

import argparse
import dataclasses
import math
from typing import Any

import jax
import numpy as np
import optax
from skimage import color, data, transform

import jax_blorc as blorc
from experiments import common

SIGMA = 25 / 255
# CC0, then public domain. `cell`, `retina` and `clock` are free too, but too blurred to teach anything.
TEXTURES = ("brick", "grass", "gravel", "text")
SCENES = ("camera", "chelsea", "coffee", "astronaut", "rocket")


def free_images() -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Training and validation parts of the images, with no pixel in common."""
    training, validation = [], []
    for name in SCENES + TEXTURES:
        image = getattr(data, name)() / 255
        grey = color.rgb2gray(image) if image.ndim == 3 else image
        if name == "camera":  # The demo and the README show the part that is left out.
            parts = [grey[288:], grey[:288, :152]]
            validation.append(grey[:240, 392:])
        else:
            parts = [image[:, :-120]]
            validation.append(grey[-240:, -120:])
        if name in TEXTURES:  # They would otherwise outweigh the scenes.
            parts = [parts[0][:300]]
        for part in parts:
            planes = [color.rgb2gray(part), part[..., 0], part[..., 2]] if part.ndim == 3 else [part]
            # Smaller copies are sharper, and show other scales of the same scenes.
            for plane, scale in zip(planes * 4, (1, 0.75, 0.55, 0.4), strict=False):
                training.append(plane if scale == 1 else transform.rescale(plane, scale, order=3, anti_aliasing=False))
    return [image for image in training if min(image.shape) >= 56], validation


def photo_convex(steps: int, **settings: Any) -> blorc.Model:
    training, validation = free_images()
    model = blorc.fit_model(training, sigma=SIGMA, steps=steps, key=jax.random.key(0), **settings)
    return blorc.calibrate(model, validation, key=jax.random.key(1))


def photo(steps: int, **settings: Any) -> blorc.Model:
    training, validation = free_images()
    sigmas = (8 / 255, 45 / 255)
    level = float(np.mean(sigmas))
    convex = blorc.fit_model(training, sigma=level, steps=steps // 20, key=jax.random.key(0), **settings)
    start = blorc.Reweighted.create(convex.W, level, key=jax.random.key(1), passes=2, hidden=48)
    options = blorc.Options(max_iter=10, smoothing=0.1, warn=False)
    model = blorc.fit_model(
        training,
        sigma=sigmas,
        W=start,
        steps=steps,
        crop=56,
        options=options,
        key=jax.random.key(2),
        **settings,
    )
    return blorc.calibrate(
        made_exact(model, training, sigmas, steps // 6, **settings), validation, key=jax.random.key(4)
    )


def made_exact(model: blorc.Model, training: Any, sigmas: Any, steps: int, **settings: Any) -> blorc.Model:
    """Go on with nearly exact solves. Cheap ones teach the weights to lean on the smoothing and the budget."""

    def adam(rate: float) -> optax.GradientTransformation:
        return optax.adam(optax.warmup_cosine_decay_schedule(0, rate, steps // 30, steps), b2=0.99)

    parts = {"W": adam(1e-3 * model.sigma), "rest": adam(3e-3)}
    optimizer = optax.partition(parts, dataclasses.replace(model.W, W="W", sensors="rest", maps="rest"))
    settings |= {"optimizer": optimizer, "options": blorc.Options(max_iter=30, smoothing=0.01, warn=False)}
    exact = blorc.fit_model(training, sigma=sigmas, W=model.W, steps=steps, crop=56, key=jax.random.key(3), **settings)
    history = jax.tree.map(lambda *stages: np.concatenate(stages), model.history, exact.history)
    return dataclasses.replace(exact, iterations=16, history=history)


def steps(steps: int, **settings: Any) -> blorc.Model:
    chances = (0.01, 0.03, 0.06, 0.1, 0.1, 0.1, 0.15)
    keys = jax.random.split(jax.random.key(0), len(chances))
    training = [
        np.asarray(blorc.signals.piecewise_constant(key, 1, 400_000, jump_probability=chance)[0])
        for key, chance in zip(keys, chances, strict=True)
    ]
    sigmas, taps = (0.02, 0.18), 16
    # Sensors start as comparisons of the means on the two sides of a step, over several lengths.
    lengths = [(left, right) for left in (1, 2, 4, 8) for right in (1, 2, 4, 8)]
    sensors = np.zeros((len(lengths), taps), np.float32)
    for sensor, (left, right) in zip(sensors, lengths, strict=True):
        sensor[taps // 2 - left : taps // 2], sensor[taps // 2 : taps // 2 + right] = -1 / left, 1 / right
    start = blorc.Reweighted.create(
        blorc.transforms.difference_filters(1, 0.14),
        math.fsum(sigmas) / 2,
        key=jax.random.key(1),
        passes=3,
        sensors=blorc.Convolution(sensors),
    )
    options = blorc.Options(max_iter=40, smoothing=0.003, warn=False)
    model = blorc.fit_model(
        training,
        sigma=sigmas,
        W=start,
        steps=steps,
        batch_size=16,
        options=options,
        key=jax.random.key(2),
        **settings,
    )
    return dataclasses.replace(model, iterations=200)


RECIPES = {"photo-convex": (photo_convex, 3000), "photo": (photo, 9000), "steps": (steps, 10_000)}


def main(argv: list[str] | None = None) -> None:
    parser: argparse.ArgumentParser = common.parser(__doc__)
    parser.add_argument("name", choices=RECIPES)
    arguments = parser.parse_args(argv)
    recipe, count = RECIPES[arguments.name]
    count = 20 if arguments.quick else count
    mesh = common.all_cores(arguments)
    model, seconds = common.timed(lambda: recipe(count, mesh=mesh, callback=common.print_progress))
    source = "synthetic series" if arguments.name == "steps" else "scikit-image's " + ", ".join(SCENES + TEXTURES)
    description = f"Trained on {source}: python -m experiments.train_shipped {arguments.name}"
    path = common.output_path(arguments, f"{arguments.name}.npz")
    blorc.save(path, dataclasses.replace(model, description=description, multiscale=model.axes == 2))
    print(f"wrote {path} after {seconds:.0f} s")


if __name__ == "__main__":
    main()
