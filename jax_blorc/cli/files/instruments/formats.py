"""Which library reads which file."""

import dataclasses
import gzip
import importlib
import importlib.util
import warnings
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from jax_blorc.cli.files.arrays import ShapeCheck
from jax_blorc.cli.files.choosing import Wanted
from jax_blorc.cli.files.document import Document, FileError, decoding
from jax_blorc.cli.files.instruments.container import as_document


class Format(NamedTuple):
    name: str  # In lower case it is that of the extra, and of the module here.
    library: str
    suffixes: tuple[str, ...]
    may_be_gzipped: bool = True


FORMATS = (
    Format("FITS", "astropy", (".fits", ".fit", ".fts", ".fz")),
    Format("NIfTI", "nibabel", (".nii",)),
    Format("MRC", "mrcfile", (".mrc", ".mrcs", ".map", ".ccp4", ".st", ".ali", ".rec")),
    Format("HDF5", "h5py", (".h5", ".hdf5", ".hdf", ".he5", ".nxs"), may_be_gzipped=False),
)


def format_of(path: Path) -> Format | None:
    plain = path.with_suffix("") if _is_gzipped(path) else path
    found = next((own for own in FORMATS if plain.suffix.lower() in own.suffixes), None)
    return found if found and (found.may_be_gzipped or plain == path) else None


def read_instrument(
    path: Path, file: BinaryIO, kind: Format, wanted: Wanted | None, check: ShapeCheck, history: str
) -> Document:
    if importlib.util.find_spec(kind.library) is None:
        raise FileError(f"{path}: {kind.name} files are read by {kind.library}; run pip install {kind.library}")
    adapter = importlib.import_module(f"jax_blorc.cli.files.instruments.{kind.name.lower()}")
    is_gzipped = kind.may_be_gzipped and file.read(2) == b"\x1f\x8b"
    file.seek(0)
    stream: Any = gzip.GzipFile(fileobj=file) if is_gzipped else file
    # The libraries warn of every liberty that a header takes, and we keep headers as they are.
    with decoding(path, f"{kind.name} file", kind.library), warnings.catch_warnings(action="ignore"):
        document = as_document(path, adapter.opened(path, stream, check), wanted, check, history)
    return dataclasses.replace(document, renamed=_packed)


def _is_gzipped(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def _packed(data: bytes, target: Path) -> bytes:
    return gzip.compress(data, compresslevel=4, mtime=0) if _is_gzipped(target) else data
