"""From an adapter's entries to signals, and back."""

import math
import warnings
from pathlib import Path

import numpy as np

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.arrays import ShapeCheck, not_readings
from jax_blorc.cli.files.choosing import Wanted, left_alone, listed, look_up
from jax_blorc.cli.files.document import Document, FileError, Signal
from jax_blorc.cli.files.instruments import roles
from jax_blorc.cli.files.instruments.entries import Container, Entry, Replacement


def as_document(path: Path, container: Container, wanted: Wanted | None, check_shape: ShapeCheck) -> Document:
    entries, names = container.entries, [entry.name for entry in container.entries]
    if not entries:
        raise FileError(f"{path}: holds no array; save one in it")
    reasons = _passed_over(path, entries, wanted)
    chosen = {index: entry for index, entry in enumerate(entries) if index not in reasons}
    for entry in chosen.values():
        check_shape(entry.shape)
    _check_size(path, [*chosen.values()])
    values = {index: _values(entry) for index, entry in chosen.items()}
    reasons |= {} if wanted else _by_values(values, names)
    chosen = {index: entry for index, entry in chosen.items() if index not in reasons}
    planes = {index: roles.error_plane_of(entry, entries, [*chosen.values()]) for index, entry in chosen.items()}
    _check_size(path, [*chosen.values(), *filter(None, planes.values())])
    signals = {
        index: Signal(
            entry.name,
            values[index],
            None,
            errors=_errors(planes[index]),
            scaling=entry.scaling,
            spacing=entry.spacing,
            is_grey=container.is_grey,
        )
        for index, entry in chosen.items()
    }
    notes = left_alone(path, names, reasons, len(signals), "array")
    notes = [f"chosen: {listed([names[index] for index in signals])}"] * (len(entries) > 1) + notes

    def encode(new_values: list[np.ndarray]) -> bytes:
        pairs = zip(signals, new_values, strict=True)
        with warnings.catch_warnings(action="ignore"):
            return container.write({index: _replacement(entries[index], values[index], new) for index, new in pairs})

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
    reasons |= {index: role for index, entry in arrays.items() if (role := entry.role or roles.role_by_name(entry))}
    if any(roles.is_image(entry) for index, entry in arrays.items() if index not in reasons):
        reasons = {index: "no image" for index, entry in arrays.items() if not roles.is_image(entry)} | reasons
    return reasons


def _obstacle(entry: Entry) -> str | None:
    is_numeric = entry.dtype.kind in "iuf" and bool(entry.shape) and math.prod(entry.shape) > 1
    return entry.obstacle or (None if is_numeric else entry.role or "not an array of real numbers")


def _by_values(values: dict[int, np.ndarray], names: list[str]) -> dict[int, str]:
    """Nothing, if that would leave no readings."""
    if len(values) < 2:
        return {}
    reasons = not_readings(values, names)
    reasons |= {index: role for index, own in values.items() if (role := roles.role_by_values(np.asarray(own)))}
    return reasons if len(reasons) < len(values) else {}


def _values(entry: Entry) -> np.ndarray:
    """In the units that the file states, with blanks and infinities masked."""
    stored = entry.read().astype(entry.dtype.newbyteorder("="), copy=False)
    values = stored if entry.scaling is None else entry.scaling.values(stored)
    missing = _is_blank(entry, stored) | np.isinf(stored)
    return np.ma.array(values, mask=missing) if missing.any() else values


def _is_blank(entry: Entry, stored: np.ndarray) -> np.ndarray:
    return np.isin(stored, np.array(entry.blanks, stored.dtype if stored.dtype.kind == "f" else None))


def _errors(plane: Entry | None) -> np.ndarray | None:
    if plane is None:
        return None
    values: np.ndarray = np.ma.filled(np.ma.asarray(_values(plane), float), np.nan)
    return np.where(values > 0, values, np.nan) ** (1 / (roles.error_power(plane) or 1))


def _replacement(entry: Entry, old: np.ndarray, new: np.ndarray) -> Replacement:
    """Stored as before if that loses nothing, and else as it is."""
    missing, old, new = np.ma.getmaskarray(old), np.asarray(old), np.asarray(new)
    valid, scaling = new[~missing & np.isfinite(new)], entry.scaling
    if new.dtype != old.dtype or (scaling and not np.array_equal(scaling.nearest(valid), valid)):
        if missing.any() and new.dtype.kind != "f":
            raise FileError(f"{entry.name}: {new.dtype} cannot hold its blank samples; give another --dtype")
        return Replacement(np.where(missing, np.nan, new).astype(new.dtype) if missing.any() else new, True, valid)
    stored, before = (new.copy(), old) if scaling is None else map(scaling.stored, (new, old))
    if stored.dtype.kind != "f":  # A valid sample that has become a blank takes one step back.
        hit = _is_blank(entry, stored) & ~missing
        stored[hit] = np.where(before[hit] > stored[hit], stored[hit] + 1, stored[hit] - 1)
    np.copyto(stored, before, where=missing)
    return Replacement(stored, False, valid)
