"""SNR in dB on series of many kinds, against wavelets that are tuned on each. Our models measure the noise."""

from pathlib import Path

import numpy as np
import pywt
from matplotlib.figure import Figure

import jax_blorc as blorc
from experiments import common

SIGMA = 0.25
STANDARD = ("Blocks", "Bumps", "HeaviSine", "Doppler", "Piece-Regular", "Piece-Polynomial")


def awkward(length: int = 2048) -> dict[str, np.ndarray]:
    """Series in which there is little to smooth."""
    random, time = np.random.default_rng(1), np.arange(length)
    return {
        "weekly cycle": np.tile(random.normal(size=7), length)[:length] + time / length,
        "period of 24": np.sin(2 * np.pi * time / 24) + 0.5 * np.sin(2 * np.pi * time / 8),
        "period of 3": np.sin(2 * np.pi * time / 3),
        "random walk": np.cumsum(random.normal(size=length)),
        "pink noise": np.fft.irfft(np.fft.rfft(random.normal(size=length)) / np.sqrt(1 + time[: length // 2 + 1])),
    }


def snr(estimate: np.ndarray, clean: np.ndarray) -> float:
    return float(10 * np.log10(np.var(clean) / np.mean((estimate - clean) ** 2)))


def tuned_wavelets(noisy: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """Undecimated, with the wavelet and the hard threshold that come nearest to `clean`."""
    results = []
    for wavelet in ("haar", "db2", "sym4", "sym8"):
        smooth, *details = pywt.swt(noisy, wavelet, level=6, trim_approx=True)
        for threshold in SIGMA * np.arange(0.5, 4.1, 0.25):
            results.append(pywt.iswt([smooth, *(pywt.threshold(d, threshold, "hard") for d in details)], wavelet))
    return max(results, key=lambda result: snr(result, clean))


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--ecg", type=Path, help="an .npy file, whose first 8,192 samples are one more signal")
    parser.add_argument(
        "--models", nargs="+", default=["steps", "series"], help="names or files; NAME@120 runs 120 iterations"
    )
    arguments = parser.parse_args(argv)
    signals = {name: pywt.data.demo_signal(name, 2048) for name in STANDARD[: 1 if arguments.quick else None]}
    signals |= {"ECG": np.load(arguments.ecg)[:8192]} if arguments.ecg else {}
    headline, models = list(signals), {name: common.model_named(name) for name in arguments.models}
    numbers, examples = {}, {}
    for name, clean in (signals | awkward()).items():
        clean, scores = (clean - clean.mean()) / clean.std(), []
        for seed in range(1 if arguments.quick else 5):
            (noisy,) = common.with_noise([clean], SIGMA, seed)
            results = {"noisy": noisy, "tuned wavelets": tuned_wavelets(noisy, clean)}
            results |= {label: blorc.restore(model, noisy) for label, model in models.items()}
            scores.append([snr(result, clean) for result in results.values()])
        numbers[name] = dict(zip(results, np.mean(scores, axis=0).round(2), strict=True))
        examples[name] = noisy, results[arguments.models[-1]]
    numbers["mean"] = {label: round(np.mean([numbers[name][label] for name in headline]), 2) for label in results}
    common.report(arguments, "any_series", numbers)

    figure, shown = Figure(figsize=(10, 4.5), layout="constrained"), headline[-4:]
    for axes, name in zip(figure.subplots(2, 2).flat, shown, strict=False):
        axes.plot(examples[name][0][:1024], "0.75", examples[name][1][:1024], "C0", linewidth=0.9)
        axes.set(title=name, yticks=[])
    figure.savefig(common.output_path(arguments, "any_series.png"), dpi=90)


if __name__ == "__main__":
    main()
