"""`volume` against `photo` frame by frame, and against BM4D, at σ = 25 of 255."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, stats
from skimage import data, io

import jax_blorc as blorc
from experiments import common

SIGMA, FRAMES, SIDE = 25 / 255, 16, 128


def moving(image: np.ndarray, speed: float) -> np.ndarray:
    """It drifts and deforms, at about `speed` pixels a frame."""
    flow = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, SIDE, SIDE)), 20, axes=(1, 2), mode="wrap")
    flow = speed * 0.5 * (flow / flow.std() + 1)
    places = np.indices((SIDE, SIDE)) + (np.array(image.shape)[:, None, None] - SIDE) // 2
    return np.array([ndimage.map_coordinates(image, places + time * flow, order=3) for time in range(FRAMES)])


def stacks(folder: Path | None) -> dict[str, np.ndarray]:
    if folder is None:
        return {"moving cell": moving(data.cell()[::2, ::2] / 255, 0.7)[:6, 32:96, 32:96]}
    cells = io.imread(sorted((folder / "noisy/microscopy/gt").glob("*.png"))[0], as_gray=True).astype(float)
    photographs = np.array([own[96:224, 96:224] for own in common.read_folder(folder / "images/bsd68")[:FRAMES]])
    head = np.load(folder / "mri/t1_slices.npz")["slices"][20:52, 128:256, 40:168].astype(float)
    return {
        "moving cells": moving(cells / np.quantile(cells, 0.999), 1.0),
        "moving photograph": moving(common.read_folder(folder / "images/bsd68")[20], 1.0),
        "still scene": np.repeat(photographs[3:4], FRAMES, axis=0),
        "unrelated frames": photographs,
        "T1 slices": head / head.max(),
        "T1 slices, Rician": head / head.max(),
    }


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--data", type=Path, help="a folder with images/bsd68, noisy/microscopy/gt and mri")
    parser.add_argument("--methods", nargs="+", default=["photo", "volume", "volume@blind", "bm4d"])
    arguments = parser.parse_args(argv)
    numbers, pictures = {}, {}
    for name, clean in stacks(arguments.data).items():
        noise, rician = np.random.default_rng(0).normal(0, SIGMA, (2, *clean.shape)), "Rician" in name
        noisy = np.hypot(clean + noise[0], noise[1]) if rician else clean + noise[0]
        results = {"noisy": (noisy, 0.0)}
        for method in ["volume"] if arguments.quick else arguments.methods:
            results[method] = denoised(method, noisy, rician)
        numbers[name] = {
            method: {"dB": round(common.scores([x], [clean])[0], 2), "seconds": round(seconds, 1)}
            for method, (x, seconds) in results.items()
        }
        print(name, numbers[name], flush=True)
        pictures[name] = {method: x[len(x) // 2] for method, (x, _) in results.items() if "@" not in method}
    shown = [row for name, row in pictures.items() if name in ("moving cell", "T1 slices")]
    figure = Figure(figsize=(2.6 * len(shown[0]), 2.7 * len(shown)), layout="constrained")
    for panels, row in zip(figure.subplots(len(shown), len(shown[0]), squeeze=False), shown, strict=True):
        for axes, (title, image) in zip(panels, row.items(), strict=True):
            axes.imshow(image, "gray", vmin=0, vmax=np.quantile(row["noisy"], 0.99))
            axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(common.output_path(arguments, "volumes.jpg"), dpi=90)
    common.report(arguments, "volumes", numbers)


def denoised(method: str, noisy: np.ndarray, rician: bool) -> tuple[np.ndarray, float]:
    """With the seconds that it took, apart from compiling."""
    if method == "bm4d":
        import bm4d

        x, seconds = common.timed(lambda: bm4d.bm4d(noisy, SIGMA))
        return (without_bias(x) if rician else x), seconds
    model, sigma = common.model_named(method), None if method.endswith("@blind") else SIGMA
    blorc.restore(model, noisy[:, :64, :64], sigma=sigma, rician=rician)
    return common.timed(lambda: blorc.restore(model, noisy, sigma=sigma, rician=rician))


def without_bias(means: np.ndarray) -> np.ndarray:
    signals = np.linspace(0, 15, 300)
    return SIGMA * np.interp(means / SIGMA, stats.rice.mean(signals), signals)


if __name__ == "__main__":
    main()
