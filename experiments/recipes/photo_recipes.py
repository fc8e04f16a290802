"""How `photo` and `photo-convex` are trained."""

import dataclasses
from typing import Any

import jax
import numpy as np
import optax

import jax_blorc as blorc
from experiments.recipes import training_images
from experiments.recipes.stages import Stages, falling_to_exact
from experiments.recipes.training_images import Images

SIGMAS = (6 / 255, 48 / 255)
FOR_TEXTURE = 0.94  # On the strength of photo-convex. It suits a wider range of photographs than the nine.
COLLAGES = 800  # They give about half of the crops.
# With this much smoothing, so few iterations nearly converge. The model gets two more.
OPTIONS = blorc.Options(max_iter=6, smoothing=0.2, warn=False)


def free_images(stages: Stages, collages: int = COLLAGES) -> tuple[Images, Images]:
    """Photographs and collages in grey, and those that have colour."""
    random, photographs = np.random.default_rng(0), training_images.photographs()[0]
    made = [training_images.collage(random, photographs) for _ in range(stages.count(collages))]
    scaled = training_images.at_all_scales(photographs)
    grey = training_images.in_grey(scaled + made) + training_images.in_grey(scaled, random)
    return grey, [image for image in 3 * scaled + made if image.ndim == 3]


def photo(stages: Stages, folder_images: Images | None = None) -> blorc.Model:
    """From the free images, or from grey ones of your own, which leave the reading of other channels untrained."""
    grey, colour = free_images(stages) if folder_images is None else (folder_images, None)
    convex = stages.fit("convex", grey, sigma=float(np.mean(SIGMAS)), steps=1500)
    start = blorc.Reweighted.create(
        convex.W, convex.sigma, key=jax.random.key(1), hidden=56, sensors=_sensors(convex.W), dilations=(1, 2, 4, 1)
    )
    settings: dict[str, Any] = {"sigma": SIGMAS, "options": OPTIONS}
    model = stages.fit("grey", grey, W=start, steps=32_000, batch_size=4, crop=58, **settings)
    if colour is not None:
        steps = 10_000
        settings |= {"optimizer": _only_sharing(model.W, stages.count(steps)), "channel_axis": -1}
        linked = stages.fit("colour", colour, W=model.W, steps=steps, batch_size=2, crop=36, **settings)
        model = dataclasses.replace(model, W=linked.W)
    return dataclasses.replace(model, iterations=8, multiscale=True)


def _sensors(W: blorc.Convolution) -> blorc.Convolution:
    """W's filters with room to grow, and the eight smoothest cosines of that size."""
    cosines = blorc.transforms.dct_filters((7, 7), 1.0).filters
    frequencies = np.hypot(*np.indices((7, 7))).ravel()[1:]
    smoothest = np.argsort(frequencies, kind="stable")[:8]
    return blorc.Convolution(np.concatenate([np.pad(W.filters, [(0, 0), (1, 1), (1, 1)]), cosines[smoothest]]))


def _only_sharing(W: blorc.Reweighted, steps: int) -> optax.GradientTransformation:
    """It moves only the layers that read other channels, so the results for grey images stay as they are."""
    labels = jax.tree.map_with_path(lambda path, _: "share" if path[-1].name == "share" else "rest", W)
    muon = optax.chain(optax.normalize_by_update_norm(), optax.contrib.muon(optax.linear_schedule(6e-3, 0, steps)))
    return optax.partition({"share": muon, "rest": optax.set_to_zero()}, labels)


def photo_convex(stages: Stages) -> blorc.Model:
    """Filters of 7×7 gain little, and their weak outer taps leave the edges of a reconstruction unpenalised."""
    options = falling_to_exact(max_iter=12, smoothing=0.1)
    training, validation = map(training_images.in_grey, training_images.photographs())
    model = stages.fit("all", training_images.at_all_scales(training), sigma=25 / 255, steps=2000, options=options)
    # At full size these pictures are softer than most, and would call for too strong a penalty.
    held_out = [training_images.rescaled(image, 0.5) for image in validation[: stages.count(9)]]
    model = dataclasses.replace(model, iterations=16, multiscale=True)
    model = blorc.calibrate(model, held_out, key=jax.random.key(1))
    return dataclasses.replace(model, strength=model.strength * [[1], [FOR_TEXTURE]])
