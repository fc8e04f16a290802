"""Learning through A: tuned total variation, denoising filters, filters learned through A, and reweighted models."""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jax_blorc as blorc
from experiments import common
from experiments.variation import total_variation

NOISE, CROP = 0.01, 48
TASKS = ("deblurring", "inpainting", "fourier", "sensing")


def forward_model(task: str, shape: tuple[int, ...]) -> Any:
    random = np.random.default_rng(0)
    if task == "deblurring":
        profile = np.exp(-(np.arange(-4, 5, dtype=np.float32) ** 2) / (2 * 1.6**2))
        return blorc.Blur(np.outer(profile, profile) / profile.sum() ** 2)
    if task == "inpainting":
        return blorc.Mask(random.random(shape) < 0.5)
    if task == "sensing":
        return random.normal(size=(24, *shape)) / np.sqrt(24)
    # A quarter of the frequencies, drawn with a density that falls away from zero.
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"))
    priority = random.random(shape) * (radius + 1e-3) ** 2
    return blorc.Fourier(priority <= np.quantile(priority, 0.25))


def training_and_test(task: str, arguments: argparse.Namespace) -> tuple[list[np.ndarray], np.ndarray]:
    if task == "sensing":
        counts = (16, 4) if arguments.quick else (4000, 1000)
        training, test = (blorc.signals.piecewise_constant(jax.random.key(2 * i), n) for i, n in enumerate(counts))
        return list(np.asarray(training)), np.asarray(test)
    side = CROP if arguments.quick else 256
    test = [image[:side, :side] for image in common.read_folder(arguments.test)[::4]]
    return common.read_folder(arguments.training), np.array(test, np.float32)


def run(task: str, arguments: argparse.Namespace) -> dict[str, float]:
    (training, clean), key, steps = (
        training_and_test(task, arguments),
        jax.random.key(0),
        2 if arguments.quick else 1000,
    )
    A, is_series = forward_model(task, clean.shape[1:]), task == "sensing"
    y = blorc.signals.add_noise(
        jax.random.key(1), (clean @ A.T).astype(np.float32) if is_series else A.apply(clean), NOISE
    )

    def variation(weight: float) -> Any:
        if is_series:
            return blorc.reconstruct(weight * blorc.transforms.finite_difference(clean.shape[1]), y, A)
        return [total_variation(weight, one, A, iterations=200) for one in y]

    def score(estimates: Any) -> float:
        return float(common.scores(np.asarray(estimates), clean).mean())

    weight = common.tune(lambda weight: score(variation(weight)), 2e-4, 0.03, 1 if arguments.quick else 7)
    small_A = A if is_series else forward_model(task, (CROP, CROP))
    learned, seconds = common.timed(lambda: blorc.fit_model(training, A=small_A, sigma=NOISE, key=key, steps=steps))
    if is_series:
        denoiser, reweighted = blorc.fit_model(training, sigma=0.1, key=key, steps=steps), blorc.pretrained("steps")
    else:
        denoiser, reweighted = blorc.pretrained("photo-convex"), blorc.pretrained("photo")
    models = {"denoising filters": denoiser, "learned through A": learned, "shipped, reweighted": reweighted}
    if not (is_series or arguments.quick):
        models["fine-tuned"], fine_tuning = common.timed(
            lambda: blorc.fit_model(training, A=small_A, sigma=NOISE, W=reweighted.W, key=key, steps=600, batch_size=4)
        )
        print(f"fine-tuned in {fine_tuning:.0f} s")
    numbers = {"total variation": score(variation(weight))}
    numbers |= {name: score(model(y, NOISE, A=A)) for name, model in models.items()}
    return {name: round(value, 2) for name, value in numbers.items()} | {"training, s": round(seconds)}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("training", type=Path, help="a folder of grey images for training")
    parser.add_argument("test", type=Path, help="a folder of grey test images, at least 256×256")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    arguments = parser.parse_args(argv)
    numbers = {}
    for task in arguments.tasks:
        numbers[task] = run(task, arguments)
        print(task, numbers[task], flush=True)
    common.report(arguments, "inverse", numbers)


if __name__ == "__main__":
    main()
