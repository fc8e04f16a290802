"""The weights of one round, which a small learned network reads from the result before.

It reads and writes in units of the local noise and of the PSF's resolution, so it holds for any count and any PSF.
"""

import functools
import itertools
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.numerics.batch import matmul, summed
from jax_blorc.restoring.counts.descent import TINY, Counts, Estimate, Penalty, Weights
from jax_blorc.restoring.counts.directions import Directions, level_directions, projected, slopes_of
from jax_blorc.restoring.counts.halves import wide_mean
from jax_blorc.restoring.counts.optics import Optics, filtered
from jax_blorc.restoring.counts.stencil import Around, kept

Network = list[Array]  # Its layers, each a matrix whose last column is its bias.

LOCAL_FEATURES, OVERALL_FEATURES = 17, 9
LEAST_FEATURE, MOST_FEATURE, LOG_WEIGHT_LIMIT = 0.02, 1e3, 5.0  # The shipped network depends on them.
PART = 2**12  # Samples whose hidden features fit the cache.


@functools.cache
def shipped_network() -> Network:
    with (resources.files("jax_blorc.restoring.counts") / "network.npz").open("rb") as file, np.load(file) as arrays:
        return list(arrays.values())


def penalty_of(network: Network, counts: Counts, last: Estimate, steps: Array, strength: Array) -> Penalty:
    """For a round of this many `steps`. The `strength` is a factor on the weights that smooth."""
    optics, length = counts.optics, counts.optics.resolution
    blurred = optics.blurred(last.x)
    predicted = counts.predicted(blurred, last.background)
    flux_noise = kept(jnp.sqrt(optics.spread * predicted + 1))  # Of a point source.
    noise = flux_noise / optics.core  # Of a sample of x, at the PSF's resolution.
    directions = level_directions(optics, last.x, noise)
    misfit = wide_mean(jnp.abs(optics.gathered(counts.y / predicted - counts.seen)) * flux_noise, optics.far)
    local = [blurred / noise, last.x / predicted, flux_noise / 20, counts.coverage, misfit]
    local += _of_shape(optics, last.x, noise, directions)
    factors = _applied(network, local, _overall(counts, last, blurred, misfit, steps))
    force = jnp.sqrt(counts.coverage) / flux_noise  # With which the noise pulls on a sample of x.
    weights = Weights(
        variation=strength * factors[0] * force * length,
        corner=(factors[1] + TINY) * noise / length,
        bending=strength * factors[2] * force * length**4 / noise,
        guiding=strength * factors[3] * force / noise,
        sparsity=factors[4] * force,
        darkness=jnp.sum(factors[5] * force * counts.seen),
        glow=jnp.sum(factors[6] * force * counts.seen) * counts.darkest,
    )
    return Penalty.of(optics, kept(weights), directions)


def _of_shape(optics: Optics, x: Array, noise: Array, directions: Directions) -> list[Array]:
    """The height, slope and bend of x, their means, and how well it follows the `directions`."""
    around, length = Around.of(x, x.shape, optics.slopes), optics.resolution
    slopes, noise = slopes_of(optics, around), noise.ravel()
    along = summed(own * other for own, other in zip(slopes, projected(directions, slopes), strict=True))
    slope, along = (jnp.sqrt(jnp.abs(own) / noise**2 + TINY) for own in (around.squared_slope() * length**2, along))
    bend = jnp.abs(around.laplacian()) * length**2 / noise
    neighbours = around.neighbours() / (2 * jnp.sum(around.factors) * noise)
    level = summed(directions[axis, axis] for axis in range(x.ndim))
    features = kept([own.reshape(x.shape) for own in (around.own / noise, slope, bend, along, neighbours, level)])
    means = ((filtered(own, optics.near), wide_mean(own, optics.far)) for own in features[:3])
    return [*features, *itertools.chain(*means)]


def _overall(counts: Counts, last: Estimate, blurred: Array, misfit: Array, steps: Array) -> Array:
    """The PSF, the stage, four signs of a scene that is sparse, and the misfit where it is bright."""
    optics, mean = counts.optics, counts.seen_mean
    x, blurred, background = (own / counts.mean + TINY for own in (last.x, blurred, last.background))
    sharpening = (mean((x - mean(x)) ** 2) + TINY**2) / (mean((blurred - mean(blurred)) ** 2) + TINY**2)
    emptiness = mean(x) / mean(jnp.sqrt(x)) ** 2
    ratios = [optics.resolution**2, optics.spread / optics.core, (steps / 20) ** 2]
    ratios += [sharpening / 3, emptiness**2, background / mean(x) + 0.05, (2 * counts.flatness) ** 2]
    ratios += [(2 * mean(x * misfit) / mean(x)) ** 3]
    return lax.stop_gradient(jnp.append(jnp.log(jnp.clip(jnp.array(ratios), 0.02, 50)) / 2, x.ndim - 2.5))


def _applied(network: Network, local: list[Array], overall: Array) -> list[Array]:
    """The same network at every sample."""
    first, shape = network[0], local[0].shape
    bias = matmul(first[:, LOCAL_FEATURES:], jnp.append(overall, 1))

    def of_part(local: list[Array]) -> Array:
        features = 0.5 * jnp.log(jnp.clip(kept(jnp.stack(local)), 0, MOST_FEATURE) + LEAST_FEATURE)
        hidden = matmul(first[:, :LOCAL_FEATURES], kept(features)) + bias[:, None]
        for layer in network[1:]:
            hidden = matmul(layer[:, :-1], kept(jax.nn.relu(hidden))) + layer[:, -1:]
        return jnp.exp(jnp.minimum(hidden, LOG_WEIGHT_LIMIT))

    divisors = [parts for parts in range(1, shape[0] + 1) if shape[0] % parts == 0]
    parts = next((own for own in divisors if local[0].size <= own * PART), shape[0])
    factors = lax.map(of_part, [own.reshape(parts, -1) for own in local])
    return [own.reshape(shape) for own in jnp.unstack(factors, axis=1)]
