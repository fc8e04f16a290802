"""The container of models and checkpoints: an `.npz` with a JSON header, a version, and no pickle."""

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jax_blorc.storage.atomic import atomic_write
from jax_blorc.storage.migrations import VERSIONS, migrated

Path = str | os.PathLike[str]
Arrays = dict[str, np.ndarray]
T = TypeVar("T")

LARGEST_BYTES = {"model": 2**31, "checkpoint": 2**34}


class ArchiveError(ValueError):
    """A file is not a whole model or checkpoint that this release can read."""


def write_archive(path: Path, kind: str, header: dict[str, Any], arrays: Arrays, overwrite: bool = True) -> None:
    header = {"format": f"jax_blorc {kind}", "version": VERSIONS[kind], "arrays": sorted(arrays), **header}
    text = json.dumps(header, default=int)
    with atomic_write(path, force=overwrite) as file:
        np.savez(file, allow_pickle=False, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_archive(path: Path, kind: str, build: Callable[[dict[str, Any], Arrays], T]) -> T:
    """`build(header, arrays)`, with every fault of the file turned into an `ArchiveError` that names it."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ArchiveError(f"{path} is not a jax_blorc {kind}: it is not an .npz file.")
        try:
            with zipfile.ZipFile(file) as archive:
                if "header.npy" not in archive.namelist():
                    raise ArchiveError(f"{path} is not a jax_blorc {kind}: it has no header.")
                if sum(member.file_size for member in archive.infolist()) > LARGEST_BYTES[kind]:
                    raise ArchiveError(
                        f"{path} unpacks to more than the {LARGEST_BYTES[kind] >> 30} GiB limit of a {kind}."
                    )
                header = migrated(kind, _checked_header(path, kind, _member(archive, "header.npy")))
                return build(header, {name: _member(archive, f"{name}.npy") for name in header["arrays"]})
        except ArchiveError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            RuntimeError,
            LookupError,
            TypeError,
            ValueError,
        ) as error:
            cause = f"missing: {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise ArchiveError(f"{path} is damaged ({cause}). Copy or save it again.") from error


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Reading the whole member first checks its CRC, so nothing damaged reaches the parser.
    with io.BytesIO(archive.read(name)) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if (
            dtype.kind not in "fiubc"
            or math.prod(shape) * dtype.itemsize != archive.getinfo(name).file_size - member.tell()
        ):
            raise ValueError(f"{name} does not hold the numbers that it declares")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _checked_header(path: Path, kind: str, encoded: np.ndarray) -> dict[str, Any]:
    try:
        header = json.loads(encoded.tobytes())
        found = header["format"]
    except (ValueError, TypeError, KeyError):
        raise ArchiveError(f"{path} is not a jax_blorc {kind}: its header is another program's.") from None
    if found != f"jax_blorc {kind}":
        raise ArchiveError(f"{path} is not a jax_blorc {kind}: its format is {found!r}.")
    if header["version"] > VERSIONS[kind]:
        raise ArchiveError(
            f"{path} has format version {header['version']}, and this release reads up to {VERSIONS[kind]}. "
            "Upgrade jax_blorc."
        )
    return header
