"""Mix channels into components that can be denoised apart. A mix is a matrix with one row for each component."""

from collections.abc import Iterable

import numpy as np

from jax_blorc.restoring.noise.windows import Windows, complete_windows, quietest, windows_fit
from jax_blorc.transforms import dct_basis

RELATED = 0.4  # The least correlation of detail at which mixing two channels pays. Fitted on simulated noise.
# The least mean correlation of a channel's noise with the others' at which it counts as shared.
SHARED = 0.4  # Fitted on simulated noise.


def mixed(weights: np.ndarray, channels: Iterable[np.ndarray]) -> np.ndarray:
    """The weighted sum. A channel of weight 0 passes on no NaN, and a lone one of weight 1 is not copied."""
    terms = [(weight, channel) for weight, channel in zip(weights, channels, strict=True) if weight]
    if len(terms) == 1 and terms[0][0] == 1:
        return terms[0][1]
    total = np.zeros(terms[0][1].shape)
    for weight, channel in terms:
        total += weight * channel
    return total


def gaps_differ(channels: np.ndarray) -> bool:
    """Whether mixing would spread one channel's gaps to the others."""
    return any((np.isnan(channel) != np.isnan(channels[0])).any() for channel in channels[1:])


def colour_mix(channels: np.ndarray) -> np.ndarray:
    """Brightness and colour differences, for channels whose noise is equal."""
    return np.eye(len(channels)) if gaps_differ(channels) else dct_basis((len(channels),))


def mix_of_copies(channels: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray] | None:
    """A mix and its components' noise, if channels with noise `sigma` are copies of one, as in grey stored as RGB.

    Independent noise would make them differ by σ. Without that difference, all of it lies in what they share.
    """
    if len(channels) == 1 or gaps_differ(channels):
        return None
    samples = np.hstack([complete_windows(channel, (1,) * (channel.ndim - 1)) for channel in channels])
    if len(samples) <= 8 * len(channels):
        return None
    varying = np.flatnonzero(np.ptp(samples, axis=0))
    if len(varying) < 2:
        return None
    variances, directions = np.linalg.eigh(np.cov(samples[:, varying].T / sigma))
    if variances[-2] > min(0.15**2, 0.02**2 * variances[-1]):
        return None
    mix, levels = np.eye(len(channels)), np.zeros(len(channels))
    mix[np.ix_(varying, varying)] = directions.T
    levels[varying[-1]] = np.sqrt(len(varying))
    return mix, levels


def mix_of_related(channels: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Principal components of the channels that show the same things, each in units of its noise level.

    Equal noise keeps a loud channel from spoiling a quiet one. In each set of related channels, the first row
    is the strongest component. Any other channel stays as it is.
    """
    mix = np.eye(len(channels))
    if len(channels) == 1 or gaps_differ(channels) or not windows_fit(channels.shape[1:]):
        return mix
    noisy = np.flatnonzero(levels)
    if len(noisy) < 2:
        return mix
    shared = shares_noise([Windows.of(channels[channel]) for channel in noisy])
    if shared:  # A camera's channels are in one unit, whatever clipping does to the level of one of them.
        levels = np.full(len(levels), levels.max())
    octave, details = int(windows_fit(channels.shape[1:], 1)), []
    for channel in noisy:
        windows = Windows.of(channels[channel], octave)
        details.append(windows.coefficients[:, windows.band == 0] / levels[channel])
    covariance = _covariance(np.array(details))
    linked = closure((np.abs(correlation_of(covariance)) > RELATED) | shared)
    for members in map(np.flatnonzero, np.unique(linked, axis=0)):
        if len(members) > 1:
            directions = np.linalg.eigh(covariance[np.ix_(members, members)])[1].T[::-1]
            mix[np.ix_(noisy[members], noisy[members])] = directions / levels[noisy[members]]
    return mix


def closure(linked: np.ndarray) -> np.ndarray:
    """A square matrix of flags, in which links of links count too."""
    for _ in range(len(linked).bit_length()):
        linked = linked @ linked
    return linked


def shares_noise(by_channel: list[Windows]) -> bool:
    """Whether the finest detail of quiet windows is much the same in all channels, as demosaicing leaves it."""
    energies = np.array([windows.energies() for windows in by_channel])
    sizes = energies[..., 2:].mean(axis=(1, 2))
    if sizes.max() >= 16 * sizes.min():
        return False
    quiet = quietest(energies[..., 0].sum(axis=0), 0.3)
    fine = np.array([windows.coefficients[quiet][:, windows.band >= 2] for windows in by_channel])
    with_others = (correlation_of(_covariance(fine)).sum(axis=0) - 1) / (len(fine) - 1)
    return bool(with_others.min() > SHARED)


def _covariance(detail: np.ndarray) -> np.ndarray:
    """Of (channels, windows, coefficients). Each window's vote is capped, or a few hot pixels would decide."""
    size = np.sqrt(np.sum(detail**2, axis=(0, 2), keepdims=True))
    detail = (detail / np.maximum(size, np.quantile(size, 0.9) or 1)).reshape(len(detail), -1)
    return detail @ detail.T


def correlation_of(covariance: np.ndarray) -> np.ndarray:
    spread = np.sqrt(np.diag(covariance))
    return covariance / np.maximum(np.outer(spread, spread), np.finfo(float).tiny)
