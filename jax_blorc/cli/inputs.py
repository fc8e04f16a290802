"""From the paths and flags on the command line to signals and models."""

import contextlib
import dataclasses
import functools
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jax_blorc.cli.console import note
from jax_blorc.cli.files.document import Document, FileError, Signal, Times
from jax_blorc.cli.files.reading import read
from jax_blorc.cli.files.scaling import Scaling
from jax_blorc.cli.folders import files_at
from jax_blorc.models.model import Model
from jax_blorc.restoring.stacks.layout import KINDS, Layout
from jax_blorc.storage.model_file import PRETRAINED, load, pretrained

SHORTEST_IMAGE_SIDE = 16  # A narrower array may as well be a table.


@dataclasses.dataclass(frozen=True)
class Item:
    """A signal whose axes are settled. `values` may have a last axis of length 1 that the file lacks."""

    label: str
    values: np.ndarray
    axes: int
    channel_axis: int | None
    errors: np.ndarray | None = None
    times: Times | None = None
    scaling: Scaling | None = None
    spacing: tuple[float, ...] | None = None

    @property
    def missing(self) -> np.ndarray:
        return np.ma.getmaskarray(self.values) | np.isnan(np.asarray(self.values))

    def planes(self) -> list[np.ndarray]:
        """Each channel of each member of the stack."""
        channels = Layout.of(self.values, self.axes, self.channel_axis).channels
        return list(channels.reshape(-1, *channels.shape[2:]))

    def signals(self, apart: bool) -> list[np.ndarray]:
        """Each member of the stack with its channels first, or each channel `apart` as such a member."""
        if apart:
            return [plane[None] for plane in self.planes()]
        return list(Layout.of(self.values, self.axes, self.channel_axis).channels.swapaxes(0, 1))


@contextlib.contextmanager
def naming(label: str) -> Iterator[None]:
    """Put the file's name on the library's errors."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise FileError(f"{label}: {error}") from error


def read_items(
    path: Path, arguments: Namespace, model: Model | None = None, history: str = ""
) -> tuple[Document, list[Item]]:
    flags = ("columns", "encoding", "delimiter", "decimal", "header", "missing")
    axes, channel_axis = arguments.axes or (model and model.axes), arguments.channel_axis
    layout: dict[str, Any] = {"axes": axes, "channel_axis": None if channel_axis == "none" else channel_axis}
    document = read(
        path,
        time=getattr(arguments, "time", "none"),
        history=history,
        **layout,
        **{flag: getattr(arguments, flag) for flag in flags},
    )
    fixed = document.signals[0].axes
    if fixed and arguments.axes not in (None, fixed):
        note(f"{path}: can only hold {KINDS[fixed]}, so --axes {arguments.axes} does not apply to it")
    for line in document.notes:
        note(line if str(path) in line else f"{path}: {line}")
    return document, items_of(document, arguments, model)


def items_of(document: Document, arguments: Namespace, model: Model | None) -> list[Item]:
    path, signals = document.path, document.signals
    labels = [f"{path} [{signal.name}]" for signal in signals] if len(signals) > 1 else [str(path)]
    return [_settle(signal, label, arguments, model) for signal, label in zip(signals, labels, strict=True)]


def _settle(signal: Signal, label: str, arguments: Namespace, model: Model | None) -> Item:
    values, axes, channel_axis = signal.values, signal.axes, signal.channel_axis
    if axes is None:
        channel_axis = arguments.channel_axis
        if channel_axis == "none" or (channel_axis is None and signal.is_grey):
            values, channel_axis = values[..., None], -1
        rank = values.ndim - (channel_axis is not None)
        axes = arguments.axes or (model and model.axes) or min(rank, 2)
        if channel_axis is None and rank >= 3 and (values.shape[0] in (3, 4) or values.shape[-1] <= 4):
            raise FileError(
                f"{label}: shape {values.shape} may or may not have colour; give --channel-axis AXIS or none"
            )
        if (
            rank == 2
            and channel_axis is None
            and min(values.shape) < SHORTEST_IMAGE_SIDE
            and not (arguments.axes or model)
        ):
            raise FileError(
                f"{label}: shape {values.shape} may be an image or rows of series; give --axes 2 or --axes 1"
            )
    if model is not None and model.axes != axes:
        raise FileError(f"{label}: holds {KINDS[axes]}, but the model is for {KINDS[model.axes]}; give another --model")
    errors = None if signal.errors is None else signal.errors.reshape(values.shape)
    return Item(label, values, axes, channel_axis, errors, signal.times, signal.scaling, signal.spacing)


def read_all(path: Path, arguments: Namespace, model: Model | None = None) -> list[Item]:
    items = [item for file in files_at(path) for item in read_items(file, arguments, model)[1]]
    present = [item for item in items if not item.missing.all()]
    if not present:
        raise FileError(f"{path}: every sample is missing; check the data and --missing")
    if len(present) < len(items):
        note(f"{path}: {len(items) - len(present)} signals are left out, since all their samples are missing")
    return present


def read_pairs(clean: Path, noisy: Path, arguments: Namespace, model: Model | None = None) -> list[tuple[Item, Item]]:
    """Two files, or the files of two folders matched by name, with or without the extension."""
    if clean.is_dir() != noisy.is_dir():
        raise FileError(f"{clean} and {noisy} must be two files or two folders")
    matches = _matching_files(clean, noisy, arguments.suffixes or ("", "")) if clean.is_dir() else [(clean, noisy)]
    pairs: list[tuple[Item, Item]] = []
    for clean_file, noisy_file in matches:
        left, right = (read_items(file, arguments, model)[1] for file in (clean_file, noisy_file))
        shapes = [[item.values.shape for item in side] for side in (left, right)]
        if shapes[0] != shapes[1]:
            raise FileError(f"{noisy_file}: has shapes {shapes[1]}, but {clean_file} has {shapes[0]}; pairs must match")
        pairs += zip(left, right, strict=True)
    for target, source in pairs:
        check_same_units([target, source])
    return pairs


def _matching_files(clean: Path, noisy: Path, suffixes: Sequence[str]) -> list[tuple[Path, Path]]:
    if any(suffixes) and clean.samefile(noisy) and suffixes[0] == suffixes[1]:
        raise FileError(f"{clean}: both suffixes are {suffixes[0]}, so each file would be its own partner")
    sides = []
    for folder, suffix, other in zip((clean, noisy), suffixes, suffixes[::-1], strict=True):
        # A name that ends in both suffixes goes with the longer.
        longer = other if len(other) > len(suffix) and clean.samefile(noisy) else None
        files = [f for f in files_at(folder) if f.stem.endswith(suffix) and not (longer and f.stem.endswith(longer))]
        if not files:
            raise FileError(f"{folder}: no name ends in {suffix} before its extension; check --suffixes")
        sides.append([(file.stem.removesuffix(suffix), file) for file in files])
    stems_differ = all(len(dict(side)) == len(side) for side in sides)
    first, second = ({stem if stems_differ else stem + file.suffix: file for stem, file in side} for side in sides)
    for own, partners, folder in ((first, second, noisy), (second, first, clean)):
        for name in sorted(own.keys() - partners.keys()):
            raise FileError(f"{own[name]}: has no partner of that name in {folder}; add one, or move it away")
    return [(file, second[name]) for name, file in first.items()]


def check_same_units(items: list[Item]) -> None:
    integers = [item for item in items if item.values.dtype.kind in "iu"]
    for item in integers:
        if item.values.dtype.itemsize != integers[0].values.dtype.itemsize:
            raise FileError(
                f"{item.label}: is {item.values.dtype}, but {integers[0].label} is {integers[0].values.dtype}, "
                "so their units differ; convert one of them"
            )


def open_model(name: str) -> Model:
    if name in PRETRAINED:
        return _shipped(name)
    if not Path(name).is_file():
        raise FileError(f"{name}: is neither a model file nor one of {', '.join(PRETRAINED)}")
    return load(name)


_shipped = functools.cache(pretrained)


def model_for(item: Item, name: str | None, model: Model | None) -> tuple[str, Model]:
    """The model that was asked for, or the shipped one that fits the data."""
    if name is not None and model is not None:
        return name, model
    name = ("series", "photo", "volume")[item.axes - 1]
    return name, _shipped(name)
