"""`jax-blorc denoise`."""

import functools
from argparse import Namespace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from jax_blorc.cli.console import note, say
from jax_blorc.cli.files.document import FileError
from jax_blorc.cli.folders import for_each_file
from jax_blorc.cli.inputs import Item, model_for, naming, open_model, read_items
from jax_blorc.cli.psf import kernel_for, read_psf
from jax_blorc.models.atomic import atomic_write, check_writable
from jax_blorc.models.deconvolving import deconvolve
from jax_blorc.models.model import Model
from jax_blorc.models.noise import Noise
from jax_blorc.models.noise.measure import noise_of
from jax_blorc.models.noise.white import estimate_noise
from jax_blorc.models.restore import restore_measuring

MOST_LINES = 5  # Of measured noise, for the signals of one stack.
SAME_FORMAT = {".jpeg": ".jpg", ".tiff": ".tif", ".tsv": ".txt", ".csv": ".txt", ".dat": ".txt"}
ROUNDING_NOISE = 12**-0.5  # Of whole numbers.


def run(arguments: Namespace) -> int:
    model = None if arguments.model is None else open_model(arguments.model)
    psf = None if arguments.psf is None else read_psf(arguments.psf)
    source, output = arguments.input, arguments.output
    denoise_file = functools.partial(_denoise_file, model=model, psf=psf, arguments=arguments)
    if source.is_dir():
        for_each_file(source, output, arguments.report, arguments.force, denoise_file)
        return 0
    target = output / source.name if output.is_dir() else output
    formats = {SAME_FORMAT.get(path.suffix.lower(), path.suffix.lower()) for path in (source, target)}
    if len(formats) > 1:
        raise FileError(f"{target}: the output keeps the input's format, so its name must end in {source.suffix}")
    denoise_file(source, target, arguments.report)
    return 0


def _denoise_file(
    source: Path,
    target: Path | None,
    report: Path | None,
    model: Model | None,
    psf: np.ndarray | None,
    arguments: Namespace,
) -> None:
    if target is not None:
        check_writable(target, force=arguments.force)
    if report is not None:
        # Importing matplotlib takes a good part of the time for one image.
        from jax_blorc.cli.plots import check_picture
        from jax_blorc.cli.report import write_report

        if report.resolve() in (source.resolve(), target and target.resolve()):
            raise FileError(f"{report}: is the input or the output; give --report a name of its own")
        check_picture(report, arguments.force)
    document, items = read_items(source, arguments, model)
    bar = tqdm(items, unit="signal", disable=None if len(items) > 1 else True, leave=False)
    results = [_denoise_item(item, model, psf, arguments) for item in bar]
    if target is not None:
        encoded = document.encode([x.reshape(s.values.shape) for x, s in zip(results, document.signals, strict=True)])
        with atomic_write(target, force=arguments.force) as file:
            file.write(encoded)
        say(f"wrote {target}")
    if report is not None:
        write_report(report, list(zip(items, results, strict=True)), arguments.white, arguments.force)
        say(f"wrote {report}")


def _denoise_item(item: Item, model: Model | None, psf: np.ndarray | None, arguments: Namespace) -> np.ndarray:
    missing = item.missing
    if missing.all():
        note(f"{item.label}: every sample is missing, so it is left as it is")
        return item.values
    name, model = model_for(item, arguments.model, model)
    noises: list[Noise] = []

    def measure(channels: np.ndarray) -> Noise:
        noises.append(noise_of(channels, arguments.white))
        if len(noises) <= MOST_LINES:
            say(f"{item.label}: model {name}, {noises[-1]}")
        return noises[-1]

    with naming(item.label):
        if arguments.sigma is not None:
            say(f"{item.label}: model {name}, sigma {arguments.sigma:.4g} (given)")
        if missing.any():
            note(f"{item.label}: {missing.sum()} empty, NaN or marked samples are treated as missing, and stay so")
        if psf is None:
            result = restore_measuring(model, item.values, arguments.sigma, item.channel_axis, measure)
        else:
            kernel = kernel_for(item, psf)
            sigma = _white_level(item, name) if arguments.sigma is None else arguments.sigma
            result = deconvolve(model, item.values, kernel, sigma, item.channel_axis)
    if len(noises) > MOST_LINES:
        levels = np.concatenate([noise.level for noise in noises])
        say(f"{item.label}: in all {len(noises)} parts, with sigma from {levels.min():.4g} to {levels.max():.4g}")
    np.copyto(np.asarray(result), np.asarray(item.values), where=missing)
    return result


def _white_level(item: Item, model_name: str) -> float:
    """A blur leaves little but noise at the high frequencies, where this estimate looks."""
    sigma = estimate_noise(item.values, axes=item.axes, channel_axis=item.channel_axis)
    sigma = max(sigma, ROUNDING_NOISE) if item.values.dtype.kind in "iu" else sigma
    say(f"{item.label}: model {model_name}, sigma {sigma:.4g} (measured as white)")
    return sigma
