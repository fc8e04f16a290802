"""Values that stand for a missing sample: hide them from the denoiser, and write them back exactly."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jax_blorc.cli.files.document import Document, FileError, Signal

FAR_OFF = 4  # In standard deviations of the other samples: the gap between them and a suspected marker.
_USUAL_MARKERS = re.compile(r"-99|-?999+|-99925|-3276[78]|-214748364[78]")  # Without the decimal point.
_TOLERANCE = 5e-7  # A float32 marker is often written with only seven digits.


def is_marked(values: np.ndarray, markers: Sequence[float]) -> np.ndarray:
    values, marked = np.asarray(values), np.zeros(values.shape, bool)
    tolerance = max(_TOLERANCE, float(np.finfo(values.dtype).eps) / 2) if values.dtype.kind == "f" else 0
    for marker in markers:
        low, high = np.sort([marker * (1 - tolerance), marker * (1 + tolerance)])
        marked |= (low <= values) & (values <= high)
    return marked


def with_markers_masked(document: Document, given: Sequence[float]) -> Document:
    """The same document, in which samples at one of the `given` or the file's own markers are masked."""

    def masked(signal: Signal) -> Signal:
        marked = is_marked(signal.values, [*given, *signal.markers])
        return dataclasses.replace(signal, values=np.ma.array(signal.values, mask=marked)) if marked.any() else signal

    def encode(new_values: list[np.ndarray]) -> bytes:
        pairs = zip(document.signals, new_values, strict=True)
        return document.encoder([_unmasked(old.values, new, [*given, *old.markers]) for old, new in pairs])

    if not given and not any(signal.markers for signal in document.signals):
        return document
    return dataclasses.replace(document, signals=list(map(masked, document.signals)), encoder=encode)


def with_weightless_masked(document: Document) -> Document:
    """A sample with an infinite error, or an inverse variance of zero, says nothing."""

    def masked(signal: Signal) -> Signal:
        if signal.errors is None or not (weightless := np.isinf(signal.errors)).any():
            return signal
        values, errors = np.ma.masked_where(weightless, signal.values), np.where(weightless, np.nan, signal.errors)
        return dataclasses.replace(signal, values=values, errors=errors)

    return dataclasses.replace(document, signals=list(map(masked, document.signals)))


def with_detector_gaps(document: Document) -> Document:
    """With markers for the undeclared values by which counting detectors flag their gaps and bad pixels."""

    def markers(values: np.ndarray) -> tuple[float, ...]:
        if values.dtype.kind not in "iu" or values.dtype.itemsize < 2 or values.ndim < 2:
            return ()
        if values.dtype.kind == "i":  # −1 along a whole row or column, and −2 for single pixels.
            if values.dtype.itemsize != 4 or not values.min() >= -2:
                return ()
            is_gap = np.asarray(values) == -1
            return (-1, -2) if is_gap.all(axis=-1).any() or is_gap.all(axis=-2).any() else ()
        largest = np.iinfo(values.dtype).max
        if values.max() != largest:
            return ()
        is_far_off = values.dtype.itemsize > 2 or any(value == largest for value, _ in _far_off_values(values))
        return (largest,) if is_far_off else ()

    signals = [dataclasses.replace(own, markers=(*own.markers, *markers(own.values))) for own in document.signals]
    return dataclasses.replace(document, signals=signals)


def _unmasked(old: np.ndarray, new: np.ndarray, markers: Sequence[float]) -> np.ndarray:
    """`new`, with markers at exactly the samples where `old` has them."""
    old, new = np.asarray(old), new.copy()
    if new.dtype.kind != "f":  # One step back towards the input, which keeps most of the denoising.
        hit = is_marked(new, markers)
        new[hit] = np.where(old[hit] > new[hit], new[hit] + 1, new[hit] - 1)
    np.copyto(new, old, casting="unsafe", where=is_marked(old, markers) | is_marked(new, markers))
    return new


def suspected_markers(document: Document) -> list[str]:
    """A note on a far-off value that may be a marker. Raises `FileError` if it hardly can be anything else."""
    notes = []
    for signal in document.signals:
        for value, count in _far_off_values(signal.values):
            digits = np.format_float_positional(value, trim="-").replace(".", "")
            usual = abs(float(value)) >= 1e20 or _USUAL_MARKERS.fullmatch(digits)
            finding = (
                f"{value!s} lies far from all other values of {signal.name!r} ({count} of them); "
                f"if it marks missing samples, pass --missing {value!s}"
            )
            if usual and count > 1:
                raise FileError(f"{document.path}: {finding}, or else --missing none")
            if usual or count > 1:
                notes.append(finding)
    return notes[:1]


def _far_off_values(values: np.ndarray) -> list[tuple[Any, int]]:
    """The lowest and the highest value with their counts, if a wide gap parts them from the rest."""
    present = np.ma.compressed(values) if np.ma.is_masked(values) else values.ravel()
    present = present if present.dtype.kind != "f" else present[np.isfinite(present)]
    if not present.size:
        return []
    low, high = present.min(), present.max()
    rest = present[(low < present) & (present < high)]
    if not rest.size or rest.min() == rest.max():
        return []
    with np.errstate(over="ignore", invalid="ignore"):
        least_gap = FAR_OFF * rest[:: 1 + rest.size // 100_000].std(dtype=np.float64)
    gaps = ((low, float(rest.min()) - float(low)), (high, float(high) - float(rest.max())))
    return [(value, int(np.sum(present == value))) for value, gap in gaps if gap > least_gap]
