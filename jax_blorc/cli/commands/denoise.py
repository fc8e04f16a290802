"""`jax-blorc denoise`."""

import dataclasses
import functools
import hashlib
import importlib.metadata
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from jax_blorc.cli.commands.counts import check_flags, deconvolved_counts, is_counted
from jax_blorc.cli.console import note, say, warnings_about
from jax_blorc.cli.files.document import Document, FileError
from jax_blorc.cli.files.instruments.formats import format_of
from jax_blorc.cli.files.measurements import is_labels
from jax_blorc.cli.files.tiff.writing import plain_tiff
from jax_blorc.cli.folders import for_each_file
from jax_blorc.cli.inputs import Item, model_for, naming, open_model, read_items
from jax_blorc.cli.parser import parse
from jax_blorc.cli.precision import Result, result_of, values_to_write
from jax_blorc.cli.psf import Psf, kernel_for, read_psf
from jax_blorc.cli.volumes import joined_frames
from jax_blorc.models.model import Model
from jax_blorc.restoring.deconvolving import deblurred
from jax_blorc.restoring.noise import Noise
from jax_blorc.restoring.noise.differences import neighbour_differences, robust_spread
from jax_blorc.restoring.noise.guard.verdict import TOLERATED
from jax_blorc.restoring.noise.measure import noise_of
from jax_blorc.restoring.noise.white import estimate_noise
from jax_blorc.restoring.restore import restore_measuring
from jax_blorc.restoring.rounding import ROUNDING_VARIANCE
from jax_blorc.restoring.stacks.layout import Layout
from jax_blorc.restoring.wrappers.outliers import far_from_neighbours
from jax_blorc.restoring.wrappers.uneven import Spacing
from jax_blorc.storage.atomic import atomic_write, check_writable

MOST_LINES = 5  # Of measured noise, for the signals of one stack.
FILE_FLAGS = ("model", "psf")
SAME_FORMAT = {".jpeg": ".jpg", ".tiff": ".tif", ".tsv": ".txt", ".csv": ".txt", ".dat": ".txt"}
PICTURES = (".png", ".jpg")  # They hold no other dtype, so with --dtype they become TIFFs.


def run(arguments: Namespace) -> int:
    model = None if arguments.model is None else open_model(arguments.model)
    check_flags(arguments)
    psf = None if arguments.psf is None else read_psf(arguments.psf)
    source, output = arguments.input, arguments.output
    denoise_file = functools.partial(_denoise_file, model=model, psf=psf, arguments=arguments)

    def name_of(file: Path) -> str:
        becomes_tiff = _format(file) in PICTURES and arguments.dtype not in ("auto", "same")
        return file.name + ".tif" * becomes_tiff

    if source.is_dir():
        for_each_file(source, output, arguments.report, arguments.force, _settings(arguments), name_of, denoise_file)
        return 0
    target, suffix = output / name_of(source) if output.is_dir() else output, Path(name_of(source)).suffix
    suffix = _format(source) + suffix if suffix.lower() == ".gz" else suffix
    if _format(target) != _format(Path(name_of(source))):
        is_same = name_of(source) == source.name
        rule = "the output keeps the input's format" if is_same else "with --dtype a picture is a TIFF"
        raise FileError(f"{target}: {rule}, so its name must end in {suffix}")
    denoise_file(source, target, arguments.report)
    return 0


def _flags(arguments: Namespace) -> dict[str, Any]:
    """Those that decide the result, where they are not at their defaults."""
    defaults = vars(parse(["denoise", "in", "-o", "out"]))
    given = {name: value for name, value in vars(arguments).items() if value != defaults[name]}
    return {name: value for name, value in given.items() if name not in ("input", "output", "report", "force")}


def _command(arguments: Namespace) -> str:
    """For the output's own record. It names files without their folders, which are nobody else's business."""
    flags = (f"{name}={Path(value).name if name in FILE_FLAGS else value}" for name, value in _flags(arguments).items())
    return ", ".join([f"jax-blorc {importlib.metadata.version('jax-blorc')}", *flags])


def _settings(arguments: Namespace) -> str:
    """All that a result depends on, besides its input. A model or a PSF may have changed under the same name."""
    files = (Path(value) for name, value in _flags(arguments).items() if name in FILE_FLAGS)
    return repr((_command(arguments), [hashlib.sha256(file.read_bytes()).digest() for file in files if file.is_file()]))


def _format(path: Path) -> str:
    if kind := format_of(path):
        return kind.suffixes[0]
    return SAME_FORMAT.get(path.suffix.lower(), path.suffix.lower())


def _denoise_file(
    source: Path,
    target: Path | None,
    report: Path | None,
    model: Model | None,
    psf: Psf | None,
    arguments: Namespace,
) -> None:
    if target is not None:
        check_writable(target, force=arguments.force)
    if report is not None:
        # Importing matplotlib takes a good part of the time for one image.
        from jax_blorc.cli.commands.plots import check_picture
        from jax_blorc.cli.commands.report import write_report

        if report.resolve() in (source.resolve(), target and target.resolve()):
            raise FileError(f"{report}: is the input or the output; give --report a name of its own")
        check_picture(report, arguments.force)
    document, items = read_items(source, arguments, model, f"Denoised by {_command(arguments)}")
    if model is None and arguments.axes is None:
        document, items = joined_frames(document, items, psf, arguments)
    is_given = arguments.dtype not in ("auto", "same")
    if is_given and not document.takes_any_dtype and format_of(source):
        raise FileError(f"{source}: its references would be lost with another dtype; leave --dtype out")
    if is_given and document.is_picture:
        document = dataclasses.replace(document, encoder=lambda new: plain_tiff(new[0]), takes_any_dtype=True)
        note(f"{source}: the TIFF holds the pixels alone, without alpha, orientation or other metadata")
    dtype = np.dtype(arguments.dtype) if is_given and document.takes_any_dtype else None
    bar = tqdm(items, unit="signal", disable=None if len(items) > 1 else True, leave=False)
    results = [_denoise_item(item, model, psf, dtype, arguments) for item in bar]
    values = values_to_write(document, results, may_choose=arguments.dtype == "auto")
    if target is not None:
        _write(target, document, values, arguments.force)
    if report is not None:
        measure = functools.partial(noise_of, white=arguments.white, guard=arguments.guard)
        write_report(report, list(zip(items, values, strict=True)), measure, arguments.force, source)
        say(f"wrote {report}")


def _write(target: Path, document: Document, values: list[np.ndarray], force: bool) -> None:
    shaped = [new.reshape(signal.values.shape) for new, signal in zip(values, document.signals, strict=True)]
    is_retyped = [new.dtype for new in values] != [signal.values.dtype for signal in document.signals]
    if is_retyped and _format(document.path) == ".tif":
        note(f"{target}: a TIFF of another dtype keeps its metadata, but no binary private tags, thumbnails or pyramid")
    encoded = document.renamed(document.encode(shaped, retype=True), target)
    with atomic_write(target, force=force, source=document.path) as file:
        file.write(encoded)
    say(f"wrote {target}")


def _denoise_item(
    item: Item, model: Model | None, psf: Psf | None, dtype: np.dtype | None, arguments: Namespace
) -> Result:
    missing, may_be_labels = item.missing, item.axes > 1 and psf is None and not arguments.columns
    if missing.all():
        note(f"{item.label}: every sample is missing, so it is left as it is")
        return result_of(item, np.zeros(missing.shape), dtype)
    if may_be_labels and is_labels(Layout.of(item.values, item.axes, item.channel_axis).channels):
        note(f"{item.label}: its values are like labels or a mask, so it is left as it is; --columns 1 denoises it")
        return result_of(item, item.values, dtype)
    if missing.any():
        note(f"{item.label}: {missing.sum()} empty, NaN or marked samples are treated as missing, and stay so")
    if psf is not None and is_counted(item, psf, arguments):
        return result_of(item, deconvolved_counts(item, psf, arguments), dtype)
    name, model = model_for(item, arguments.model, model)
    noises: list[Noise] = []

    def measure(channels: np.ndarray, is_mosaic: bool = False, has_scene: bool = True) -> Noise:
        noises.append(noise_of(channels, arguments.white, arguments.guard, is_mosaic=is_mosaic, has_scene=has_scene))
        if len(noises) <= (1 if arguments.outliers else MOST_LINES):
            kind = "a mosaic of four planes, " * is_mosaic + "about the mean of its repeats, " * (not has_scene)
            say(f"{item.label}: model {name}, {kind}{noises[-1]}")
        return noises[-1]

    with naming(item.label), warnings_about(item.label):
        sigma = arguments.sigma
        if sigma is not None:
            say(f"{item.label}: model {name}, sigma {sigma:.4g} (given)")
        elif psf is not None:
            sigma = _white_level(item, name)
        elif item.errors is not None and not arguments.white:
            sigma = _error_bars(item, item.errors, name)
        if psf is None:
            extras = {"outliers": arguments.outliers, "times": _uneven_times(item), "rician": arguments.rician}
            exact = restore_measuring(model, item.values, sigma, item.channel_axis, measure, np.float64, **extras)
            if item.axes == 1 and not arguments.outliers:
                _mention_spikes(item)
        else:
            exact = deblurred(model, item.values, kernel_for(item, psf.values), sigma, item.channel_axis)
    if len(noises) > MOST_LINES:
        levels = np.concatenate([noise.level for noise in noises])
        say(f"{item.label}: in all {len(noises)} parts, with sigma from {levels.min():.4g} to {levels.max():.4g}")
    return result_of(item, exact, dtype)


def _uneven_times(item: Item) -> np.ndarray | None:
    if item.times is None:
        return None
    spacing = Spacing.of(None, item.times.values, Layout.of(item.values, item.axes, item.channel_axis).channels)
    if spacing is None:
        return None
    how = "so a tuned trend filter takes the model's place" if spacing.slots is None else "and lie on a grid with gaps"
    say(f"{item.label}: the times in {item.times.column!r} are uneven, {how}; --time none ignores them")
    return item.times.values


def _mention_spikes(item: Item) -> None:
    if count := np.count_nonzero(far_from_neighbours(Layout.of(item.values, item.axes, item.channel_axis).channels)):
        note(f"{item.label}: spikes at {count} samples are kept, since they may be real peaks; --outliers removes them")


def _white_level(item: Item, model_name: str) -> float:
    """A blur leaves little but noise at the high frequencies, where this estimate looks."""
    sigma = estimate_noise(item.values, axes=item.axes, channel_axis=item.channel_axis)
    sigma = max(sigma, ROUNDING_VARIANCE**0.5) if item.values.dtype.kind in "iu" else sigma
    say(f"{item.label}: model {model_name}, sigma {sigma:.4g} (measured as white)")
    return sigma


def _error_bars(item: Item, errors: np.ndarray, model_name: str) -> np.ndarray | None:
    """Neighbours differ by at least their noise. Bars that are longer state something else, such as a spread."""
    if np.isnan(errors).all():
        return None
    errors = np.where(np.isnan(errors), np.nanmedian(errors), errors)
    values, bars = (Layout.of(array, item.axes, item.channel_axis).channels[0] for array in (item.values, errors))
    share = robust_spread(neighbour_differences(values, bars))
    share = share if share < TOLERATED else 1.0
    scaled = f", times {share:.2g}, since the readings scatter less than they say" * (share < 1)
    say(f"{item.label}: model {model_name}, sigma from its error bars{scaled}")
    return share * errors
