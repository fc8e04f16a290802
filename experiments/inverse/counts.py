"""`deconvolve`, given only the PSF, against Richardson-Lucy stopped with the truth."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import tifffile
from matplotlib.figure import Figure
from scipy import fft, ndimage, signal
from skimage import data, io, restoration

import jax_blorc as blorc
from experiments import common
from experiments.recipes.training_counts import diffracted

PEAKS, BACKGROUND = (5, 30, 100, 1000), 0.02  # The second is a share of the peak.
MOST_ITERATIONS, PAST_THE_BEST = 3000, 1.02  # The search ends when the error has risen by this factor.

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


def scenes(folder: Path | None) -> dict[str, Scene]:
    found = {
        "phantom": (data.shepp_logan_phantom()[::2, ::2], gaussian((2, 2))),
        "stars": stars(),
        "retina": (1 - data.retina()[450:900:2, 300:750:2, 1] / 140).clip(0) ** 2,
        "nuclei, 3D": nuclei(),
    }
    found["retina"] = found["retina"], diffracted((31, 31), 1.5, 1)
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


@functools.partial(jax.jit, static_argnames="shape")
def _iterated(y: Any, seen: Any, transfer: Any, free: Any, background: float, truth: Any, shape: Any) -> Any:
    def filtered(x: jax.Array, spectrum: jax.Array) -> jax.Array:
        return jnp.maximum(jnp.fft.irfftn(jnp.fft.rfftn(x) * spectrum, x.shape), 0)

    def step(state: Any) -> Any:
        x, best, count, _ = state
        x *= filtered(y / (filtered(x, transfer) + background + 1e-6), transfer.conj()) / coverage
        error = jnp.mean((x[tuple(map(slice, shape))] + background - truth) ** 2)
        return (
            x,
            jax.tree.map(functools.partial(jnp.where, error < best[0]), (error, count + 1, x), best),
            count + 1,
            error,
        )

    def goes_on(state: Any) -> jax.Array:
        return (state[2] < MOST_ITERATIONS) & (state[3] <= PAST_THE_BEST * state[1][0])

    coverage, start = jnp.maximum(filtered(seen, transfer.conj()), 1e-3), free * (truth.mean() - background)
    return jax.lax.while_loop(goes_on, step, (start, (jnp.float32(np.inf), 0, start), 0, jnp.float32(0)))[1:3]


def richardson_lucy(counts: np.ndarray, psf: np.ndarray, truth: np.ndarray, background: float, is_dark: bool) -> Any:
    """With the true background and the true kind of edge. Its best result, that iteration, and the seconds to it."""
    margins = np.array(psf.shape) // 2 if is_dark else np.array(psf.shape) - 1
    grid = [fft.next_fast_len(size, real=True) for size in counts.shape + margins]
    y, seen, kernel = (
        np.float32(np.pad(own, [(0, n) for n in np.subtract(grid, own.shape)]))
        for own in (counts, np.ones(counts.shape), psf / psf.sum())
    )
    transfer = jnp.fft.rfftn(np.roll(kernel, -(np.array(psf.shape) // 2), range(psf.ndim)))
    arguments = y, seen, transfer, seen if is_dark else np.ones_like(seen), background, np.float32(truth)
    program = _iterated.lower(*arguments, counts.shape).compile()
    ((_, best, x), count), seconds = common.timed(lambda: program(*arguments))
    return np.asarray(x)[tuple(map(slice, counts.shape))] + background, int(best), seconds * int(best) / int(count)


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
