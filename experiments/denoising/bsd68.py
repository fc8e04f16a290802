"""Mean PSNR and time per image on a folder of grey or colour test images. Noise and results are unclipped."""

import importlib.util
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
from skimage.restoration import denoise_tv_chambolle

import jax_blorc as blorc
from experiments import common

Denoiser = Callable[[np.ndarray], np.ndarray]


def denoiser(method: str, sigma: float, clean: list[np.ndarray], noisy: list[np.ndarray]) -> Denoiser:
    channel_axis = -1 if clean[0].ndim == 3 else None
    if method == "bm3d":
        import bm3d

        return lambda image: (bm3d.bm3d_rgb if channel_axis else bm3d.bm3d)(image, sigma)
    if method == "tv":  # Tuned on the test images themselves, which favours it.

        def score(weight: float) -> float:
            return common.scores(
                [denoise_tv_chambolle(image, weight=weight, channel_axis=channel_axis) for image in noisy], clean
            ).mean()

        weight = common.tune(score, sigma / 5, 2 * sigma, steps=7)
        return lambda image: denoise_tv_chambolle(image, weight=weight, channel_axis=channel_axis)
    model, given = common.model_named(method), None if method.endswith("@blind") else sigma
    return lambda image: blorc.restore(model, image, sigma=given, channel_axis=channel_axis)


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--methods",
        nargs="+",
        default=["tv", "photo-convex", "photo", "bm3d"],
        help="tv, bm3d, or a model's name or file; MODEL@200 runs 200 iterations, MODEL@blind estimates the noise",
    )
    parser.add_argument("--sigmas", nargs="+", type=float, default=[5, 15, 25], help="on the scale of 0 to 255")
    parser.add_argument("--images", type=int, help="use only the first so many")
    arguments = parser.parse_args(argv)
    clean = common.read_folder(arguments.folder)[: 1 if arguments.quick else arguments.images]
    numbers: dict[str, object] = {}
    for level in arguments.sigmas:
        noisy = common.with_noise(clean, level / 255)
        for method in arguments.methods:
            label = f"{method}, sigma {level:g}"
            if method == "bm3d" and importlib.util.find_spec("bm3d") is None:
                numbers[label] = "not installed"
                continue
            denoise = denoiser(method, level / 255, clean, noisy)
            denoise(noisy[0][:64, :64])  # Compiles.
            results, seconds = zip(*(common.timed(lambda y=y, f=denoise: f(y)) for y in noisy), strict=True)
            numbers[label] = {
                "psnr": round(float(common.scores(results, clean).mean()), 3),
                "seconds": round(float(np.median(seconds)), 3),
            }
            print(label, numbers[label], flush=True)
    common.output_path(arguments, "bsd68.json").write_text(json.dumps(numbers, indent=1) + "\n")


if __name__ == "__main__":
    main()
