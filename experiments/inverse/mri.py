"""Undersampled multi-coil k-space: the shipped models, against SigPy's reconstructions at their best weights."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import sigpy
import sigpy.mri
from scipy import ndimage
from skimage import transform

import jax_blorc as blorc
from experiments import common, figures

ACCELERATION, CALIBRATION = 6, (24, 24)
PEERS = {"SigPy, wavelets": sigpy.mri.app.L1WaveletRecon, "SigPy, total variation": sigpy.mri.app.TotalVariationRecon}


def simulated(slices: np.ndarray) -> np.ndarray:
    """The k-space of the middle slice of a volume of magnitudes, with a smooth phase, eight coils and noise."""
    random, image = np.random.default_rng(0), transform.resize(slices[len(slices) // 2].astype(float), (240, 180))
    phase = ndimage.gaussian_filter(random.normal(size=image.shape), 25)
    images = sigpy.mri.birdcage_maps((8, *image.shape)) * image / image.max() * np.exp(0.5j * phase / phase.std())
    return sigpy.fft(images, axes=(1, 2)) + random.normal(0, 0.008, (*images.shape, 2)) @ [1, 1j]


def noise_level(full: np.ndarray) -> float:
    """Of each part. The corners of k-space hold little else, and stand in for a scanner's noise scan."""
    ends = np.r_[:12, -12:0]
    return float(np.sqrt(np.mean(np.abs(full[:, ends[:, None], ends]) ** 2) / 2))


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "data", type=Path, help="full, centred k-space (coils, rows, columns) as .npy, or .npz `slices`"
    )
    arguments = parser.parse_args(argv)
    data = np.load(arguments.data)
    full = (data if isinstance(data, np.ndarray) else simulated(data["slices"])).astype(np.complex64)

    maps = sigpy.mri.app.EspiritCalib(full, show_pbar=False).run()
    reference = np.abs(np.sum(maps.conj() * sigpy.ifft(full, axes=(1, 2)), axis=0))
    sampled = sigpy.mri.poisson(reference.shape, ACCELERATION, calib=CALIBRATION, seed=1).real > 0
    full, reference = full / reference.max(), reference / reference.max()
    y = sampled * full
    A, sigma, covered = blorc.Coils(maps, sampled, centred=True), noise_level(full), np.abs(maps).any(axis=0)

    def score(x: Any) -> float:
        return float(common.scores([covered * np.abs(x)], [reference])[0])

    def by_peer(app: Any, weight: float) -> np.ndarray:
        return app(y, maps, weight, max_iter=100, show_pbar=False).run()

    methods = {"zero filling": lambda: A.adjoint(y)}
    for name, app in PEERS.items():
        best = common.tune(lambda weight, app=app: score(by_peer(app, weight)), 1e-4, 0.1, 1 if arguments.quick else 12)
        methods[name] = functools.partial(by_peer, app, best)
    methods |= {name: functools.partial(blorc.pretrained(name), y, sigma, A=A) for name in ("photo-convex", "photo")}

    numbers: dict[str, Any] = {"sampled": round(sampled.mean(), 3), "sigma": round(sigma, 5)}
    pictures = {"all samples": reference}
    for name, method in methods.items():
        x, first = common.timed(method)
        seconds = np.median([common.timed(method)[1] for _ in range(1 if arguments.quick else 5)])
        numbers[name] = {"psnr": round(score(x), 2), "s": round(seconds, 2), "first call, s": round(first, 1)}
        pictures[f"{name}\n{score(x):.2f} dB"] = covered * np.abs(x)
    figures.row(pictures, common.output_path(arguments, "mri.jpg"))
    common.report(arguments, "mri", numbers)


if __name__ == "__main__":
    main()
