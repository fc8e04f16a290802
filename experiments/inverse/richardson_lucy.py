"""Richardson-Lucy in JAX, with all the help that the truth can give."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import fft

from experiments import common

MOST_ITERATIONS, PAST_THE_BEST = 3000, 1.02  # The search ends when the error has risen by this factor.


class Best(NamedTuple):
    error: Array  # The mean square.
    iteration: Array
    x: Array


@jax.jit
def best_iterate(y: Any, seen: Any, transfer: Any, free: Any, background: float, truth: Any, most: int) -> Best:
    """On a periodic grid, with the data in its first corner. x is zero where it is not `free`."""

    def filtered(x: Array, spectrum: Array) -> Array:
        return jnp.maximum(jnp.fft.irfftn(jnp.fft.rfftn(x) * spectrum, x.shape), 0)

    def step(state: tuple[Best, Best]) -> tuple[Best, Best]:
        (_, iteration, x), best = state
        x *= filtered(y / (filtered(x, transfer) + background + 1e-6), transfer.conj()) / coverage
        new = Best(jnp.mean((x[tuple(map(slice, truth.shape))] + background - truth) ** 2), iteration + 1, x)
        return new, jax.tree.map(lambda own, other: jnp.where(new.error < best.error, own, other), new, best)

    def goes_on(state: tuple[Best, Best]) -> Array:
        return (state[0].iteration < most) & (state[0].error <= PAST_THE_BEST * state[1].error)

    coverage = jnp.maximum(filtered(seen, transfer.conj()), 1e-3)
    start = Best(jnp.float32(np.inf), jnp.int32(0), free * (truth.mean() - background))
    return jax.lax.while_loop(goes_on, step, (start, start))[1]


def richardson_lucy(counts: np.ndarray, psf: np.ndarray, truth: np.ndarray, background: float, is_dark: bool) -> Any:
    """With the true background and the true kind of edge. Its best result, that iteration, and the seconds to it."""
    margins = np.array(psf.shape) // 2 if is_dark else np.array(psf.shape) - 1
    grid = [fft.next_fast_len(size, real=True) for size in counts.shape + margins]
    y, seen, kernel = (
        np.float32(np.pad(own, [(0, n) for n in np.subtract(grid, own.shape)]))
        for own in (counts, np.ones(counts.shape), psf / psf.sum())
    )
    transfer = jnp.fft.rfftn(np.roll(kernel, -(np.array(psf.shape) // 2), range(psf.ndim)))
    arguments = y, seen, transfer, seen if is_dark else np.ones_like(seen), background, np.float32(truth)
    _, iteration, x = best_iterate(*arguments, MOST_ITERATIONS)
    timed = min(int(iteration), 100)
    seconds = common.timed(lambda: best_iterate(*arguments, timed))[1] * int(iteration) / timed
    return np.asarray(x)[tuple(map(slice, counts.shape))] + background, int(iteration), seconds
