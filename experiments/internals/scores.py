"""A score for each kind of data on which constants were fitted. None is a test set of the docs."""

import functools
import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import ndimage
from skimage import data

import jax_blorc as blorc
from experiments import common, tuning
from experiments.denoising import any_series, coloured_series, harm, harm_cases
from experiments.exactness import properties, real_sizes
from experiments.internals.problems import (
    Case,
    activations,
    crops,
    deblurring_with_bounds,
    dense,
    image,
    measured,
    trend,
)
from experiments.speed import solvers

Score = dict[str, float]


def _milliseconds(*cases: Case) -> Score:
    with jax.enable_x64(True):
        programs = [case.compiled() for case in cases]
        times = [min(common.timed(program)[1] for _ in range(5)) for program in programs]
    return {"ms, geometric mean": 1e3 * np.exp(np.mean(np.log(times)))}


def _pictures() -> list[np.ndarray]:
    return [picture[100:356, 100:356] / 255 for picture in (data.camera(), data.brick(), data.astronaut()[..., 1])]


def _decibels(estimates: Any, clean: Any) -> Score:
    return {"dB": common.scores(estimates, clean).mean()}


def inverse_problems() -> Score:
    mask = blorc.Mask(np.random.default_rng(0).random((64, 64)) < 0.5)
    return _milliseconds(*map(measured, (mask, blorc.Blur(np.ones((5, 5)) / 25, "valid"))))


def survey() -> Score:
    with jax.enable_x64(True):
        counts = [properties.survey(kind, range(10_000, 10_120), "float64") for kind in properties.KINDS]
    kinds, setting = ("W 50×50", "A 25×50", "series 200", "masked series 200"), "float32 portable"
    portable = [real_sizes.survey(kind, range(10_000, 10_030), [setting])[setting] for kind in kinds]
    in_float32 = {f"{setting}: {name}": sum(own[name] for own in portable) for name in real_sizes.COUNTS}
    return {name: sum(own[name] for own in counts) for name in counts[0]} | in_float32


def composite_problems() -> Score:
    noisy, series, kinds = solvers.make_pairs(100, 64)[0], trend(2, 50, 5000), blorc.datafits
    W, variation = solvers.make_matrix("learned", 64), blorc.transforms.total_variation(2, 0.1, isotropic=True)
    return _milliseconds(
        Case(blorc.Grouped(W, np.arange(64) // 4), noisy),
        Case(5 * W, 1.0 * (noisy > 0.5), datafit=kinds.Logistic(), bounds=(-5, 5)),
        series._replace(datafit=kinds.Quantile(0.8)),
        Case(variation, crops(64)),
        deblurring_with_bounds(),
    )


def lassos() -> Score:
    random = np.random.default_rng(1)
    A, times = random.normal(size=(100, 300)), []
    y = random.normal(random.normal(size=(8, 8)) @ A[:, :8].T, 0.5)
    with jax.enable_x64(True):
        for share in (0.2, 0.02):
            solved = functools.partial(blorc.solve, np.eye(300), y, A=A, weights=share * np.abs(y @ A).max())
            times.append(min(common.timed(solved)[1] for _ in range(5)))
    return {"ms, geometric mean": 1e3 * np.exp(np.mean(np.log(times)))}


def tuning_problems() -> Score:
    with jax.enable_x64(True):
        rows = [tuning.losses(kind, seed) for kind in tuning.KINDS if "image" not in kind for seed in range(4)]
    return {f"{name}, dB lost": float(np.mean([row[name] for row in rows])) for name in ("SURE", "cross-validation")}


def simulated_noise() -> Score:
    """Photon counts, and a camera's blurred noise in grey and in colour."""
    random, model, grey = np.random.default_rng(0), blorc.pretrained("photo"), _pictures()

    def blurred(shape: tuple[int, ...]) -> np.ndarray:
        return ndimage.gaussian_filter(random.normal(0, 0.1, shape), 0.8, axes=(0, 1))

    colour = data.astronaut()[100:356, 100:356] / 255
    noisy = [random.poisson(50 * x) / 50 for x in grey] + [x + blurred(x.shape) for x in grey]
    results = [blorc.restore(model, y) for y in noisy]
    results.append(blorc.restore(model, colour + blurred((256, 256, 1)) + blurred(colour.shape) / 2, channel_axis=-1))
    return _decibels(results, [*grey, *grey, colour])


def synthetic_series() -> Score:
    clean = [(x - x.mean()) / x.std() for x in any_series.awkward(4096).values()]
    clean += list(np.asarray(blorc.signals.piecewise_constant(jax.random.key(0), 2, n=4096)))
    return _decibels(
        [blorc.restore(blorc.pretrained("series"), y) for y in common.with_noise(clean, 0.2, seed=7)], clean
    )


def harm_scenes() -> Score:
    gains = [harm.gain(case, level, seed=1)[0] for case in harm_cases.CASES.values() for level in harm.LEVELS]
    return {"worst gain, dB": min(gains), "mean gain, dB": np.mean(gains)}


def rough_series() -> Score:
    gains = np.array([list(harm.rough_gains(length, range(12)).values()) for length in harm.ROUGH_LENGTHS])
    return {"mean loss, dB": -np.minimum(gains, 0).mean(), "mean gain, dB": gains.mean()}


def simulated_measurements() -> Score:
    random, clean = np.random.default_rng(0), np.float32(_pictures())[:, :96, :96]
    coils = blorc.Coils(np.ones((1, 96, 96), np.complex64), random.random((96, 96)) < 0.5)
    results = []
    for A in (blorc.Blur(np.ones((5, 5), np.float32) / 25), blorc.Mask(random.random((96, 96)) < 0.5), coils):
        y = A.apply(clean)
        y += random.normal(0, 0.02, y.shape).astype(np.float32)
        results += [np.abs(blorc.pretrained(name)(y, 0.02, A=A)) for name in ("photo-convex", "photo")]
    return _decibels(np.concatenate(results), np.concatenate([clean] * len(results)))


def training_runs() -> Score:
    (*pictures, held_out), key = _pictures(), jax.random.key(0)
    filters = blorc.transforms.dct_filters((3, 3), 0.1)
    starts = (
        filters,
        blorc.Reweighted.create(filters, 0.1, key=key),
        blorc.Reweighted.create(filters, 0.1, key=key, dilations=(1, 2)),
    )
    models = [blorc.fit_model(pictures, W=start, sigma=0.1, key=key, steps=200) for start in starts]
    (noisy,) = common.with_noise([held_out], 0.1)
    steps = blorc.signals.piecewise_constant(key, 600, n=32)
    pairs = steps, blorc.signals.add_noise(key, steps, 0.1)
    W = blorc.fit(0.1 * blorc.transforms.centering(32), *(own[100:] for own in pairs), key=key, epochs=50).W
    on_images = _decibels([blorc.restore(model, noisy, sigma=0.1) for model in models], [held_out] * len(models))
    return on_images | {"dB, dense": common.scores(blorc.denoise(W, pairs[1][:100]), steps[:100]).mean()}


SCORES: dict[str, Callable[[], Score]] = {
    "dense problems": lambda: _milliseconds(
        dense("ill_conditioned", 64), dense("overcomplete", 64), dense("learned", 256)
    ),
    "filter problems": lambda: _milliseconds(image(5, 48, 4), image(2, 128)),
    "total variation": lambda: _milliseconds(activations(), image(2, 256)),
    "series problems": lambda: _milliseconds(trend(2, 50, 5000), trend(1, 0.5, 128, 100)),
    "inverse problems": inverse_problems,
    "composite problems": composite_problems,
    "lassos": lassos,
    "the survey": survey,
    "simulated noise": simulated_noise,
    "synthetic series": synthetic_series,
    "coloured series": lambda: {
        f"{noise}, dB": np.mean(
            [coloured_series.scores(draw, noise, 0.5, 1)[2] for draw in coloured_series.SIGNALS.values()]
        )
        for noise in ("autoregressive", "muscle")
    },
    "tuning problems": tuning_problems,
    "harm scenes": harm_scenes,
    "rough series": rough_series,
    "simulated measurements": simulated_measurements,
    "training runs": training_runs,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps({name: round(float(value), 3) for name, value in SCORES[sys.argv[1]]().items()}))
