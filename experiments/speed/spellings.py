"""What it costs to write a problem in another way, or a little smaller: milliseconds, and the ratio to row 1."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from skimage import data

import jax_blorc as blorc
from experiments import common
from experiments.speed.solvers import make_matrix, make_pairs, photograph_rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Magnitudes(blorc.Penalty):
    def value(self, z: Any) -> Any:
        return jnp.sum(jnp.abs(z))

    def prox(self, z: Any, step: Any) -> Any:
        return z - jnp.clip(z, -step, step)


SPELLINGS: dict[str, Callable[[Any, Any], Any]] = {
    "the plain call": blorc.denoise,
    "sample weights of 1": lambda W, y: blorc.denoise(W, y, datafit=blorc.datafits.Quadratic(weights=jnp.ones(64))),
    "the same for each signal": lambda W, y: blorc.denoise(
        W, y, datafit=blorc.datafits.Quadratic(weights=jnp.ones_like(y))
    ),
    "a stack": lambda W, y: blorc.denoise(blorc.Stacked(W[:20], W[20:]), y),
    "groups of one row": lambda W, y: blorc.denoise(blorc.Grouped(W, np.arange(64)), y),
    "bounds that never bind": lambda W, y: blorc.denoise(W, y, bounds=(-10, 10)),
    "your own ℓ1": lambda W, y: blorc.denoise(blorc.Term(W, Magnitudes()), y),
}


def in_turn(programs: dict[str, Callable[[], Any]], runs: int) -> dict[str, dict[str, float]]:
    times = 1e3 * np.min([[common.timed(program)[1] for program in programs.values()] for _ in range(runs + 1)], axis=0)
    return {
        name: {"ms": round(ms, 2), "ratio": round(ms / times[0], 2)} for name, ms in zip(programs, times, strict=True)
    }


def spellings(names: list[str], runs: int) -> dict[str, Any]:
    """A loss and its gradient in W, for 100 signals of 64 in float64."""
    W, found = jnp.asarray(make_matrix("learned", 64)), {}
    gradients = {
        name: jax.jit(jax.value_and_grad(lambda W, y, clean, name=name: jnp.sum((SPELLINGS[name](W, y) - clean) ** 2)))
        for name in names
    }
    for kind, pairs in (("steps", make_pairs(100, 64)), ("photograph", photograph_rows(100, 64))):
        pairs = jax.device_put(pairs)
        found[kind] = in_turn({name: jax.tree_util.Partial(own, W, *pairs) for name, own in gradients.items()}, runs)
    return found


def images(runs: int) -> dict[str, Any]:
    """Total variation of a photograph, in float32."""
    W, random = blorc.transforms.total_variation(2, 0.05), np.random.default_rng(0)
    picture = np.float32(random.normal(data.camera()[::10, ::10] / 255, 0.05))
    mask = blorc.Mask(random.random((32, 32)) < 0.5)

    def every_other_row(side: int) -> Callable[[], Any]:
        A = blorc.LinearFunction(lambda x: x[::2], (side, side))
        return lambda: blorc.reconstruct(W, picture[:side:2, :side], A)

    def inpainted(method: Any) -> Callable[[], Any]:
        return lambda: blorc.reconstruct(W, picture[:32, :32], mask, options=blorc.Options(method=method))

    return {
        "every other row": in_turn({f"{side}×{side}": every_other_row(side) for side in (48, 32)}, runs),
        "inpainting 32×32": in_turn({method: inpainted(method) for method in ("admm", "auto", "portable")}, runs),
    }


def main(argv: list[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    with jax.enable_x64(True):
        numbers = spellings(list(SPELLINGS)[:1], 1) if arguments.quick else spellings(list(SPELLINGS), 30) | images(10)
    common.report(arguments, "spellings", numbers)


if __name__ == "__main__":
    main()
