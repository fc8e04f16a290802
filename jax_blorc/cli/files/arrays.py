"""NumPy's .npy and .npz files. Only plain numbers are ever decoded, so no pickle is ever run."""

import copy
import io
import math
import zipfile
from collections.abc import Callable, Set
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.choosing import Wanted, axes_left_alone, is_label, left_alone, look_up
from jax_blorc.cli.files.document import Document, FileError, Signal, damaged, decoding
from jax_blorc.cli.files.error_bars import find_error_bars
from jax_blorc.cli.files.measurements import images_left_alone, is_image, last_words, role_by_name

ShapeCheck = Callable[[tuple[int, ...]], None]


@dataclass(frozen=True)
class _Header:
    """What the first bytes of an array declare about the rest."""

    offset: int
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    @property
    def is_signal(self) -> bool:
        return self.dtype.kind in "iuf" and len(self.shape) > 0 and min(self.shape) > 0

    def values(self, data: bytes) -> np.ndarray:
        flat = np.frombuffer(data, self.dtype, math.prod(self.shape), self.offset)
        stored = flat.reshape(self.shape, order="F" if self.fortran else "C")
        return stored.astype(self.dtype.newbyteorder("="))

    def replace(self, data: bytes, values: np.ndarray) -> bytes:
        dtype, start = values.dtype.newbyteorder(self.dtype.byteorder), io.BytesIO(data[: self.offset])
        if dtype != self.dtype:
            start = io.BytesIO()
            fields = {"descr": dtype.str, "fortran_order": self.fortran, "shape": self.shape}
            npy_format.write_array_header_1_0(start, fields)
        body = values.astype(dtype, copy=False).tobytes("F" if self.fortran else "C")
        return start.getvalue() + body + data[self.end :]


def read_npy(path: Path, file: IO[bytes], check_shape: ShapeCheck) -> Document:
    """Read one array, keeping its byte order and memory order for the output."""
    header = _read_header(path, file, path.stat().st_size)
    if header.dtype.hasobject:
        raise FileError(f"{path}: holds pickled Python objects, which are never loaded; save a numeric array")
    if not header.is_signal:
        raise FileError(f"{path}: holds {header.dtype} of shape {header.shape}; save a non-empty array of real numbers")
    check_shape(header.shape)
    file.seek(0)
    data = file.read()
    signal = Signal("array", header.values(data), None)
    return Document(path, [signal], lambda new: header.replace(data, new[0]), takes_any_dtype=True)


def read_npz(path: Path, file: IO[bytes], wanted: Wanted | None, check_shape: ShapeCheck) -> Document:
    """Read the arrays of an archive that hold readings, or those in `wanted`. Other members are copied as they are."""
    with decoding(path, "archive", logger="zipfile"), zipfile.ZipFile(file) as archive:
        infos, comment, headers = archive.infolist(), archive.comment, _headers_in(path, archive)
        names, listed = [info.filename.removesuffix(".npy") for info in infos], list(headers)
        chosen = [listed[at] for at in look_up(path, [names[i] for i in listed], wanted, "array")] if wanted else []
        for i in chosen or listed:
            check_shape(headers[i].shape)
        # With a size, so that a member that understates its own is not inflated in full.
        bodies = [archive.open(info).read(info.file_size) for info in infos]
        arrays = {i: header.values(bodies[i]) for i, header in headers.items()}
    errors, reasons = find_error_bars(names, [i for i in listed if i not in chosen], listed, arrays.__getitem__)
    others = {i: values for i, values in arrays.items() if i not in reasons}
    reasons |= dict.fromkeys(others.keys() - set(chosen), "not chosen") if wanted else not_readings(path, others, names)
    reasons |= dict.fromkeys(range(len(infos)) - arrays.keys(), "not an array of numbers")
    signals = {i: Signal(names[i], arrays[i], None, errors=errors.get(i)) for i in arrays if i not in reasons}

    def encode(new_values: list[np.ndarray]) -> bytes:
        new = dict(zip(signals, new_values, strict=True))
        output = io.BytesIO()
        with zipfile.ZipFile(output, "w") as archive:
            archive.comment = comment
            for i, (info, body) in enumerate(zip(infos, bodies, strict=True)):
                archive.writestr(copy.copy(info), headers[i].replace(body, new[i]) if i in new else body)
        return output.getvalue()

    notes = left_alone(path, names, reasons, len(signals), "array")
    return Document(path, list(signals.values()), encode, notes, takes_any_dtype=True)


def not_readings(
    path: Path, arrays: dict[int, np.ndarray], names: list[str], with_units: Set[int] = frozenset()
) -> dict[int, str]:
    """Each with the reason. Series are judged as the columns of a table are."""
    series, images, reasons = {}, {}, {}
    for i, values in arrays.items():
        is_series = max(values.shape) == values.size
        # An image may well be named "frame", but the times of several trials rise along each row.
        if is_label(names[i]) and (is_series or (np.diff(values.astype(float)) >= 0).all()):
            reasons[i] = "time or index"
        elif is_series:
            series[i] = values.ravel().astype(float)
        elif len(arrays) > 1 and (role := role_by_name(names[i])) and len(last_words(names[i])) > 1:
            reasons[i] = role
        elif is_image(values.shape):
            images[i] = values
    reasons |= images_left_alone(path, images, names, with_units)
    return reasons | axes_left_alone(series, names, min(arrays), len(arrays) - len(reasons))


def _read_header(path: Path, file: IO[bytes], size: int) -> _Header:
    with decoding(path, "array", logger="numpy"):
        # Version 3 differs from 2 only in the encoding of field names, which signals do not have.
        major, _ = npy_format.read_magic(file)
        fields = (npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0)(file)
    header = _Header(file.tell(), *fields)
    if header.is_signal:
        limits.check(path, header.end, limits.MAX_BYTES, "bytes once decoded")
        if header.end > size:
            raise damaged(path, "array", f"{size:,} of {header.end:,} bytes are present")
    return header


def _headers_in(path: Path, archive: zipfile.ZipFile) -> dict[int, _Header]:
    """Of the members that are arrays of real numbers, by their positions."""
    infos, headers = archive.infolist(), {}
    limits.check(path, len(infos), limits.MAX_SIGNALS, "arrays")
    limits.check(path, sum(info.file_size for info in infos), limits.MAX_BYTES, "bytes once decoded")
    for i, info in enumerate(infos):
        # zipfile can bound what it inflates only for these two, the ones that NumPy writes.
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise FileError(f"{path}: unsupported compression; save it with numpy.savez_compressed")
        with archive.open(info) as member:
            start = member.read(2**16)
        header = _read_header(path, io.BytesIO(start), info.file_size) if start.startswith(b"\x93NUMPY") else None
        if header and header.is_signal:
            headers[i] = header
    if not headers:
        raise FileError(f"{path}: holds no array of real numbers (pickles are never loaded); save one in it")
    return headers
