"""From each form of `sigma` to single-channel components, and the noise at each of their samples."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jax_blorc.restoring.noise.description import Noise, channel_spectra, component_levels, curve_of, relative_variance
from jax_blorc.restoring.noise.mixing import closure, colour_mix, gaps_differ, mix_of_copies, mix_of_related, mixed
from jax_blorc.restoring.stacks.resampling import blurred

NEGLIGIBLE = 1e-6  # A component with this share of the noise that its channels predict holds rounding errors only.
SMOOTH = 0.15  # An error bar this near to that of its neighbours needs no weight of its own.
MOST_LINKED = 8  # Channels that a weight map reads together. They bound the memory.

Sigma = float | np.ndarray | Noise
Restored = np.ndarray | None  # A channel in float64, or None if nothing changes.
Restorer = Callable[[np.ndarray, Sigma | None], Iterable[Restored]]  # Of a (channels, stack, *signal) array.


class Component(NamedTuple):
    """Noise of standard deviation level·scale/trust, in which `scale` is smooth. None stands for 1."""

    level: float
    scale: np.ndarray | None = None
    trust: np.ndarray | None = None
    spectrum: np.ndarray | None = None  # Of measured noise, over `level`.


Mixed = tuple[np.ndarray, Callable[[int], Component]]  # A row's component is made on demand, since a `scale` is large.


def of_number(channels: np.ndarray, sigma: float) -> Mixed:
    copies = mix_of_copies(channels, sigma) if sigma else None
    mix, shares = copies or (colour_mix(channels), np.ones(len(channels)))
    return mix, lambda row: Component(sigma * shares[row])


def of_array(channels: np.ndarray, sigma: np.ndarray) -> Mixed:
    """`sigma` is broadcast against `channels`, and is NaN only where they are."""
    levels = np.fmax.reduce(sigma.reshape(len(sigma), -1), axis=1)
    shapes = [values / (level or 1) for values, level in zip(sigma, levels, strict=True)]
    # Mixing would pass a channel's bad samples on to the others, unless all are bad at the same places.
    if not all(np.allclose(shape, shapes[0], rtol=SMOOTH, atol=0, equal_nan=True) for shape in shapes[1:]):
        return np.eye(len(channels)), lambda row: Component(levels[row], *_smooth_and_rough(shapes[row]))
    scale, trust = _smooth_and_rough(shapes[0])
    if np.ptp(levels):
        mix = mix_of_related(channels, levels)
        mixed_levels = np.sqrt(mix**2 @ levels**2)
        return mix, lambda row: Component(mixed_levels[row], scale, trust)
    typical = np.nanmedian(shapes[0]) or 1
    mix, component = of_number(channels, levels[0] * typical)
    return mix, lambda row: Component(component(row).level / typical, scale, trust)


def _smooth_and_rough(sigma: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Split error bars of at most 1 into a smooth `scale`, which sets the penalty, and each sample's `trust`."""
    if (sigma == 1).all():
        return None, None
    axes = tuple(range(1, sigma.ndim))
    if sigma[0].size == 1:
        return sigma, None
    # An exact sample is put back afterwards. Until then it counts as the best of the others.
    least = np.where(sigma > 0, sigma, 1).min(axes, keepdims=True)
    sigma = np.maximum(np.nan_to_num(sigma, nan=1), np.maximum(least, 1e-100))
    width = 2.0 if sigma.ndim == 2 else 1.0

    def pooled(sigma: np.ndarray) -> np.ndarray:
        return blurred(sigma**-2, width) ** -0.5

    # One sample far better than its neighbours would silence them all.
    usual = np.exp(blurred(np.log(np.minimum(sigma, 30 * pooled(sigma))), width))
    sigma = np.maximum(sigma, usual / 3)
    scale = pooled(sigma)
    trust = scale / sigma
    return scale, np.where(np.abs(trust - 1) < SMOOTH, 1, trust)


def of_noise(channels: np.ndarray, filled: np.ndarray, noise: Noise, scales: np.ndarray | None = None) -> Mixed:
    """`filled` is `channels` with their gaps bridged. `scales` multiply the noise of each member of the stack."""
    mix, levels, spectra = noise.mix, component_levels(noise), noise.spectrum
    if gaps_differ(channels):
        mix, levels, spectra = np.eye(len(channels)), noise.level, channel_spectra(noise)
    variances = [relative_variance(curve_of(noise, index), planes) for index, planes in enumerate(filled)]
    variances = variances if scales is None else [variance * scales**2 for variance in variances]

    def component(row: int) -> Component:
        level, spectrum = levels[row], spectra[row]
        if not level or spectrum.max() < NEGLIGIBLE:
            return Component(0.0)
        if noise.uniform and scales is None:
            return Component(level, spectrum=spectrum)
        shares = (mix[row] * noise.level / level) ** 2
        variance = mixed(shares, (np.broadcast_to(variance, filled.shape[1:]) for variance in variances))
        return Component(level, np.sqrt(variance, dtype=np.float32), spectrum=spectrum)

    return mix, component


def linked_rows(mix: np.ndarray) -> list[np.ndarray]:
    """The sets of components that are made of the same channels. A large set is dealt out, to bound the memory."""
    linked = closure((mix != 0) @ (mix != 0).T)
    sets = [np.flatnonzero(members) for members in np.unique(linked, axis=0)]
    counts = [math.ceil(len(rows) / MOST_LINKED) for rows in sets]
    return [rows[first::count] for rows, count in zip(sets, counts, strict=True) for first in range(count)]
