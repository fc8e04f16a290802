"""The time to learn filters through a blur with bounds: `Options.training` against 30 unrolled steps of ADMM."""

import functools
import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jax_blorc as blorc
from experiments import common
from experiments.learning.task import BLUR, NOISE, SIDE, blurred, crops_of

Layer = Callable[[Any, Array, Any], Array]  # Of W, y and a setting.
RATES, RHOS, RELAXATION = (1e-5, 3e-5, 1e-4), (0.003, 0.01, 0.03, 0.1), 1.7
EXACT = blorc.Options(max_iter=300, method="admm", warn=False)


def ours(W: blorc.Convolution, y: Array, setting: Any) -> Array:
    return blorc.reconstruct(W, y, BLUR, bounds=(0, 1), options=blorc.Options.training())


def unrolled(W: blorc.Convolution, y: Array, rho: Any) -> Array:
    """Over-relaxed, with filters of unit norm, and a copy of x for the bounds. Rows that wrap round have no weight."""
    shape, filters = (SIDE, SIDE), W.filters - W.filters.mean(axis=(1, 2), keepdims=True)
    norms = jnp.linalg.norm(filters, axis=(1, 2), keepdims=True)
    spectra, blur = jnp.fft.rfft2(filters / norms, shape)[None], BLUR.transfer(shape)[None]
    data, threshold = (
        jnp.conj(blur) * jnp.fft.rfft2(y),
        (jnp.pad(norms * jnp.ones((1, SIDE - 2, SIDE - 2)), ((0, 0), (2, 0), (2, 0))) / rho)[None],
    )
    gram = jnp.abs(blur) ** 2 + rho * (jnp.sum(jnp.abs(spectra) ** 2, axis=1) + 1)

    def step(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        z, u, copy, v = state
        wanted = jnp.sum(jnp.conj(spectra) * jnp.fft.rfft2(z - u), axis=1) + jnp.fft.rfft2(copy - v)
        spectrum = (data + rho * wanted) / gram
        rows = u + z + RELAXATION * (jnp.fft.irfft2(spectra * spectrum[:, None], shape) - z)
        x = v + copy + RELAXATION * (jnp.fft.irfft2(spectrum, shape) - copy)
        u, copy = jnp.clip(rows, -threshold, threshold), jnp.clip(x, 0, 1)
        return (rows - u, u, copy, x - copy), None

    rows = jnp.zeros((len(y), len(filters), *shape), y.dtype)
    return jax.lax.scan(step, (rows, rows, y, jnp.zeros_like(y)), length=30)[0][2]


@functools.partial(jax.jit, static_argnums=0)
def train_step(layer: Layer, W: Any, state: Any, pair: Any, rate: float, setting: Any) -> tuple[Any, Any]:
    gradient = jax.grad(lambda W: -jnp.mean(blorc.signals.psnr(layer(W, pair[1], setting), pair[0], axis=(1, 2))))(W)
    updates, state = optax.adam(rate).update(gradient, state)
    return optax.apply_updates(W, updates), state


def trained(layer: Layer, pairs: list[Any], rate: float, setting: Any) -> tuple[list[Any], float]:
    """W after each step, and the median time of one."""
    Ws = [blorc.transforms.dct_filters((3, 3), NOISE)]
    state, seconds = optax.adam(rate).init(Ws[0]), []
    for pair in pairs:
        start = time.perf_counter()
        W, state = jax.block_until_ready(train_step(layer, Ws[-1], state, pair, rate, setting))
        seconds.append(time.perf_counter() - start)
        Ws.append(W)
    return Ws, float(np.median(seconds))


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("folder", type=Path, help="grey images; a quarter each is kept for validation and for the test")
    arguments = parser.parse_args(argv)
    images, random = common.read_folder(arguments.folder), np.random.default_rng(0)
    steps, held_out = (2, 2) if arguments.quick else (40, 32)

    def drawn(own: list[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
        return (clean := crops_of(own or images, count, random)), blurred(clean, random)

    pairs = [drawn(images[::2], 2) for _ in range(3 * steps)]
    validation, test = drawn(images[1::4], held_out), drawn(images[3::4], held_out)
    layers = {layer: jax.jit(layer) for layer in (ours, unrolled)}

    def score(layer: Layer, W: Any, setting: Any, pair: Any) -> float:
        return float(common.scores(layers[layer](W, pair[1], setting), pair[0]).mean())

    numbers: dict[str, Any] = {}
    for layer, settings in ((unrolled, RHOS), (ours, (0.0,))):
        runs = {own: trained(layer, pairs[:steps], *own)[0][-1] for own in itertools.product(RATES, settings)}
        rate, setting = max(runs, key=lambda own: score(layer, runs[own], own[1], validation))
        Ws, seconds = trained(layer, pairs, rate, setting)
        curve = {step: score(layer, Ws[step], setting, test) for step in range(0, len(Ws), max(steps // 8, 1))}
        exact = common.scores(blorc.reconstruct(Ws[steps], test[1], BLUR, bounds=(0, 1), options=EXACT), test[0]).mean()
        numbers[layer.__name__] = {"rate": rate, "rho": setting, "s a step": seconds, "dB": curve, "solved, dB": exact}
    theirs, own = numbers["unrolled"], numbers["ours"]
    first = [
        min((step for step, dB in run["dB"].items() if dB >= theirs["dB"][steps]), default=np.inf)
        for run in (theirs, own)
    ]
    numbers["steps to the unrolled score"] = first
    numbers["times faster"] = first[0] * theirs["s a step"] / (max(first[1], 1) * own["s a step"])
    common.report(arguments, "unrolled", numbers)


if __name__ == "__main__":
    main()
