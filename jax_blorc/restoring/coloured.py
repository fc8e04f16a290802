"""Apply a model that knows white noise to series whose noise is correlated.

No one level of white noise stands for such noise. So the model is run on the series and on ever shorter copies, each at
the highest amplitude of the noise that is left in it. Stein's risk estimate for that spectrum weighs these results,
and those of a few plain filters.
"""

from collections.abc import Iterator

import numpy as np

from jax_blorc.models.model import Model
from jax_blorc.restoring.correction import Task, correction, strength_at
from jax_blorc.restoring.noise.colour import series_amplitude
from jax_blorc.restoring.stacks.resampling import blurred, doubled, halved

MOST_HALVINGS, SHORTEST_COPY = 7, 130  # A shorter one would need a program of its own.
PROBE = 0.3  # The size of the extra noise with which the response to noise is probed. Fitted on coloured series.
# On the noise's variance. What the spectrum misses would otherwise pass for signal. Fitted on coloured series.
CAUTION = 1.6
# With the Nyquist frequency at 1; and a power over the noise's. Fitted on coloured series.
CUTOFFS, STANDS_OUT = 2.0 ** -np.arange(5, 9.5, 0.5), 4.0
BRIDGE_TRUST, WEIGHING_STEPS = 0.1, 300


def coloured_correction(model: Model, task: Task, spectrum: np.ndarray) -> np.ndarray:
    """As `correction`, for one task. Its unit is the level of its noise, and `spectrum` is relative to that."""
    y = (task.planes - task.planes.mean(axis=1, keepdims=True) * model.ignores_offset) / task.unit
    seen = np.broadcast_to(True if task.trust is None else task.trust == 1, y.shape)
    probe = _noise_like(y, spectrum) * seen
    both = np.concatenate([y, y + PROBE * probe])
    found = [*_by_model(model, both, np.tile(seen, (2, 1)), spectrum), *_by_filters(both, spectrum)]
    estimates, probed = np.split(np.array(found), 2, axis=1)
    # The squared error of an estimate is, up to a constant, ‖change‖² plus twice its covariance with the noise.
    changes = estimates - y
    products = np.einsum("asn,bsn->sab", changes * seen, changes)
    covariances = CAUTION * np.einsum("asn,sn->sa", probed - estimates, probe) / PROBE
    return np.einsum("sa,asn->sn", _best_shares(products, covariances), changes).astype(np.float32)


def _by_model(model: Model, y: np.ndarray, seen: np.ndarray, spectrum: np.ndarray) -> Iterator[np.ndarray]:
    copies = [y]
    while len(copies) <= MOST_HALVINGS and copies[-1].shape[1] >= 2 * SHORTEST_COPY:
        copies.append(halved(copies[-1], sharp=True))
    for depth, copy in enumerate(copies):
        highest = series_amplitude(spectrum, np.geomspace(0.01, 0.8, 20) / 2**depth).max()
        trust = None if depth or seen.all() else np.maximum(seen, BRIDGE_TRUST).astype(np.float32)
        task = Task(copy, highest / 2 ** (depth / 2), trust=trust)
        task = task._replace(unit=task.unit * strength_at(model, task))
        yield _enlarged(copy + task.unit * correction(model, task)[0], copies[:depth])


def _by_filters(y: np.ndarray, spectrum: np.ndarray) -> Iterator[np.ndarray]:
    """A slow, smooth signal is served better by low-pass filters, or by keeping only the frequencies that stand out."""
    length, transformed = y.shape[1], np.fft.rfft(np.concatenate([y, y[:, ::-1]], axis=1))
    frequency = np.linspace(0, 1, length + 1)[None]
    power = blurred(np.abs(transformed / series_amplitude(spectrum, frequency)) ** 2 / (2 * length), 1.5)
    peaks = np.maximum(1 - (STANDS_OUT / np.maximum(power, 1)) ** 2, 0) * (frequency < CUTOFFS[0])
    for gains in (peaks, *(1 / (1 + (frequency / cutoff) ** 6) for cutoff in CUTOFFS)):
        yield np.fft.irfft(gains * transformed)[:, :length]


def _enlarged(x: np.ndarray, larger: list[np.ndarray]) -> np.ndarray:
    for copy in reversed(larger):
        rough = doubled(x, copy.shape)
        x = rough + doubled(x - halved(rough, sharp=True), copy.shape)  # Linear interpolation flattens the peaks.
    return x


def _noise_like(y: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """With exactly the mean power at each frequency, which makes it a steadier probe than Gaussian noise."""
    length = y.shape[1]
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((1, length // 2 + 1)))
    return np.fft.irfft(phases * series_amplitude(spectrum, 2 * np.fft.rfftfreq(length)[None]), length, norm="ortho")


def _best_shares(products: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """For each series, the shares a ≥ 0 with a sum of 1 that minimise aᵀ·products·a + 2aᵀ·covariances (Frank-Wolfe)."""
    corners = np.eye(covariances.shape[1])
    shares = np.full(covariances.shape, 1 / len(corners))
    for step in range(WEIGHING_STEPS):
        slopes = np.einsum("sab,sb->sa", products, shares) + covariances
        shares += (corners[np.argmin(slopes, axis=1)] - shares) * 2 / (step + 3)
    return shares
