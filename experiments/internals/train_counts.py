"""Learn the network of `deconvolve`, by differentiating through its steps. An interrupted run goes on."""

import functools
import pickle
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
import optax

from experiments import common
from experiments.internals.counts_gradient import gradient_of
from experiments.internals.soap import Soap
from experiments.inverse.richardson_lucy import best_iterate
from experiments.recipes import photo_recipes, training_counts
from experiments.recipes.stages import Stages
from experiments.recipes.training_images import Images
from jax_blorc.numerics.arrays import Shape
from jax_blorc.restoring.counts.descent import Counts
from jax_blorc.restoring.counts.optics import Optics, middle_of
from jax_blorc.restoring.counts.weights import LOCAL_FEATURES, OVERALL_FEATURES, Network

STEPS, HIDDEN, STEP_SIZE = 2200, 24, 7e-3
FIRST_FACTORS = (0.05, 1.0, 0.002, 0.5, 0.5, 0.5, 0.1)  # On each of the weights.
USUAL_GRADIENT = 10.0


class Kind(NamedTuple):
    shape: Shape
    taps: Shape
    grid: Shape
    rounds: int  # At most.
    problems: int
    per_step: float


IMAGE = Kind((44, 44), (21, 21), (64, 64), rounds=8, problems=4000, per_step=4)
VOLUME = Kind((14, 20, 20), (13, 17, 17), (24, 32, 32), rounds=7, problems=500, per_step=0.4)
DEEP_VOLUME = Kind((16, 32, 32), (17, 33, 33), (24, 48, 48), rounds=7, problems=300, per_step=0.15)


class Problem(NamedTuple):
    counts: Counts
    truth: np.ndarray
    to_beat: float  # The error of Richardson-Lucy at its best, in dB.


def problem_of(images: Images, kind: Kind, seed: int) -> Problem:
    exposure = training_counts.exposure(np.random.default_rng([seed, *kind.shape]), images, kind.shape, kind.taps)
    optics, truth = Optics.of(exposure.psf, exposure.spacing, kind.grid), exposure.truth.astype(np.float32)
    counts = Counts.of(exposure.counts.astype(np.float32), optics, kind.grid)
    corner = [-own.start for own in middle_of(kind.grid, kind.shape)]
    y, seen = (np.roll(own, corner, range(truth.ndim)) for own in (counts.y, counts.seen))
    free = seen if exposure.is_dark else np.ones_like(seen)
    error = best_iterate(y, seen, optics.transfer, free, exposure.background, truth, 2000 if y.ndim == 2 else 500).error
    return Problem(counts, truth, float(10 * np.log10(error / truth.mean() ** 2)))


def direction(network: Network, problem: Problem, most_rounds: int) -> tuple[Network, float]:
    """The gradient, and the gain over Richardson-Lucy in dB.

    The first is limited, or a few point sources would drown the rest. It counts for more where the gain is low.
    """
    gradient, error = gradient_of(network, problem.counts, problem.truth, most_rounds)
    size, gain = np.sqrt(sum(np.sum(np.square(layer, dtype=float)) for layer in gradient)), problem.to_beat - error
    weight = min(0.35 + np.logaddexp(0, 1 - gain) / 2, 3) / (size + USUAL_GRADIENT)
    return [np.nan_to_num(weight * layer) for layer in gradient], gain


def first_network() -> Network:
    random, sizes = np.random.default_rng(0), (LOCAL_FEATURES + OVERALL_FEATURES, HIDDEN)
    layers = [np.pad(random.normal(0, size**-0.5, (HIDDEN, size)), [(0, 0), (0, 1)]) for size in sizes]
    layers.append(np.c_[np.zeros((len(FIRST_FACTORS), HIDDEN)), np.log(FIRST_FACTORS)])
    return [layer.astype(np.float32) for layer in layers]


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--steps", type=int, default=STEPS)
    arguments = parser.parse_args(argv)
    images = photo_recipes.free_images(Stages(arguments, "counts"), collages=0)[0]
    problem = functools.cache(functools.partial(problem_of, images))
    steps, kinds = (1, [IMAGE]) if arguments.quick else (arguments.steps, [DEEP_VOLUME, VOLUME, IMAGE])
    schedule = optax.linear_onecycle_schedule(steps + 1, STEP_SIZE, 0.02, 0.98, div_factor=20, final_div_factor=10)
    network, gains, random, done = first_network(), [], np.random.default_rng(0), 0
    optimizers, checkpoint = [Soap(layer.shape) for layer in network], common.output_path(arguments, "counts.pickle")
    if checkpoint.exists():
        network, optimizers, random, done = pickle.loads(checkpoint.read_bytes())

    def of_draw(kind: Kind, seed: int) -> tuple[Network, float]:
        return direction(network, problem(kind, seed), kind.rounds)

    with ThreadPoolExecutor(2) as threads:
        for step in range(done, steps):
            drawn = [kind for kind in kinds for _ in range(int(kind.per_step + random.uniform()))]
            seeds = [int(random.integers(kind.problems)) for kind in drawn]
            directions, own_gains = zip(*threads.map(of_draw, drawn, seeds), strict=True)
            layers = zip(network, optimizers, jax.tree.map(lambda *own: sum(own), *directions), strict=True)
            network = [np.float32(layer - float(schedule(step)) * own.direction(total)) for layer, own, total in layers]
            gains += own_gains
            if step % 100 == 99 or step == steps - 1:
                low, mean = np.nanquantile(gains, 0.1), np.nanmean(gains)
                print(f"step {step + 1}: {mean:.2f} dB over Richardson-Lucy; a tenth are below {low:.2f}", flush=True)
                np.savez(common.output_path(arguments, "network.npz"), *network)
                checkpoint.write_bytes(pickle.dumps((network, optimizers, random, step + 1)))
                gains.clear()


if __name__ == "__main__":
    main()
