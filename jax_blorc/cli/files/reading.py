"""Find users' files and hand each to the reader of its format."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.arrays import read_npy, read_npz
from jax_blorc.cli.files.choosing import Wanted
from jax_blorc.cli.files.document import Document, FileError, Signal
from jax_blorc.cli.files.instruments.formats import FORMATS, format_of, read_instrument
from jax_blorc.cli.files.jpeg import read_jpeg
from jax_blorc.cli.files.missing import (
    suspected_markers,
    with_detector_gaps,
    with_markers_masked,
    with_weightless_masked,
)
from jax_blorc.cli.files.png import read_png
from jax_blorc.cli.files.stacks import as_stacks
from jax_blorc.cli.files.tables.table import read_table
from jax_blorc.cli.files.tiff.planes import read_tiff

__all__ = ["SUFFIXES", "Document", "FileError", "Signal", "list_folder", "read"]

IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg")
ARRAY_SUFFIXES = (".npy", ".npz")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
SUFFIXES = IMAGE_SUFFIXES + ARRAY_SUFFIXES + TABLE_SUFFIXES + tuple(own.suffixes[0] for own in FORMATS)

_JPEG_SIGNATURE = b"\xff\xd8\xff"
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_STRAY_NAMES = re.compile(r"(readme|licen[sc]e|copying|changelog)(\.md|(\..*)?\.txt)?|thumbs\.db|desktop\.ini")


def read(
    path: str | os.PathLike[str],
    *,
    columns: Wanted | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    time: str | None = None,
    missing: Sequence[float] | None = None,
    axes: int | None = None,
    channel_axis: int | None = None,
    history: str = "",
) -> Document:
    """Read an image, array or table. Any problem with the file raises `FileError`.

    Options left at None are worked out from the file. Formats that have no use for one ignore it,
    so that one set of options serves a mixed folder.

    Args:
        path: The file.
        columns: Columns of a table or arrays of an .npz, FITS or HDF5 file, by name or by position from 1.
            A list, or one comma-separated string.
        encoding: The text encoding of a table without a byte-order mark.
        delimiter: One character, or "tab", "space" (any run of white space) or "none" (one column).
        decimal: "." or ",".
        header: Whether the table has a row of column names.
        time: The column that holds the times of a table's rows, or "none".
        missing: Values that mark a missing sample, besides those that the file declares. Without it, the
            values are searched for a likely marker.
        axes, channel_axis: How an array will be read, which decides its limits. With 3 axes, a TIFF holds volumes.
        history: What will be done to the signals, for a format that records it.
    """
    path, markers = Path(path), missing or ()
    with _opened(path) as file:
        start = file.read(8)
        file.seek(0)
        if path.suffix.lower() in TABLE_SUFFIXES:
            options = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal}
            document = read_table(path, file, columns=columns, header=header, markers=markers, time=time, **options)
        else:
            document = _read_binary(path, file, start, columns, axes, channel_axis, history)
            document = with_markers_masked(with_detector_gaps(document) if missing is None else document, markers)
    document = with_weightless_masked(document)
    if markers and start.startswith(_JPEG_SIGNATURE):
        document.notes.append("JPEG is lossy, so the marker does not come back exactly; convert it to PNG if it must")
    if missing is None:
        document.notes.extend(suspected_markers(document))
    return document


def _read_binary(
    path: Path,
    file: BinaryIO,
    start: bytes,
    columns: Wanted | None,
    axes: int | None,
    channel_axis: int | None,
    history: str,
) -> Document:
    suffix = path.suffix.lower()
    check_shape = functools.partial(limits.check_array, path, axes=axes, channel_axis=channel_axis)
    if kind := format_of(path):
        return read_instrument(path, file, kind, columns, check_shape, history)
    # The content decides, because JPEGs named .png and archives named .npy are common.
    if start.startswith(b"\x89PNG\r\n\x1a\n"):
        return read_png(path, file.read())
    if start.startswith(_JPEG_SIGNATURE):
        return read_jpeg(path, file.read())
    if start.startswith(_TIFF_SIGNATURES):
        document = read_tiff(path, file.read())
        return as_stacks(document) if axes == 3 and len(document.signals) > 1 else document
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path, file, check_shape)
    if start.startswith(b"PK") and suffix in ARRAY_SUFFIXES:
        return read_npz(path, file, columns, check_shape)
    raise FileError(f"{path}: the content is not that of a {suffix} file; export it again in that format")


def list_folder(folder: str | os.PathLike[str]) -> list[Path]:
    """The supported files directly in `folder`, sorted, without hidden, lock and read-me files."""
    try:
        return sorted(path for path in Path(folder).iterdir() if _is_data(path))
    except OSError as error:
        raise FileError(f"{folder}: cannot list the folder ({error.strerror}); check the path") from error


def is_stray(path: Path) -> bool:
    """Hidden, lock and read-me files, which nobody takes for data."""
    name = path.name.lower()
    return name.startswith((".", "~$")) or _STRAY_NAMES.fullmatch(name) is not None


def _is_data(path: Path) -> bool:
    # A broken link stays in the list, so that reading it reports the loss.
    return _is_supported(path) and not path.is_dir() and not is_stray(path)


def _is_supported(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES or format_of(path) is not None


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    suffix = path.suffix.lower()
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise FileError(f"{path}: a folder or a device, not a file; give the name of a file")
        if not _is_supported(path):
            raise FileError(f"{path}: unsupported type of file; save it as one of {' '.join(SUFFIXES)}")
        if size == 0:
            raise FileError(f"{path}: the file is empty; copy or export it again")
        limits.check(path, size, limits.MAX_TABLE_BYTES if suffix in TABLE_SUFFIXES else limits.MAX_BYTES, "bytes")
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise FileError(f"{path}: cannot read it ({error.strerror}); check the path and permissions") from error
