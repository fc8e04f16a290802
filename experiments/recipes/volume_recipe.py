"""How `volume` is trained. It starts as `photo` in each frame, with further filters that span the frames."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft

import jax_blorc as blorc
from experiments.common import log_uniform
from experiments.recipes import photo_recipes, training_volumes
from experiments.recipes.stages import Stages
from experiments.recipes.training_images import Images
from experiments.recipes.training_volumes import crop_of

BATCH, STACKS, ITERATIONS = 2, 700, 7
CROPS = ((7, 36, 36), (7, 36, 36), (12, 28, 28))  # Each with a frame of margin at both ends.
BORDER = 4
SIGMAS = (7 / 255, 50 / 255)
NEW_FEATURES, FIRST_LOG_WEIGHT = 16, -3.5
OWN, MEAN, BEFORE, AFTER, BEND = np.array([[0, 1, 0], [1, 1, 1], [-1, 1, 0], [0, 1, -1], [-1, 2, -1]], float)


class Stage(NamedTuple):
    name: str
    steps: int
    shares: dict[str, float]  # Of each kind of crop.
    least_error: float  # In variances of the noise. The loss counts decibels above this.
    seed: int


# The second stage wins back what the first loses within a frame.
FIRST = Stage("frames", 4000, {"stack": 0.66, "still": 0.11, "cut": 0.05, "unrelated": 0.18}, 0.03, seed=0)
SECOND = Stage("unrelated", 7500, {"stack": 0.62, "still": 0.04, "cut": 0.04, "unrelated": 0.3}, 0.005, seed=1000)


def volume(stages: Stages) -> blorc.Model:
    photo, random = blorc.pretrained("photo"), np.random.default_rng(0)
    images = photo_recipes.free_images(stages, collages=250)[0]
    makers = [lambda: training_volumes.film(random, images)] * 9 + [lambda: training_volumes.tissue(random)] * 8
    makers += [lambda: training_volumes.specks(random)] * 3
    stacks = [makers[index % len(makers)]().astype(np.float32) for index in range(stages.count(STACKS))]

    def trained(W: blorc.Reweighted, stage: Stage) -> blorc.FitResult:
        def loss(x: jax.Array, clean: jax.Array) -> jax.Array:
            error = (x - clean)[1:-1, BORDER:-BORDER, BORDER:-BORDER] / photo.sigma
            return photo.sigma**2 * jnp.log(jnp.mean(error**2) + stage.least_error)

        return stages.fit_batches(
            stage.name,
            W,
            lambda done: _batches(np.random.default_rng(stage.seed + done), stacks, images, photo, stage.shares),
            steps=stage.steps,
            loss=loss,
            options=blorc.Options(max_iter=ITERATIONS, smoothing=photo.smoothing, warn=False),
        )

    first = trained(_across_frames(photo.W, random), FIRST)
    result = trained(first.W, SECOND)
    return dataclasses.replace(photo, W=result.W, history=result.history, iterations=ITERATIONS, multiscale=False)


def _batches(
    random: np.random.Generator, stacks: Images, images: Images, photo: blorc.Model, shares: dict[str, float]
) -> Iterator[Any]:
    def from_stack(shape: tuple[int, ...]) -> np.ndarray:
        stack = stacks[random.integers(len(stacks))]
        return crop_of(random, stack[:: 2 if random.uniform() < 0.2 and 2 * shape[0] <= len(stack) else 1], shape)

    def frame(shape: tuple[int, ...]) -> np.ndarray:
        if random.uniform() < 0.2:
            return from_stack((1, *shape[1:]))[0]
        return crop_of(random, images[random.integers(len(images))], shape[1:])

    def pair(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        kind = random.choice(list(shares), p=list(shares.values()))
        if kind in ("still", "unrelated"):
            clean = np.array([frame(shape)] * shape[0] if kind == "still" else [frame(shape) for _ in range(shape[0])])
        else:
            cut = random.integers(1, shape[0]) if kind == "cut" else 0
            clean = np.concatenate([from_stack(shape)[:cut], from_stack(shape)[cut:]])
        clean = (clean - clean.mean()) * photo.sigma / log_uniform(random, *SIGMAS)
        noisy = random.normal(clean, photo.sigma).astype(np.float32)
        if kind == "unrelated":  # There is no more to learn, and this target has less scatter than the truth.
            clean = np.array(photo(noisy, photo.sigma))
        elif random.uniform() < 0.03:  # A video whose rate was converted repeats frames, with their noise.
            clean, noisy = (own[np.arange(shape[0]) * 2 // 3] for own in (clean, noisy))
        for end, inner in ((0, 1), (-1, -2)):  # At the end of a stack, the margin repeats the last frame.
            if random.uniform() < 0.4:
                clean[end], noisy[end] = clean[inner], noisy[inner]
        return clean.astype(np.float32), noisy

    while True:
        shape = CROPS[random.integers(len(CROPS))]
        yield tuple(map(np.stack, zip(*(pair(shape) for _ in range(BATCH)), strict=True)))


def _filters(side: int, *kinds: tuple[np.ndarray, int, slice]) -> np.ndarray:
    """Of unit norm. Each kind is a profile across frames times some of the smoothest cosines of a given side."""
    filters = []
    for profile, own_side, chosen in kinds:
        cosines = fft.idctn(np.eye(own_side**2).reshape(-1, own_side, own_side), axes=(1, 2), norm="ortho")
        order = np.argsort(np.hypot(*np.indices((own_side, own_side))).ravel(), kind="stable")
        for cosine in cosines[order[chosen]]:
            filters.append(np.multiply.outer(profile / np.linalg.norm(profile), np.pad(cosine, (side - own_side) // 2)))
    return np.array(filters)


def _across_frames(flat: blorc.Reweighted, random: np.random.Generator) -> blorc.Reweighted:
    """The new rows are weak, and the new sensors and features do not yet reach the old ones."""
    own_rows, own_sensors = (OWN[:, None, None] * np.asarray(bank.filters)[:, None] for bank in (flat.W, flat.sensors))
    rows = _filters(5, (BEFORE, 3, slice(9)), (BEND, 3, slice(3)), (BEND, 5, slice(1)), (MEAN, 3, slice(1, 4)))
    rows *= np.median(np.linalg.norm(own_rows.reshape(len(own_rows), -1), axis=1))
    changes = [(profile, side, slice(3)) for profile in (BEFORE, AFTER) for side in (3, 7)]
    sensors = _filters(7, *changes, (BEND, 5, slice(4)), (MEAN, 5, slice(1, 9)))

    def widened(old: Any) -> Any:
        hidden, seen = len(old.sense), len(own_sensors)
        new_sensors = np.repeat([seen, 2 * seen], len(sensors))  # Those of the data, and those of the last result.

        def grown(layer: Any, new_inputs: Any, new_outputs: int, spread: float) -> np.ndarray:
            layer = np.insert(layer, new_inputs, 0, axis=-1)
            added = random.normal(0, spread, (*layer.shape[:-2], new_outputs, layer.shape[-1]))
            return np.concatenate([layer, added], axis=-2)

        new_features = [hidden] * NEW_FEATURES
        sense = grown(old.sense, new_sensors, NEW_FEATURES, 0.03)
        for column in new_sensors + np.arange(len(new_sensors)):
            sense[hidden:, column] = random.normal(0.05, 0.2, NEW_FEATURES)
        spread = np.pad(old.spread, [(0, 0), (0, 2), (0, 0)])
        added = random.normal(1 / 11, 0.1, (*spread.shape[:2], NEW_FEATURES))
        emit = grown(old.emit, new_features, len(rows), 0)
        emit[-len(rows) :, -1] = FIRST_LOG_WEIGHT
        return dataclasses.replace(
            old,
            sense=sense,
            share=grown(old.share, new_features, NEW_FEATURES, 0),
            spread=np.concatenate([spread, added], axis=-1),
            combine=grown(old.combine, new_features, NEW_FEATURES, 0.03),
            emit=emit,
        )

    banks = (blorc.Convolution(np.concatenate(own)) for own in ((own_rows, rows), (own_sensors, sensors)))
    return jax.tree.map(np.float32, blorc.Reweighted(*banks, tuple(map(widened, flat.maps)), flat.sigma))
