"""Synthetic series of many kinds, in units of the noise that training adds."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import interpolate, signal

from experiments.common import log_uniform

LENGTH = 1024
TIME = np.arange(LENGTH)


def mixture(random: Generator) -> np.ndarray:
    """A sum of up to three kinds. The first is from far below the noise to far above it."""
    total, size = (
        np.zeros(LENGTH),
        log_uniform(random, 1, 15) if random.uniform() < 0.8 else log_uniform(random, 0.1, 300),
    )
    for _ in range(random.choice([1, 2, 3], p=[0.5, 0.35, 0.15])):
        part = random.choice(list(KINDS.values()), p=CHANCES)(random)
        total += size * (part - part.mean()) / (part.std() or 1)
        size *= log_uniform(random, 0.08, 1)
    return total.astype(np.float32)


def levels(random: Generator) -> np.ndarray:
    """Constant between jumps: to any level, or between a few."""
    piece = np.searchsorted(_events(random, 6, 250), TIME)
    if random.uniform() < 0.25:
        return random.normal(size=random.integers(2, 5)).take(np.cumsum(random.integers(1, 3, LENGTH)), mode="wrap")[
            piece
        ]
    return _sizes(random, LENGTH)[piece]


def ramps(random: Generator) -> np.ndarray:
    knots = np.r_[0, _events(random, 10, 300), LENGTH]
    return np.interp(TIME, knots, _sizes(random, len(knots)))


def curved_pieces(random: Generator) -> np.ndarray:
    """Each piece is a polynomial, and most start with a jump."""
    knots = np.r_[-1, _events(random, 25, 300), LENGTH]
    coefficients = random.normal(size=(4, len(knots) - 1)) * (random.uniform(size=(4, len(knots) - 1)) < 0.7)
    return interpolate.BPoly(np.cumsum(coefficients, axis=0), knots)(TIME)


def smooth(random: Generator) -> np.ndarray:
    """Noise that is cut off softly or sharply above some frequency."""
    ratio, order = np.fft.rfftfreq(4 * LENGTH) * log_uniform(random, 8, 1200), log_uniform(random, 1.8, 8)
    return _noise_with(random, 1 / (1 + ratio**order))


def rough(random: Generator) -> np.ndarray:
    """From pink noise to beyond a random walk, sometimes in bursts."""
    frequency = np.fft.rfftfreq(4 * LENGTH) + 1 / log_uniform(random, 20, 4000)
    return _noise_with(random, frequency ** -random.uniform(0.5, 1.6)) * _envelope(random)


def peaks(random: Generator) -> np.ndarray:
    """Lines of a spectrum, cusps and single spikes."""
    places, width, power = _events(random, 20, 300), log_uniform(random, 0.4, 25), random.choice([1, 2, 2])
    widths = width * np.exp(random.normal(0, 0.5, (len(places), 1)))
    distance = np.abs((TIME - places[:, None]) / widths) ** power
    shapes = np.exp(-distance) if random.uniform() < 0.5 else (1 + distance) ** -random.uniform(1, 4)
    heights = _sizes(random, len(places))
    return (np.abs(heights) * random.choice([-1, 1]) if random.uniform() < 0.7 else heights) @ shapes


def decays(random: Generator) -> np.ndarray:
    """Kicks that die away, with or without ringing."""
    kicks, places = np.zeros(LENGTH), _events(random, 30, 400).astype(int)
    kicks[places] = _sizes(random, len(places))
    life = log_uniform(random, 3, 150)
    pitch = random.choice([0, log_uniform(random, 1, 20) / life])
    rise = 1 - np.exp(-(TIME + 1) / log_uniform(random, 0.1, life / 3))
    return signal.fftconvolve(kicks, rise * np.exp(-TIME / life) * np.cos(min(pitch, 2) * TIME))[:LENGTH]


def sweeps(random: Generator) -> np.ndarray:
    """A tone whose period drifts, by up to a hundredfold."""
    periods = [log_uniform(random, 4, 600) for _ in range(random.integers(2, 4))]
    period = np.exp(np.interp(TIME, np.linspace(0, LENGTH, len(periods)), np.log(periods)))
    return np.sin(2 * np.pi * (np.cumsum(1 / period) + random.uniform())) * _envelope(random)


def seasons(random: Generator) -> np.ndarray:
    """A cycle of a few harmonics, often of a whole number of samples."""
    period = log_uniform(random, 2.5, 200)
    period, fall = random.choice([period, round(period)]), random.uniform(0.7, 3)
    harmonics = np.arange(1, max(min(period // 2, random.choice([1, 3, 12])), 1) + 1)[:, None]
    waves = np.cos(2 * np.pi * (harmonics * TIME / period + random.uniform(size=harmonics.shape)))
    return np.sum(waves / harmonics**fall, axis=0) * _envelope(random)


def pulses(random: Generator) -> np.ndarray:
    """A shape of sharp and broad bumps that recurs at a wavering pace."""
    period = log_uniform(random, 25, 400)
    phase = np.cumsum(1 + random.uniform(0, 0.15) * _wander(random)) / period + random.uniform()
    total, centre = np.zeros(LENGTH), 0.0
    for _ in range(random.integers(2, 7)):
        width = log_uniform(random, max(0.7 / period, 0.005), 0.12)
        centre += random.uniform(0.5, 4) * width
        total += random.normal() / np.sqrt(width) * np.exp(-0.5 * (((phase - centre) % 1 - 0.5) / width) ** 2)
    return total


def _events(random: Generator, least_gap: float, most_gap: float) -> np.ndarray:
    """Random times, with a mean gap between these."""
    return np.sort(random.uniform(0, LENGTH, 1 + random.poisson(LENGTH / log_uniform(random, least_gap, most_gap))))


def _sizes(random: Generator, count: int) -> np.ndarray:
    return random.normal(size=count) * np.exp(random.uniform(0, 0.8) * random.normal(size=count))


def _noise_with(random: Generator, amplitudes: np.ndarray) -> np.ndarray:
    drawn = np.fft.irfft(amplitudes * np.fft.rfft(random.normal(size=4 * LENGTH)))[:LENGTH]
    return (drawn - drawn.mean()) / drawn.std()


def _wander(random: Generator) -> np.ndarray:
    return _noise_with(random, np.exp(-((np.fft.rfftfreq(4 * LENGTH) * log_uniform(random, 100, 1000)) ** 2)))


def _envelope(random: Generator) -> np.ndarray:
    return np.exp(random.choice([0, 0.3, 1]) * _wander(random))


KINDS: dict[str, Callable[[Generator], np.ndarray]] = {
    kind.__name__: kind
    for kind in (levels, ramps, curved_pieces, smooth, rough, peaks, decays, sweeps, seasons, pulses)
}
CHANCES = np.array([3, 1, 3, 3, 2, 3, 1, 2, 2, 2]) / 22
