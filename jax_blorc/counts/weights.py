"""The weights of one round, which a small learned network reads from the result before.

It reads and writes in units of the local noise and of the PSF's resolution, so it holds for any count and any PSF.
"""

import functools
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_blorc.counts.descent import TINY, Counts, Estimate, Weights
from jax_blorc.counts.optics import filtered
from jax_blorc.counts.stencil import Around
from jax_blorc.numerics.batch import matmul
from jax_blorc.numerics.hints import stored

Network = list[Array]  # Its layers, each a matrix whose last column is its bias.

LOCAL_FEATURES, OVERALL_FEATURES = 11, 5
LEAST_FEATURE, MOST_FEATURE, LOG_WEIGHT_LIMIT = 0.02, 1e3, 5.0  # The shipped network depends on them.
PART = 2**12  # Samples whose hidden features fit the cache.


@functools.cache
def shipped_network() -> Network:
    with (resources.files("jax_blorc.counts") / "network.npz").open("rb") as file, np.load(file) as arrays:
        return list(arrays.values())


def weights_of(network: Network, counts: Counts, last: Estimate, progress: Array, steps: Array | int) -> Weights:
    optics, x, length = counts.optics, last.x, counts.optics.resolution
    blurred = optics.blurred(x)
    predicted = counts.predicted(blurred, last.background)
    flux_noise = stored(jnp.sqrt(optics.spread * predicted + 1))  # Of a point source.
    noise = flux_noise / optics.core  # Of a sample of x, at the PSF's resolution.
    around = Around.of(x, x.shape, optics.slopes)
    slope = stored(jnp.sqrt(around.squared_slope().reshape(x.shape) * (length / noise) ** 2 + TINY))
    bend = jnp.abs(around.laplacian().reshape(x.shape)) * length**2 / noise
    misfit = jnp.abs(optics.gathered(counts.y / predicted - counts.seen)) * flux_noise
    means = [filtered(own, mean) for own in (slope, bend) for mean in (optics.near, optics.far)]
    means.append(filtered(misfit, optics.far))
    local = [x / noise, blurred / noise, x / predicted, flux_noise / 20, counts.coverage, slope, *means]
    overall = [jnp.log(length), jnp.log(optics.spread / optics.core) / 2, jnp.log(steps / 12), 2 * progress - 1]
    factors = _applied(network, local, jnp.array([*overall, x.ndim - 2.5], x.dtype))
    force = jnp.sqrt(counts.coverage) / flux_noise  # With which the noise pulls on a sample of x.
    return Weights(
        variation=factors[0] * force * length,
        corner=(factors[1] + TINY) * noise / length,
        bending=factors[2] * force * length**4 / noise,
        sparsity=factors[3] * force,
        darkness=jnp.sum(factors[4] * force * counts.seen),
    )


def _applied(network: Network, local: list[Array], overall: Array) -> list[Array]:
    """The same network at every sample."""
    first, shape = network[0], local[0].shape
    bias = matmul(first[:, LOCAL_FEATURES:], jnp.append(overall, 1))

    def of_part(local: list[Array]) -> Array:
        features = 0.5 * jnp.log(jnp.clip(stored(jnp.stack(local)), 0, MOST_FEATURE) + LEAST_FEATURE)
        hidden = matmul(first[:, :LOCAL_FEATURES], stored(features)) + bias[:, None]
        for layer in network[1:]:
            hidden = matmul(layer[:, :-1], stored(jax.nn.relu(hidden))) + layer[:, -1:]
        return jnp.exp(jnp.minimum(hidden, LOG_WEIGHT_LIMIT))

    divisors = [parts for parts in range(1, shape[0] + 1) if shape[0] % parts == 0]
    parts = next((own for own in divisors if local[0].size <= own * PART), shape[0])
    factors = lax.map(of_part, [own.reshape(parts, -1) for own in local])
    return [own.reshape(shape) for own in jnp.unstack(factors, axis=1)]
