"""From an adapter's entries to signals, and back."""

import math
import warnings
from pathlib import Path

import numpy as np

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.arrays import ShapeCheck, not_readings
from jax_blorc.cli.files.choosing import Wanted, left_alone, listed, look_up
from jax_blorc.cli.files.document import Document, FileError, Signal
from jax_blorc.cli.files.error_bars import deviations
from jax_blorc.cli.files.instruments.entries import ELSEWHERE, Container, Entry, Replacement
from jax_blorc.cli.files.instruments.planes import error_power, flagging, planes_of
from jax_blorc.cli.files.measurements import UNKNOWN, is_image, is_named_a_measurement, last_words, role_by_name


def as_document(
    path: Path, container: Container, wanted: Wanted | None, check_shape: ShapeCheck, history: str
) -> Document:
    entries, names = container.entries, [entry.name for entry in container.entries]
    if not entries:
        raise FileError(f"{path}: holds no array; save one in it")
    reasons = _passed_over(path, entries, wanted)
    chosen = {index: entry for index, entry in enumerate(entries) if index not in reasons}
    for entry in chosen.values():
        check_shape(entry.shape)
    _check_size(path, [*chosen.values()])
    values = {index: _values(entry) for index, entry in chosen.items()}
    if len(chosen) > 1 and not wanted and not any(entry.is_signal for entry in entries):
        reasons |= not_readings(path, values, names, {index for index in chosen if chosen[index].has_units})
    chosen = {index: entry for index, entry in chosen.items() if index not in reasons}
    planes = [entries[index] for index in sorted(reasons) if _is_plane(entries[index])]
    planes_for = {index: planes_of(entry, planes, [*chosen.values()]) for index, entry in chosen.items()}
    _check_size(path, [*chosen.values(), *{id(plane): plane for own in planes_for.values() for plane in own}.values()])
    signals = {
        index: Signal(
            entry.name,
            _with_flags(values[index], planes_for[index]),
            None,
            errors=_errors(entry, planes_for[index]),
            scaling=entry.scaling,
            spacing=entry.spacing,
            is_grey=container.is_grey,
        )
        for index, entry in chosen.items()
    }
    notes = left_alone(path, names, reasons, len(signals), "array")
    notes = [f"chosen: {listed([names[index] for index in signals])}"] * (len(entries) > 1) + notes

    def encode(new_values: list[np.ndarray]) -> bytes:
        pairs = zip(signals.items(), new_values, strict=True)
        replacements = {index: _replacement(entries[index], old.values, new, history) for (index, old), new in pairs}
        with warnings.catch_warnings(action="ignore"):
            return container.write(replacements)

    return Document(path, list(signals.values()), encode, notes, container.takes_any_dtype)


def _check_size(path: Path, entries: list[Entry]) -> None:
    size = sum(math.prod(entry.shape) * entry.dtype.itemsize for entry in entries)
    limits.check(path, size, limits.MAX_BYTES, "bytes once decoded")


def _passed_over(path: Path, entries: list[Entry], wanted: Wanted | None) -> dict[int, str]:
    """By all that is known before an array is read, each with the reason."""
    reasons = {index: reason for index, entry in enumerate(entries) if (reason := _obstacle(entry))}
    if wanted:
        chosen = look_up(path, [entry.name for entry in entries], wanted, "array")
        for index in reasons.keys() & chosen:
            raise FileError(f"{path}: cannot denoise {entries[index].name} ({reasons[index]}); choose another array")
        return {index: reasons.get(index, "not chosen") for index in range(len(entries)) if index not in chosen}
    arrays = {index: entry for index, entry in enumerate(entries) if index not in reasons}
    if any(entry.is_signal for entry in entries):
        return reasons | {index: _role(entry) or UNKNOWN for index, entry in arrays.items() if not entry.is_signal}
    reasons |= {index: role for index, entry in arrays.items() if (role := _role(entry))}
    if any(is_image(entry.shape) for index, entry in arrays.items() if index not in reasons):
        reasons = {index: "no image" for index, entry in arrays.items() if not is_image(entry.shape)} | reasons
    # If the measurement lies in another file, no other array may stand in for it.
    if any(entry.obstacle == ELSEWHERE and is_named_a_measurement(entry.name) for entry in entries):
        reasons = {index: UNKNOWN for index in arrays if not is_named_a_measurement(arrays[index].name)} | reasons
    return reasons


def _role(entry: Entry) -> str | None:
    if entry.has_units and is_image(entry.shape) and last_words(entry.name) in ("t", "z"):
        return entry.role  # It is a temperature or a height, and no coordinate.
    return entry.role or ("an error plane" if error_power(entry) else role_by_name(entry.name))


def _is_plane(entry: Entry) -> bool:
    return (
        not entry.obstacle
        and entry.dtype.kind in "biuf"
        and bool(entry.shape and (error_power(entry) or flagging(entry)))
    )


def _obstacle(entry: Entry) -> str | None:
    is_numeric = entry.dtype.kind in "iuf" and bool(entry.shape) and math.prod(entry.shape) > 1
    return entry.obstacle or (None if is_numeric else entry.role or "not an array of real numbers")


def _values(entry: Entry) -> np.ndarray:
    """In the units that the file states, with blanks, infinities and all outside the valid range masked."""
    stored = entry.read().astype(entry.dtype.newbyteorder("="), copy=False)
    values = stored if entry.scaling is None else entry.scaling.values(stored)
    low, high = entry.valid_range
    missing = _is_blank(entry, stored) | np.isinf(stored) | (stored < low) | (stored > high)
    return np.ma.array(values, mask=missing) if missing.any() else values


def _is_blank(entry: Entry, stored: np.ndarray) -> np.ndarray:
    return np.isin(stored, np.array(entry.blanks, stored.dtype if stored.dtype.kind == "f" else None))


def _with_flags(values: np.ndarray, planes: list[Entry]) -> np.ndarray:
    flagged = np.ma.getmaskarray(values)
    for plane in planes:
        if is_bad := flagging(plane):
            flagged = flagged | is_bad(np.asarray(_values(plane)))
    return np.ma.array(values, mask=flagged) if flagged.any() else values


def _errors(owner: Entry, planes: list[Entry]) -> np.ndarray | None:
    for plane in planes:
        if power := error_power(plane):
            stored = plane.read()
            values = stored if plane.scaling is None else plane.scaling.values(stored)
            return np.broadcast_to(deviations(np.where(_is_blank(plane, stored), np.nan, values), power), owner.shape)
    return None


def _replacement(entry: Entry, old: np.ndarray, new: np.ndarray, history: str) -> Replacement:
    """Stored as before if that loses nothing, and else as it is."""
    missing, old, new = np.ma.getmaskarray(old), np.asarray(old), np.asarray(new)
    valid, scaling = new[~missing & np.isfinite(new)], entry.scaling
    if new.dtype != old.dtype or (scaling and not np.array_equal(scaling.nearest(valid), valid)):
        # The declaration of blanks goes with the old dtype. Every other missing sample keeps its value.
        blank = _is_blank(entry, entry.read())
        if blank.any() and new.dtype.kind != "f":
            raise FileError(f"{entry.name}: {new.dtype} cannot hold its blank samples; give another --dtype")
        new = new.copy()
        np.copyto(new, old, "unsafe", where=missing)
        return Replacement(np.where(blank, np.nan, new).astype(new.dtype) if blank.any() else new, True, valid, history)
    stored, before = (new.copy(), old) if scaling is None else map(scaling.stored, (new, old))
    if stored.dtype.kind != "f":  # A valid sample that has become a blank takes one step back.
        hit = _is_blank(entry, stored) & ~missing
        stored[hit] = np.where(before[hit] > stored[hit], stored[hit] + 1, stored[hit] - 1)
    np.copyto(stored, before, where=missing)
    return Replacement(stored, False, valid, history)
