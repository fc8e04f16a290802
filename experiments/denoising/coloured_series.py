"""SNR in dB on series whose noise is not white, against Savitzky-Golay and median filters tuned with the truth."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pywt
from numpy.random import Generator
from scipy import ndimage, signal

import jax_blorc as blorc
from experiments import common
from experiments.denoising.any_series import snr

LENGTH, RATE = 4096, 360  # Samples, and for the heartbeat and the muscles, samples a second.
TIME = np.arange(LENGTH)
WINDOWS = np.unique(np.geomspace(3, 801, 30).astype(int) | 1)


def waves(random: Generator) -> np.ndarray:
    periods = LENGTH / random.uniform(2, 20, 3)
    return sum(np.sin(2 * np.pi * TIME / period + random.uniform(0, 7)) for period in periods)


def levels(random: Generator) -> np.ndarray:
    return random.normal(size=LENGTH)[np.cumsum(random.random(LENGTH) < 0.005)]


def heartbeat(random: Generator) -> np.ndarray:
    """Five Gaussian waves for each beat: their time and width in seconds, and their height."""
    beats = np.cumsum(random.normal(0.8, 0.04, 20)) - 1
    parts = (-0.2, 0.025, 0.15), (-0.03, 0.01, -0.12), (0, 0.011, 1.0), (0.03, 0.01, -0.25), (0.25, 0.045, 0.3)
    offsets = TIME[:, None] / RATE - beats[None]
    return sum(height * np.exp(-(((offsets - at) / width) ** 2) / 2).sum(axis=1) for at, width, height in parts)


def autoregressive(random: Generator, length: int) -> np.ndarray:
    return np.sqrt(1 - 0.7**2) * signal.lfilter([1], [1, -0.7], random.normal(size=length))


def muscle(random: Generator, length: int) -> np.ndarray:
    noise = signal.sosfilt(signal.butter(2, (15, 90), "bandpass", fs=RATE, output="sos"), random.normal(size=length))
    return noise / noise.std()


def spikes(random: Generator, length: int) -> np.ndarray:
    hit = random.random(length) < 0.01
    return 0.5 * random.normal(size=length) + hit * random.choice([-1, 1], length) * random.uniform(8, 25, length)


SIGNALS: dict[str, Callable[[Generator], np.ndarray]] = {
    "smooth": waves,
    "HeaviSine": lambda random: pywt.data.demo_signal("HeaviSine", LENGTH),
    "stepped": levels,
    "heartbeat": heartbeat,
}
NOISES = {"autoregressive": autoregressive, "muscle": muscle, "spikes": spikes}


def best_simple_filter(noisy: np.ndarray, clean: np.ndarray) -> float:
    medians = (ndimage.median_filter(noisy, window, mode="reflect") for window in WINDOWS)
    fits = (signal.savgol_filter(noisy, window, order) for window in WINDOWS for order in (0, 2, 4) if order < window)
    return max(snr(result, clean) for results in (medians, fits) for result in results)


def scores(draw: Callable[[Generator], np.ndarray], noise: str, level: float, seed: int) -> list[float]:
    clean = draw(random := np.random.default_rng(seed))
    noisy = clean + level * clean.std() * NOISES[noise](random, len(clean))
    ours = blorc.restore(blorc.pretrained("series"), noisy, outliers=noise == "spikes")
    return [snr(noisy, clean), best_simple_filter(noisy, clean), snr(ours, clean)]


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--ecg", type=Path, help="an .npy file, whose first 8,192 samples are one more signal")
    parser.add_argument("--seeds", nargs="+", type=int, default=[100, 101, 102, 103, 104])
    parser.add_argument("--level", type=float, default=0.5, help="of the noise, over the signal's standard deviation")
    parser.add_argument("--noises", nargs="+", choices=NOISES, default=list(NOISES))
    arguments, numbers = parser.parse_args(argv), {}
    signals = SIGNALS | ({"ECG": lambda random: np.load(arguments.ecg)[:8192]} if arguments.ecg else {})
    for noise in arguments.noises:
        for name, draw in {"stepped": levels}.items() if arguments.quick else signals.items():
            rows = np.array(
                [
                    scores(draw, noise, arguments.level, seed)
                    for seed in arguments.seeds[: 1 if arguments.quick else None]
                ]
            )
            means = dict(zip(("noisy", "tuned filter", "ours"), rows.mean(axis=0).round(2).tolist(), strict=True))
            numbers[f"{noise}, {name}"] = means | {"worst lead": round(float(np.min(rows[:, 2] - rows[:, 1])), 2)}
            print(f"{noise}, {name}", numbers[f"{noise}, {name}"], flush=True)
    common.report(arguments, "coloured_series", numbers)


if __name__ == "__main__":
    main()
