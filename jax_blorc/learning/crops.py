"""Training batches cut at random from whole images or series of unequal sizes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_blorc.learning import fingerprint
from jax_blorc.learning.devices import Devices
from jax_blorc.learning.loop import Source
from jax_blorc.learning.step import Batch, StepInfo, TrainState
from jax_blorc.learning.threads import Draw
from jax_blorc.numerics.arrays import Shape
from jax_blorc.reweighting.links import all_others

STEPS_PER_EPOCH = 100  # How often progress is reported and a checkpoint can be saved.
# In the other steps each channel is on its own, so that the model also serves a single one.
LINKED_SHARE = 0.9  # Fitted on training runs.

# From a key and one crop of each version of the data, to (target, input).
MakePair = Callable[..., tuple[Array, Array]]
# From the step's key, the indices of some of its pairs and their batch, to the batch that takes its place.
Measure = Callable[[Array, Array, Batch], Batch]


class Pool(NamedTuple):
    """All signals end to end, so that one compiled program can crop any of them."""

    samples: Array  # (versions, total): clean, noisy, or both, and each channel of those.
    starts: Array
    shapes: Array
    strides: Array
    log_chances: Array


def _pool(versions: Sequence[Sequence[np.ndarray]], crop: Shape) -> Pool:
    shapes = np.array([signal.shape for signal in versions[0]])
    sizes = shapes.prod(axis=1)
    if sizes.sum() >= 2**31:
        raise ValueError(f"The training data has {sizes.sum()} samples; the limit is 2³¹. Use fewer signals.")
    samples = np.stack([np.concatenate([signal.ravel() for signal in version]) for version in versions])
    strides = sizes[:, None] // np.cumprod(shapes, axis=1)
    positions = (shapes - crop + 1).prod(axis=1)
    integers = (jnp.asarray(values, jnp.int32) for values in (np.cumsum(sizes) - sizes, shapes, strides))
    return Pool(
        jnp.asarray(samples, jnp.complex64 if np.iscomplexobj(samples) else jnp.float32),
        *integers,
        jnp.asarray(np.log(positions), jnp.float32),
    )  # type: ignore[call-arg]


def random_crop(key: Array, pool: Pool, crop: Shape, augment: bool) -> Array:
    """The same box of shape `crop` from each version, with every position equally likely."""
    signal_key, corner_key, flip_key, turn_key = jax.random.split(key, 4)
    signal = jax.random.categorical(signal_key, pool.log_chances)
    axes, sides = len(crop), np.array(crop, np.int32)
    corner = jax.random.randint(corner_key, (axes,), 0, pool.shapes[signal] - sides + 1, jnp.int32)
    offsets = jnp.indices(crop, jnp.int32).reshape(axes, -1)
    if augment:  # Flips and permutations of the axes make up all rotations by right angles.
        offsets = jnp.where(jax.random.bernoulli(flip_key, shape=(axes, 1)), sides[:, None] - 1 - offsets, offsets)
        offsets = jax.random.permutation(turn_key, offsets) if len(set(crop)) == 1 else offsets
    indices = pool.starts[signal] + jnp.sum((corner[:, None] + offsets) * pool.strides[signal][:, None], axis=0)
    return pool.samples[:, indices].reshape(-1, *crop)


def _by_channel(batch: Batch, key: Array) -> Batch:
    """From (signals, channels, *crop) to one channel after another."""
    channels = batch.clean.shape[1]
    clean, noisy = (jnp.concatenate(jnp.unstack(pairs, axis=1)) for pairs in (batch.clean, batch.noisy))
    linked = jax.random.bernoulli(jax.random.fold_in(key, 2**30), LINKED_SHARE)  # The members use the small numbers.
    links = jnp.where(linked, jnp.asarray(all_others(channels)), 0)
    return batch._replace(clean=clean, noisy=noisy, include=jnp.tile(batch.include, channels), links=links)


def random_crops(
    versions: Sequence[Sequence[np.ndarray]],
    make_pair: MakePair,
    devices: Devices,
    *,
    crop: Shape,
    border: int,
    batch_size: int,
    steps: int,
    augment: bool,
    measure: Measure | None = None,
    channels: int = 1,
) -> tuple[Source, int]:
    """A source of fresh crops, and the number of its epochs that make up at least `steps` steps.

    With `channels`, so many signals in a row are the channels of one. They are cropped together, and linked.
    """
    pool = _pool([version[channel::channels] for version in versions for channel in range(channels)], crop)

    def draw(key: Array, pool: Pool, members: Array) -> Batch:
        def pair(member: Array) -> tuple[Array, Array]:
            crop_key, noise_key = jax.random.split(jax.random.fold_in(key, member))
            crops = random_crop(crop_key, pool, crop, augment)
            return make_pair(noise_key, *(crops if channels == 1 else crops.reshape(-1, channels, *crop)))

        batch = Batch(*jax.vmap(pair)(members), include=members < batch_size, border=border)
        batch = batch if channels == 1 else _by_channel(batch, key)
        return batch if measure is None else measure(key, members, batch)

    settings = {
        "data": fingerprint.of_arrays((pool.samples, pool.shapes)),
        fingerprint.DETAILS: fingerprint.roughly("data", (pool.samples, pool.shapes)),
        "crop size": crop[0] if len(set(crop)) == 1 else list(crop),
        "augmentation": augment,
    }
    return source_of(draw, pool, devices, batch_size, steps, settings)


def source_of(
    draw: Draw, pool: Any, devices: Devices, batch_size: int, steps: int, settings: dict[str, Any]
) -> tuple[Source, int]:
    """For batches that are drawn afresh from a key at each step."""
    epochs = math.ceil(steps / STEPS_PER_EPOCH)
    per_epoch = math.ceil(steps / epochs)

    def visit(
        step: Callable[..., Any], state: TrainState, key: Array, pool: Any, data: None, warm: None
    ) -> tuple[TrainState, StepInfo, None]:
        batch = draw(key, pool, devices.share(jnp.arange(devices.round_up(batch_size))))
        state, info = step(state, batch)
        return state, info, None

    sizes, settings = np.full(per_epoch, batch_size), settings | {"number of steps": steps, "batch size": batch_size}
    return Source(lambda key: jax.random.split(key, per_epoch), visit, sizes, pool, None, None, settings, draw), epochs
