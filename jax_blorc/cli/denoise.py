"""`jax-blorc denoise`."""

from argparse import Namespace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from jax_blorc.cli.console import explain, note, say
from jax_blorc.cli.inputs import Item, files_at, model_for, naming, open_model, read_items
from jax_blorc.files.atomic import atomic_write, check_writable
from jax_blorc.files.document import FileError
from jax_blorc.models.model import Model
from jax_blorc.models.noise import estimate_noise
from jax_blorc.models.restore import restore

SAME_FORMAT = {".jpeg": ".jpg", ".tiff": ".tif", ".tsv": ".txt", ".csv": ".txt", ".dat": ".txt"}


def run(arguments: Namespace) -> int:
    model = None if arguments.model is None else open_model(arguments.model)
    source, output = arguments.input, arguments.output
    if not source.is_dir():
        target = output / source.name if output.is_dir() else output
        formats = {SAME_FORMAT.get(path.suffix.lower(), path.suffix.lower()) for path in (source, target)}
        if len(formats) > 1:
            raise FileError(f"{target}: the output keeps the input's format, so its name must end in {source.suffix}")
        _denoise_file(source, target, model, arguments)
        return 0

    files, failures = files_at(source), 0
    if output.exists() and not output.is_dir():
        raise FileError(f"{output}: is a file, but the input is a folder; give a folder to -o")
    output.mkdir(parents=True, exist_ok=True)
    for file in tqdm(files, unit="file", disable=None, leave=False):
        try:
            _denoise_file(file, output / file.name, model, arguments)
        except (ValueError, OSError, MemoryError) as error:
            note(f"error: {explain(error)}")
            failures += 1
    if failures:
        raise FileError(f"{failures} of {len(files)} files in {source} failed; the rest are in {output}")
    return 0


def _denoise_file(source: Path, target: Path, model: Model | None, arguments: Namespace) -> None:
    check_writable(target, force=arguments.force)
    document, items = read_items(source, arguments, model)
    bar = tqdm(items, unit="signal", disable=None if len(items) > 1 else True, leave=False)
    results = [_denoise_item(item, model, arguments) for item in bar]
    encoded = document.encode([x.reshape(s.values.shape) for x, s in zip(results, document.signals, strict=True)])
    with atomic_write(target) as file:
        file.write(encoded)
    say(f"wrote {target}")


def _denoise_item(item: Item, model: Model | None, arguments: Namespace) -> np.ndarray:
    name, model = model_for(item, arguments.model, model)
    with naming(item.label):
        sigma = arguments.sigma or estimate_noise(item.values, axes=item.axes, channel_axis=item.channel_axis)
        say(f"{item.label}: model {name}, sigma {sigma:.4g} ({'given' if arguments.sigma else 'estimated'})")
        missing = np.isnan(item.values)
        if missing.any():
            note(f"{item.label}: {missing.sum()} empty or NaN samples are treated as missing, and stay so")
        result = restore(model, item.values, sigma=arguments.sigma, channel_axis=item.channel_axis)
    return np.where(missing, item.values, result).astype(item.values.dtype) if missing.any() else result
