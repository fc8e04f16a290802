"""Smoothing along fibres, sheets and edges, and not across them.

Slopes are measured in the PSF's length along each axis, so that a blurred point has no direction.
"""

import itertools

import jax.numpy as jnp
from jax import Array, lax

from jax_blorc.numerics.batch import summed
from jax_blorc.restoring.counts.halves import doubled, halved
from jax_blorc.restoring.counts.optics import Optics, filtered
from jax_blorc.restoring.counts.stencil import Around, kept, sides_of

Directions = dict[tuple[int, int], Array]  # The upper triangle of a symmetric matrix at each sample. All are flat.

SQUARINGS = 4  # The shipped network depends on it.


def level_directions(optics: Optics, x: Array, noise: Array) -> Directions:
    """Nearly the projection onto the directions in which x is level, and nearly zero if there are none.

    The eigenvalues of the structure tensor, over its trace, are the shares of the slope in each direction. A high
    power of one minus that keeps only the directions without a share.
    """
    slopes = kept([own / noise.ravel() for own in slopes_of(optics, Around.of(x, x.shape, optics.slopes))])
    axes = range(x.ndim)
    pairs = list(itertools.combinations_with_replacement(axes, 2))
    tensor = {(i, j): filtered(halved((slopes[i] * slopes[j]).reshape(x.shape)), optics.middle) for i, j in pairs}
    trace = summed(jnp.abs(tensor[i, i]) for i in axes)
    floor = 1e-5 * jnp.max(trace) + 1e-12  # Above the rounding of the FFT.
    matrix = {(i, j): (i == j) - (tensor[i, j] + floor * (i == j)) / (trace + x.ndim * floor) for i, j in pairs}
    for _ in range(SQUARINGS):
        matrix = kept(matrix)
        matrix = {(i, j): summed(_entry(matrix, i, k) * _entry(matrix, k, j) for k in axes) for i, j in pairs}
    return {pair: lax.stop_gradient(doubled(own).ravel()) for pair, own in kept(matrix).items()}


def slopes_of(optics: Optics, x: Around) -> list[Array]:
    """By central differences, so that all axes have them at the same place."""
    return [
        length / 2 * (after - before) for length, before, after in zip(optics.lengths, x.before, x.after, strict=True)
    ]


def projected(directions: Directions, slopes: list[Array]) -> list[Array]:
    return [summed(_entry(directions, i, j) * own for j, own in enumerate(slopes)) for i in range(len(slopes))]


def guiding_force(optics: Optics, directions: Directions, weight: Array, x: Around) -> Array:
    """The gradient of Σ weight·slopesᵀ·directions·slopes / 2."""
    flows = [weight.ravel() * own for own in projected(directions, slopes_of(optics, x))]
    sides = (sides_of(own, weight.shape, axis) for axis, own in enumerate(flows))
    return summed(length / 2 * (before - after) for length, (before, after) in zip(optics.lengths, sides, strict=True))


def guiding_bound(optics: Optics, directions: Directions, weight: Array) -> Array:
    """The absolute sums of the rows of its Hessian."""
    rows = projected({pair: jnp.abs(own) for pair, own in directions.items()}, list(optics.lengths))
    sides = (sides_of(weight.ravel() * own, weight.shape, axis) for axis, own in enumerate(rows))
    return summed(length / 2 * (before + after) for length, (before, after) in zip(optics.lengths, sides, strict=True))


def _entry(matrix: Directions, i: int, j: int) -> Array:
    return matrix[min(i, j), max(i, j)]
