"""`deconvolve`, given only the PSF, against Richardson-Lucy stopped with the truth."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from matplotlib.figure import Figure
from scipy import ndimage, signal
from skimage import data, io, restoration

import jax_blorc as blorc
from experiments import common
from experiments.inverse.richardson_lucy import richardson_lucy
from experiments.recipes.training_counts import diffracted

PEAKS, BACKGROUND = (5, 30, 100, 1000), 0.02  # The second is a share of the peak.

Scene = tuple[np.ndarray, np.ndarray]  # An object with a margin of half a PSF, and that PSF.


def gaussian(widths: tuple[float, ...]) -> np.ndarray:
    profiles = [signal.windows.gaussian(2 * int(4 * width) + 1, width) for width in widths]
    return functools.reduce(np.multiply.outer, profiles)


def in_the_dark(scene: np.ndarray, psf: np.ndarray) -> Scene:
    return np.pad(scene, [((taps - 1) // 2, taps // 2) for taps in psf.shape]), psf


def stars() -> Scene:
    random, scene = np.random.default_rng(1), np.zeros((220, 220))
    scene.flat[random.integers(scene.size, size=150)] = random.pareto(1.5, 150).clip(0, 20) + 1
    return scene, (1 + np.sum((np.indices((29, 29)) - 14) ** 2, axis=0) / 9) ** -2.5


def nuclei() -> Scene:
    random, places = np.random.default_rng(2), np.moveaxis(np.indices((40, 88, 88)), 0, -1)
    scene = np.zeros(places.shape[:-1])
    for _ in range(14):
        inside = np.linalg.norm((places - random.uniform(0, scene.shape)) / random.uniform(5, 12, 3), axis=-1) < 1
        scene[inside] = random.uniform(0.4, 1)
    grain = ndimage.gaussian_filter(random.normal(size=scene.shape), 1.5)
    return ndimage.gaussian_filter(scene * np.exp(0.25 * grain / grain.std()), 0.6), gaussian((2.2, 1.5, 1.5))


def filaments() -> Scene:
    """Arcs that cross, as microtubules do."""
    random, (rows, columns), scene = np.random.default_rng(3), np.indices((220, 220)), np.zeros((220, 220))
    for row, column, radius, height in random.uniform((-200, -200, 120, 0.3), (420, 420, 400, 1), (40, 4)):
        scene += height * np.exp(-((np.hypot(rows - row, columns - column) - radius) ** 2))
    return scene, diffracted((31, 31), 1.8, 1)


def soft_points(seed: int, shape: tuple[int, ...], widths: tuple[float, ...]) -> np.ndarray:
    random, scene = np.random.default_rng(seed), np.zeros(shape)
    scene.flat[random.integers(scene.size, size=120)] = random.uniform(0.3, 1, 120)
    return ndimage.gaussian_filter(scene, widths)


def spots() -> Scene:
    """All of one width, a little below that of the PSF."""
    return soft_points(5, (220, 220), (1.2, 1.2)), gaussian((2, 2))


def beads() -> Scene:
    return soft_points(4, (44, 88, 88), (0.6, 0.9, 0.9)), diffracted((21, 25, 25), 1.4, 2.2)


def scenes(folder: Path | None) -> dict[str, Scene]:
    found = {
        "phantom": (data.shepp_logan_phantom()[::2, ::2], gaussian((2, 2))),
        "stars": stars(),
        "spots": spots(),
        "filaments": filaments(),
        "retina": ((1 - data.retina()[450:900:2, 300:750:2, 1] / 140).clip(0) ** 2, diffracted((31, 31), 1.5, 1)),
        "nuclei, 3D": nuclei(),
        "beads, 3D": beads(),
    }
    if folder is not None:
        files = sorted((folder / "noisy/microscopy/gt").glob("*.png"))
        for name, file in (("cells", files[0]), ("more cells", files[len(files) // 2])):
            found[name] = io.imread(file, as_gray=True)[128:384, 128:384].astype(float), gaussian((2, 2))
        found["bars, 3D"] = in_the_dark(*(tifffile.imread(folder / f"volumes/{n}.tif") for n in ("bars", "bars_psf")))
    return found


def exposed(scene: np.ndarray, psf: np.ndarray, peak: float) -> tuple[np.ndarray, np.ndarray]:
    """The counts, and the truth on its background."""
    blurred = np.maximum(signal.fftconvolve(scene.astype(float), psf / psf.sum(), "valid"), 0)
    truth = scene[tuple(slice((taps - 1) // 2, -(taps // 2)) for taps in psf.shape)]
    blurred, truth = (peak * (own / blurred.max() + BACKGROUND) for own in (blurred, truth))
    return np.random.default_rng(0).poisson(blurred), truth


def compared(scene: np.ndarray, psf: np.ndarray, peak: float, is_dark: bool) -> tuple[dict[str, float], list[Any]]:
    counts, truth = exposed(scene, psf, peak)
    blorc.deconvolve(counts, psf) if peak == PEAKS[0] else None  # It compiles.
    ours, seconds = common.timed(lambda: blorc.deconvolve(counts, psf).x)
    theirs, iterations, their_seconds = richardson_lucy(counts, psf, truth, BACKGROUND * peak, is_dark)
    usual = common.timed(lambda: restoration.richardson_lucy(counts.astype(float), psf, 4, clip=False))[1] / 4
    scores = common.scores(np.array([counts, theirs, ours]) / truth.max(), [truth / truth.max()] * 3)
    numbers = dict(zip(("data", "Richardson-Lucy", "ours"), scores, strict=True))
    numbers |= {"gain": scores[2] - scores[1], "flux, %": 100 * (ours.sum() / truth.sum() - 1), "least": ours.min()}
    numbers |= {"iterations": iterations, "seconds": seconds, "over its time": seconds / their_seconds}
    numbers |= {"over scikit-image's": seconds / (usual * iterations)}
    return {name: round(float(value), 2) for name, value in numbers.items()}, [truth, counts, theirs, ours]


def draw(path: Path, rows: dict[str, list[np.ndarray]]) -> None:
    figure = Figure(figsize=(10, 2.6 * len(rows)), layout="constrained")
    for panels, (name, images) in zip(figure.subplots(len(rows), 4, squeeze=False), rows.items(), strict=True):
        images = [own[np.argmax(images[0].sum(axis=(1, 2)))] if own.ndim == 3 else own for own in images]
        for axes, title, image in zip(
            panels, (name, "counts", "Richardson-Lucy at its best", "deconvolve"), images, strict=True
        ):
            top = np.quantile(images[1 if title == "counts" else 0], 0.998)
            axes.imshow(image, "magma", vmin=0, vmax=top)
            axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--data", type=Path, help="a folder with volumes/ and noisy/microscopy/gt/, for three more rows"
    )
    parser.add_argument("--only", default="", help="the rows whose names contain this")
    arguments = parser.parse_args(argv)
    numbers, pictures = {}, {}
    for name, (scene, psf) in scenes(arguments.data).items():
        for peak in PEAKS[2:3] if arguments.quick else PEAKS:
            if ("phantom" if arguments.quick else arguments.only) in name:
                numbers[f"{name} at {peak}"], images = compared(scene, psf, peak, is_dark="bars" in name)
                print(name, peak, numbers[f"{name} at {peak}"], flush=True)
                pictures |= {name: images} if peak == 100 and name in ("phantom", "nuclei, 3D", "bars, 3D") else {}
    if pictures:
        draw(common.output_path(arguments, "counts.jpg"), pictures)
    common.report(arguments, "counts", numbers)


if __name__ == "__main__":
    main()
