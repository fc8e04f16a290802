"""A sampling mask for MRI that is learned together with W, against a tuned variable density with as many samples."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jax_blorc as blorc
from experiments import common
from experiments.learning.mri_data import SIDE, coil_maps, read_slices

NOISE, ACCELERATION, BATCH = 0.01, 4, 1
POWERS, DRAWS = (0.5, 1, 1.5, 2, 4, 6, 10, 100), 3
RATES = {"W": 3e-5, "scores": 0.1}
FIRST_SOFTNESS, LAST_SOFTNESS = 1.0, 0.1
TRAINING = blorc.Options.training()


class Scanner:
    """It chooses lines of k-space with four coils, or points with one, which for a real image come in pairs."""

    def __init__(self, side: int, by_lines: bool) -> None:
        radius = np.abs(np.fft.fftfreq(side))
        if by_lines:
            self.groups, self.maps = np.arange(side), coil_maps(4, side)
        else:
            indices = np.arange(side * side).reshape(side, side)
            pairs = np.minimum(indices, indices[np.ix_(*(-np.arange(side),) * 2)])
            _, first, self.groups = np.unique(pairs, return_index=True, return_inverse=True)
            radius, self.maps = np.hypot(radius[:, None], radius[None]).ravel()[first], None
        self.radius, self.count = radius + 1e-3, len(radius) // ACCELERATION

    def mask(self, scores: Any, softness: Any = None) -> Array:
        """The `count` groups of the highest scores, or a smooth step between those and the others."""
        margin = scores - jnp.mean(jnp.sort(scores)[-self.count - 1 :][:2])
        return (margin > 0 if softness is None else jax.nn.sigmoid(margin / softness))[self.groups]

    def variable_density(self, power: float, seed: int) -> np.ndarray:
        return np.float32(np.random.default_rng(seed).gumbel(size=self.radius.shape) - power * np.log(self.radius))

    def decibels(self, W: Any, mask: Array, clean: Array, key: Array, options: blorc.Options = TRAINING) -> Array:
        A = blorc.Fourier(mask) if self.maps is None else blorc.Coils(self.maps, mask)
        x = blorc.reconstruct(W, blorc.signals.add_noise(key, A.apply(clean), NOISE), A, options=options)
        return jnp.mean(blorc.signals.psnr(x, clean, axis=(1, 2)))


def trained(scanner: Scanner, start: dict[str, Any], images: np.ndarray, steps: int, learns_mask: bool) -> Any:
    rates = {name: optax.adam(optax.cosine_decay_schedule(rate, steps)) for name, rate in RATES.items()}
    optimizer = optax.partition(rates, {name: name for name in RATES})

    def loss(params: Any, progress: Array, key: Array) -> Array:
        softness = FIRST_SOFTNESS * (LAST_SOFTNESS / FIRST_SOFTNESS) ** progress
        pick, noise, jitter = jax.random.split(key, 3)
        # Scores that are shaken as much as the step is soft let every group be tried in and out.
        scores = params["scores"] + learns_mask * softness * jax.random.logistic(jitter, params["scores"].shape)
        mask = scanner.mask(scores, softness / 2 if learns_mask else None)
        return -scanner.decibels(params["W"], mask, jax.random.choice(pick, images, (BATCH,)), noise)

    def step(carried: Any, index: Array) -> tuple[Any, None]:
        params, state = carried
        updates, state = optimizer.update(jax.grad(loss)(params, index / steps, jax.random.key(index)), state)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (start, optimizer.init(start)), jnp.arange(steps))[0][0]


def compared(by_lines: bool, arguments: Any) -> dict[str, Any]:
    side, steps = (16, 2) if arguments.quick else (SIDE, 300)
    (training, validation, test), scanner = read_slices(arguments.slices, side), Scanner(side, by_lines)
    evaluate = jax.jit(functools.partial(scanner.decibels, key=jax.random.key(0), options=blorc.Options.training(2)))

    def score(params: Any, images: np.ndarray) -> float:
        return round(float(evaluate(params["W"], scanner.mask(params["scores"]), images)), 2)

    W = blorc.transforms.dct_filters((3, 3), NOISE / 2)
    drawn = {(power, seed): scanner.variable_density(power, seed) for power in POWERS for seed in range(DRAWS)}
    power, seed = max(drawn, key=lambda own: score({"W": W, "scores": drawn[own]}, validation[::4]))
    fixed = trained(scanner, {"W": W, "scores": drawn[power, seed]}, training, steps, learns_mask=False)
    smooth = np.float32(-2 * np.log(scanner.radius))
    learned = trained(scanner, {"W": W, "scores": smooth}, training, steps, learns_mask=True)
    return {
        "power": power,
        **{
            name: {"validation": score(params, validation), "test": score(params, test)}
            for name, params in (("variable density", fixed), ("learned", learned))
        },
    }


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("slices", type=Path, help="an .npz file with an array `slices` of magnitude images")
    parser.add_argument("--patterns", nargs="+", choices=("points", "lines"), default=("points", "lines"))
    arguments = parser.parse_args(argv)
    common.report(arguments, "mask", {name: compared(name == "lines", arguments) for name in arguments.patterns})


if __name__ == "__main__":
    main()
