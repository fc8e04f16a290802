"""The time of a training step: with bounds and other terms over without, and from a `Carry` over from cold."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from skimage import data

import jax_blorc as blorc
from experiments import common
from experiments.learning.task import BLUR, NOISE, SIDE, blurred, crops_of

TRAINING, PHOTONS = blorc.Options.training(), 5000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ElasticNet(blorc.Penalty):
    ridge: Any

    def value(self, z: Array) -> Array:
        return jnp.sum(jnp.abs(z) + self.ridge * z**2 / 2)

    def prox(self, z: Array, step: Array) -> Array:
        return (z - jnp.clip(z, -step, step)) / (1 + step * self.ridge)


def gradient_of(W: Any, y: np.ndarray, clean: np.ndarray, carry: Any = None, **others: Any) -> Callable[..., Any]:
    @jax.jit
    @functools.partial(jax.grad, argnums=(0, 1), allow_int=True)
    def gradient(W: Any, carry: Any, y: Array) -> Array:
        return jnp.mean((blorc.solve(W, y, warm_start=carry, **others).x - clean) ** 2)

    return lambda W=W, carry=carry: gradient(W, carry, y)


def medians(programs: dict[str, Callable[[], Any]], seconds: float) -> dict[str, dict[str, float]]:
    """They take turns. Ratios are to the first."""
    jax.block_until_ready([program() for program in programs.values()])
    times: list[list[float]] = []
    while np.sum(times) <= seconds:
        times.append([common.timed(program)[1] for program in programs.values()])
    ms = 1e3 * np.median(times, axis=0)
    return {name: {"ms": round(own, 1), "ratio": round(own / ms[0], 2)} for name, own in zip(programs, ms, strict=True)}


def with_terms(W: Any, grouped: Any, A: Any, clean: np.ndarray, y: np.ndarray) -> dict[str, Callable[[], Any]]:
    counts = np.random.default_rng(0).poisson(PHOTONS * np.maximum(y, 0)).astype(np.float32) / PHOTONS
    step = functools.partial(gradient_of, clean=clean, A=A, options=TRAINING)
    return {
        "plain": step(W, y),
        "bounds": step(W, y, bounds=(0, 1)),
        "groups": step(grouped, y),
        "Poisson": step(W, counts, datafit=blorc.datafits.Poisson()),
        "own penalty": step(blorc.Term(W, ElasticNet(1.0)), y),
    }


def carried(W: Any, y: np.ndarray, clean: np.ndarray, **others: Any) -> dict[str, Callable[[], Any]]:
    """After W has moved by 1% of its norm."""
    warm = gradient_of(W, y, clean, blorc.carry_for(W, y, **others), **others)
    random = np.random.default_rng(0)
    moved = jax.tree.map(lambda own: own + 0.01 * jnp.sqrt(jnp.mean(own**2)) * random.normal(size=own.shape), W)
    return {"warm": functools.partial(warm, moved, warm()[1]), "cold": gradient_of(moved, y, clean, **others)}


def main(argv: list[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    random, photograph, seconds = np.random.default_rng(0), [data.camera() / 255], 0 if arguments.quick else 3
    small, large = (crops_of(photograph, 2, random, side) for side in (SIDE, 128))
    rows = crops_of(photograph, 100, random, 64)[:, 0]
    noisy_rows, noisy = (random.normal(own, 0.1).astype(np.float32) for own in (rows, large))
    filters, matrix = blorc.transforms.dct_filters((3, 3), NOISE / 5), 0.1 * blorc.transforms.finite_difference(64)
    valid, exact = blorc.Blur(BLUR.kernel, "valid"), blorc.Options(warn=False)
    seen = random.normal(np.asarray(valid.apply(large)), NOISE).astype(np.float32)
    cases: dict[str, Callable[[], Any]] = {
        "carry, blur 48": lambda: carried(filters, blurred(small, random), small, A=BLUR, options=TRAINING),
        "carry, blur 128": lambda: carried(filters, blurred(large, random), large, A=BLUR, options=TRAINING),
        "carry, valid blur 128": lambda: carried(filters, seen, large, A=valid, options=TRAINING),
        "carry, denoising 128": lambda: carried(
            blorc.transforms.dct_filters((5, 5), 0.1), noisy, large, options=TRAINING
        ),
        "carry, matrix": lambda: carried(matrix, noisy_rows, rows, options=TRAINING),
        "carry, exact": lambda: carried(blorc.transforms.total_variation(2, 0.07), noisy, large, options=exact),
        "terms, filters": lambda: with_terms(filters, blorc.Grouped(filters), BLUR, small, blurred(small, random)),
        "terms, matrix": lambda: with_terms(matrix, blorc.Grouped(matrix, np.arange(63) // 4), None, rows, noisy_rows),
    }
    names = list(cases)[: 1 if arguments.quick else None]
    common.report(arguments, "steps", {name: medians(cases[name](), seconds) for name in names})


if __name__ == "__main__":
    main()
