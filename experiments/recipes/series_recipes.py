"""How `series` and `steps` are trained."""

import dataclasses
import math

import jax
import numpy as np

import jax_blorc as blorc
from experiments.recipes import training_series
from experiments.recipes.stages import Stages, falling_to_exact

OPTIONS = blorc.Options(max_iter=12, smoothing=0.1, warn=False)


def series(stages: Stages) -> blorc.Model:
    random = np.random.default_rng(0)
    training = [training_series.mixture(random) for _ in range(stages.count(20_000))]
    model = stages.fit("all", training, sigma=1.0, W=series_start(), steps=16_000, crop=512, options=OPTIONS)
    return dataclasses.replace(model, iterations=40)  # Training gets by with fewer, but those have not quite converged.


def series_start(
    passes: int = 2, hidden: int = 40, dilations: tuple[int, ...] = (1, 2, 4, 8, 16, 32)
) -> blorc.Reweighted:
    filters = _bank(33, widths=(1.2, 2.5, 5), periods=(2.4, 3.3, 5, 8))
    sensors = _bank(65, widths=(1.2, 2.5, 5, 10), periods=(2.2, 2.7, 3.4, 4.4, 6, 8, 12, 18))
    W, key = blorc.Convolution(0.15 * filters), jax.random.key(1)
    return blorc.Reweighted.create(
        W, 1.0, key=key, passes=passes, hidden=hidden, sensors=blorc.Convolution(sensors), dilations=dilations
    )


def _bank(taps: int, widths: tuple[float, ...], periods: tuple[float, ...]) -> np.ndarray:
    """Filters of unit norm: differences of order 1 to 3, the same of Gaussians, and pairs of wave packets."""
    time = np.arange(taps) - taps // 2
    bumps = [time == 0, *(np.exp(-0.5 * (time / width) ** 2) for width in widths)]
    filters = [np.convolve(bump, np.poly([1] * order), "same") for bump in bumps for order in (1, 2, 3)]
    for period in periods:
        packet = np.exp(2j * np.pi * time / period - 0.5 * (6 * time / taps) ** 2)
        filters += [packet.real, packet.imag]
    return (filters / np.linalg.norm(filters, axis=1, keepdims=True)).astype(np.float32)


def steps(stages: Stages) -> blorc.Model:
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
    options = falling_to_exact(max_iter=40, smoothing=0.003)  # Kept, even this little would cost 1 dB on long levels.
    model = stages.fit("all", training, sigma=sigmas, W=start, steps=10_000, batch_size=16, options=options)
    return dataclasses.replace(model, iterations=200)
