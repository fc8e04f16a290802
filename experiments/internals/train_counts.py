"""Learn the network of `deconvolve`, by differentiating through its steps."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments import common
from experiments.recipes import photo_recipes, training_counts
from experiments.recipes.stages import Stages
from jax_blorc.counts import rounds
from jax_blorc.counts.descent import Counts
from jax_blorc.counts.optics import Optics, middle_of
from jax_blorc.counts.weights import LOCAL_FEATURES, OVERALL_FEATURES, Network

STEPS, HIDDEN, STEP_SIZE = 2000, 20, 6e-3
FIRST_FACTORS = (0.2, 1.0, 0.003, 0.01, 0.01)  # On each of the weights.
# The data, the PSF and the grid.
IMAGE, VOLUME = ((44, 44), (21, 21), (64, 64)), ((13, 22, 22), (13, 21, 21), (20, 32, 32))
USUAL_GRADIENT = 10.0
FLUX_SLACK = 0.05  # An error of this share of the flux costs 1 dB.


@functools.partial(jax.jit, static_argnames="steps")
@functools.partial(jax.value_and_grad, has_aux=True)
def loss_and_gradient(network: Network, counts: Counts, truth: jax.Array, steps: int) -> Any:
    found = rounds.deconvolved(network, counts, rounds.Settings(jnp.float32(1), jnp.float32(np.nan)), steps)
    inside = middle_of(counts.y.shape, truth.shape)
    error, before = ((own[inside] - truth) / truth.mean() for own in (found.x + found.background, counts.y))
    gain = 10 * jnp.log10(jnp.mean(before**2) / jnp.mean(error**2))
    flux_error = jnp.mean(error) / (FLUX_SLACK + 3 / jnp.sqrt(truth.sum()))
    return jnp.log2(1 + flux_error**2) - gain, gain


def direction(network: Network, exposure: training_counts.Exposure, grid: tuple[int, ...]) -> Any:
    """The gradient and the gain in dB. The first is limited, or a few point sources would drown the rest."""
    counts = Counts.of(exposure.counts.astype(np.float32), Optics.of(exposure.psf, exposure.spacing, grid), grid)
    steps = rounds.steps_for(float(rounds.contrast_of(counts)))
    (_, gain), gradient = jax.device_get(loss_and_gradient(network, counts, exposure.truth.astype(np.float32), steps))
    size = np.sqrt(sum(np.sum(np.square(layer, dtype=float)) for layer in gradient))
    return [np.nan_to_num(layer / (size + USUAL_GRADIENT)).astype(np.float32) for layer in gradient], gain


def first_network() -> Network:
    random, sizes = np.random.default_rng(0), (LOCAL_FEATURES + OVERALL_FEATURES, HIDDEN)
    layers = [np.pad(random.normal(0, size**-0.5, (HIDDEN, size)), [(0, 0), (0, 1)]) for size in sizes]
    layers.append(np.c_[np.zeros((len(FIRST_FACTORS), HIDDEN)), np.log(FIRST_FACTORS)])
    return [layer.astype(np.float32) for layer in layers]


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--start", type=Path, help="a network to go on from")
    parser.add_argument("--steps", type=int, default=STEPS)
    arguments = parser.parse_args(argv)
    images = photo_recipes.free_images(Stages(arguments, "counts"), collages=0)[0]
    network = list(np.load(arguments.start).values()) if arguments.start else first_network()
    steps = 1 if arguments.quick else arguments.steps
    optimizer = optax.adam(optax.warmup_cosine_decay_schedule(0, STEP_SIZE, steps // 50, steps), b2=0.99)
    state, gains, random = optimizer.init(network), [], np.random.default_rng(steps)

    @jax.jit
    def updated(network: Network, state: Any, directions: list[Network]) -> Any:
        updates, state = optimizer.update(jax.tree.map(lambda *own: sum(own), *directions), state)
        return optax.apply_updates(network, updates), state

    for step in range(1, steps + 1):
        kinds = [IMAGE] if arguments.quick else [IMAGE, IMAGE, IMAGE, VOLUME]
        drawn = [(training_counts.exposure(random, images, *kind[:2]), kind[2]) for kind in kinds]
        directions, own_gains = zip(*(direction(network, *own) for own in drawn), strict=True)
        network, state = updated(network, state, list(directions))
        gains.append(own_gains)
        if step % 100 == 0 or step == steps:
            print(f"step {step}: {np.mean(gains[-100:]):.2f} dB over the data", flush=True)
            np.savez(common.output_path(arguments, "network.npz"), *network)


if __name__ == "__main__":
    main()
