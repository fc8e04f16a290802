"""Inverse problems: tuned total variation, denoising filters at a tuned strength, and filters learned through A."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from skimage.data import camera

import jax_blorc as blorc
from experiments import common, figures

NOISE = 0.01
TASKS = ("deblurring", "inpainting", "fourier", "sensing")
EVALUATION = blorc.Options(tol=1e-3, max_iter=150, warn=False)


class Data(NamedTuple):
    clean: np.ndarray
    measured: np.ndarray
    A: Any


def forward_model(task: str, shape: tuple[int, ...], random: np.random.Generator) -> Any:
    if task == "deblurring":
        profile = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 1.6**2))
        return blorc.Blur(np.outer(profile, profile) / profile.sum() ** 2)
    if task == "inpainting":
        return blorc.Mask(random.random(shape) < 0.5)
    if task == "sensing":
        return np.random.default_rng(0).normal(size=(24, shape[-1])) / np.sqrt(24)
    # A quarter of the frequencies, drawn with a density that falls away from zero.
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, shape[1:]), indexing="ij"))
    priority = np.random.default_rng(0).random(shape[1:]) * (radius + 1e-3) ** 2
    return blorc.Fourier(priority <= np.quantile(priority, 0.25))


def measure(task: str, clean: np.ndarray, seed: int) -> Data:
    random = np.random.default_rng(seed)
    A, clean = forward_model(task, clean.shape, random), clean.astype(np.float32)
    exact = np.asarray(clean @ A.T if task == "sensing" else A.apply(clean))
    noise = random.normal(0, NOISE, (2, *exact.shape))
    return Data(clean, exact + (noise[0] + 1j * noise[1] if task == "fourier" else noise[0]), A)


def random_crops(images: list[np.ndarray], count: int, side: int, seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    chosen = [images[index % len(images)] for index in range(count)]
    corners = [random.integers(0, np.array(image.shape) - side + 1) for image in chosen]
    return np.array([image[i : i + side, j : j + side] for image, (i, j) in zip(chosen, corners, strict=True)])


def splits(task: str, arguments: argparse.Namespace) -> list[Data]:
    """Training, validation and test data."""
    if task == "sensing":
        counts = (16, 4, 4) if arguments.quick else (4000, 300, 1000)
        clean = [np.asarray(blorc.signals.piecewise_constant(jax.random.key(i), n)) for i, n in enumerate(counts)]
    else:
        images, tests = common.read_folder(arguments.training), common.read_folder(arguments.test)
        sizes = [(8, 16), (1, 16), (1, 16)] if arguments.quick else [(1200, 48), (8, 128), (17, 256)]
        sources = images[8:] or images, images[:8], tests[::4]
        clean = [random_crops(source, *size, seed=0) for source, size in zip(sources, sizes, strict=True)]
    return [measure(task, signals, seed) for seed, signals in enumerate(clean)]


def scaled(W: blorc.Convolution, factor: float) -> blorc.Convolution:
    return blorc.Convolution(W.filters * factor)


def one_at_a_time(data: Data) -> list[Data]:
    masks = isinstance(data.A, blorc.Mask)
    return [
        Data(x, y, blorc.Mask(data.A.observed[i]) if masks else data.A)
        for i, (x, y) in enumerate(zip(*data[:2], strict=True))
    ]


def reconstructions(W: blorc.Convolution, data: Data) -> np.ndarray:
    if data.clean.ndim == 2:
        return np.asarray(blorc.reconstruct(W, data.measured, data.A))
    return np.array([blorc.reconstruct(W, y, A, options=EVALUATION) for _, y, A in one_at_a_time(data)])


@jax.jit
def isotropic_variation(weight: float, y: Any, A: Any) -> Any:
    """The usual total variation of images, which is no ℓ1 norm of filters: by Condat-Vũ iterations, ‖A‖ ≤ 1."""

    def gradient(x: Any) -> Any:
        return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])])

    dual_step = 10 * weight
    step = 0.99 / (0.5 + 8 * dual_step)

    def iterate(_: int, state: tuple[Any, Any]) -> tuple[Any, Any]:
        x, u = state
        new = x - step * (A.adjoint(A.apply(x) - y) + jax.linear_transpose(gradient, x)(u)[0])
        u += dual_step * gradient(2 * new - x)
        return new, u / jnp.maximum(1, jnp.sqrt((u**2).sum(axis=0, keepdims=True)) / weight)

    start = A.adjoint(y).astype(np.float32)
    return jax.lax.fori_loop(0, 2000, iterate, (start, 0 * gradient(start)))[0]


def variation(weight: float, data: Data) -> np.ndarray:
    if data.clean.ndim == 2:
        return reconstructions(blorc.transforms.difference_filters(1, weight), data)
    single = jax.tree.map(
        lambda a: a.astype(np.complex64 if np.iscomplexobj(a) else bool if a.dtype == bool else np.float32),
        one_at_a_time(data),
    )
    return np.array([isotropic_variation(weight, y, A) for _, y, A in single])


def run(task: str, arguments: argparse.Namespace) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    training, validation, test = splits(task, arguments)
    key, searches = jax.random.key(0), 2 if arguments.quick else 7
    if task == "sensing":
        denoiser = blorc.fit_model(list(training.clean), sigma=0.1, key=key, steps=2 if arguments.quick else 3000).W
    else:
        denoiser = blorc.pretrained("photo-convex").W

    def score(estimates: np.ndarray) -> float:
        return common.scores(estimates, validation.clean).mean()

    def at_best_strength(W: blorc.Convolution, low: float, high: float, steps: int) -> blorc.Convolution:
        return scaled(W, common.tune(lambda f: score(reconstructions(scaled(W, f), validation)), low, high, steps))

    weight = common.tune(lambda w: score(variation(w, validation)), 1e-4, 0.1, searches + 3)
    tuned = at_best_strength(denoiser, 2e-3, 0.5, searches)
    # Smoothing is relative to the filters' norm, which at this little noise is tiny.
    smoothing, border, batch_size = (3, 0, 32) if task == "sensing" else (15, 4, 8)
    settings = {"epochs": 1 if arguments.quick else 8, "batch_size": batch_size, "border": border}
    settings |= {"mesh": arguments.mesh, "options": blorc.Options(max_iter=30, smoothing=smoothing, warn=False)}
    result, seconds = common.timed(lambda: blorc.fit(tuned, *training[:2], A=training.A, key=key, **settings))
    learned = at_best_strength(result.W, 0.3, 1.5, searches - 2 or 1)
    methods = {
        "total variation": lambda data: variation(weight, data),
        "denoising filters": lambda data: reconstructions(tuned, data),
        "learned through A": lambda data: reconstructions(learned, data),
    }
    numbers = {}
    for name, method in methods.items():
        estimates, solving = common.timed(lambda method=method: method(test))
        numbers[name] = round(float(common.scores(estimates, test.clean).mean()), 2)
    numbers |= {"training, s": round(seconds), "s for each test signal": round(solving / len(test.clean), 3)}

    # The picture shows a freely licensed image, which the test images need not be.
    shown = measure(task, test.clean[2:3] if task == "sensing" else camera()[None, 48:288, 152:392] / 255, seed=3)
    start = shown.measured @ shown.A if task == "sensing" else shown.A.adjoint(shown.measured)
    examples = {"clean": shown.clean, "Aᵀy": start} | {name: method(shown) for name, method in methods.items()}
    return numbers, {name: x[0] for name, x in examples.items()}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("training", type=Path, help="a folder of grey images for training and validation")
    parser.add_argument("test", type=Path, help="a folder of grey test images, at least 256×256")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    arguments = parser.parse_args(argv)
    arguments.mesh = common.all_cores(arguments)
    figure, numbers = Figure(figsize=(12.5, 2.6 * len(arguments.tasks)), layout="constrained"), {}
    for panels, task in zip(figure.subplots(len(arguments.tasks), 5, squeeze=False), arguments.tasks, strict=True):
        numbers[task], examples = run(task, arguments)
        print(task, numbers[task], flush=True)
        panels[0].set_ylabel(task)
        for axes, (name, example) in zip(panels, examples.items(), strict=True):
            if example.ndim == 2:
                figures.picture(axes, example, name)
            else:
                axes.plot(examples["clean"], "0.7", example)
                axes.set_title(name)
    figure.savefig(common.output_path(arguments, "inverse.jpg"), dpi=100)
    common.report(arguments, "inverse", numbers)


if __name__ == "__main__":
    main()
