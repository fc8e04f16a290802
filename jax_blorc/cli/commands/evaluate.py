"""`jax-blorc evaluate`."""

import dataclasses
import functools
import json
import math
from argparse import Namespace
from typing import Any

import numpy as np
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from tqdm import tqdm

from jax_blorc.cli.commands.baseline import best_weight, total_variation
from jax_blorc.cli.console import say, warnings_about
from jax_blorc.cli.files.document import FileError
from jax_blorc.cli.inputs import Item, model_for, naming, open_model, read_all, read_pairs
from jax_blorc.models.model import Model
from jax_blorc.restoring.noise.measure import noise_of
from jax_blorc.restoring.restore import restore_measuring

METHODS = {"noisy": "noisy", "total_variation": "tuned TV", "model": "model"}


def run(arguments: Namespace) -> int:
    model = None if arguments.model is None else open_model(arguments.model)
    if arguments.noisy or arguments.suffixes:
        pairs = read_pairs(arguments.clean, arguments.noisy or arguments.clean, arguments, model)
    elif arguments.sigma is not None:
        random = np.random.default_rng(abs(arguments.seed))
        pairs = [
            (item, dataclasses.replace(item, values=random.normal(item.values, arguments.sigma)))
            for item in read_all(arguments.clean, arguments, model)
        ]
    else:
        raise ValueError("give --noisy or --suffixes for the noisy version of the data, or --sigma to add noise")
    rows = [
        _score(clean, noisy, model, arguments) for clean, noisy in tqdm(pairs, unit="signal", disable=None, leave=False)
    ]
    mean = {m: {k: float(np.mean([row[m][k] for row in rows])) for k in ("psnr", "ssim")} for m in METHODS}
    if arguments.json:
        print(json.dumps(_without_non_finite({"signals": rows, "mean": mean}), indent=2))
        return 0
    say("".join(f"{title:>18}" for title in METHODS.values()))
    say("    PSNR dB   SSIM" * len(METHODS))
    for row in [*rows, mean | {"name": "mean"}]:
        scores = "".join(f"{row[method]['psnr']:11.2f}{row[method]['ssim']:7.3f}" for method in METHODS)
        say(f"{scores}  {row['name']}" + (f" (model {row['model_name']})" if "model_name" in row else ""))
    return 0


def _without_non_finite(value: Any) -> Any:
    """JSON has no infinity or NaN, so they become null."""
    if isinstance(value, dict):
        return {name: _without_non_finite(part) for name, part in value.items()}
    if isinstance(value, list):
        return list(map(_without_non_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _score(clean: Item, noisy: Item, model: Model | None, arguments: Namespace) -> dict[str, Any]:
    for item in (clean, noisy):
        if item.missing.any() or np.isinf(item.values).any():
            raise FileError(f"{item.label}: has missing or infinite samples, which cannot be scored; cut them away")
    name, model = model_for(noisy, arguments.model, model)
    with naming(noisy.label), warnings_about(noisy.label):
        given = None if arguments.white else arguments.sigma
        measure = functools.partial(noise_of, white=arguments.white, guard=arguments.guard)
        restored = restore_measuring(model, noisy.values, given, noisy.channel_axis, measure)
    items = clean, noisy, dataclasses.replace(noisy, values=restored)
    target, source, result = (np.stack(item.planes()).astype(np.float64) for item in items)
    peak = arguments.peak or (255.0 if clean.values.dtype == np.uint8 else float(np.ptp(target)) or 1.0)

    def psnr(estimate: np.ndarray) -> float:
        return (
            math.inf if np.array_equal(estimate, target) else peak_signal_noise_ratio(target, estimate, data_range=peak)
        )

    def scores(estimate: np.ndarray) -> dict[str, float]:
        if min(target.shape[1:]) < 7:  # Smaller than SSIM's window.
            return {"psnr": psnr(estimate), "ssim": math.nan}
        ssim = structural_similarity(target, estimate, data_range=peak, channel_axis=0)
        return {"psnr": psnr(estimate), "ssim": float(ssim)}

    # Tuned on the clean signal itself, which favours the baseline.
    sigma = float(np.sqrt(np.mean((source - target) ** 2)))
    baseline = source
    if sigma:
        weight = best_weight(lambda weight: psnr(total_variation(source, weight, clean.axes)), sigma)
        baseline = total_variation(source, weight, clean.axes)
    estimates = dict(zip(METHODS, (source, baseline, result), strict=True))
    return {"name": clean.label, "model_name": name, "peak": peak} | {m: scores(x) for m, x in estimates.items()}
