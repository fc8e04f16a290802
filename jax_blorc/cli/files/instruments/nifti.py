"""NIfTI-1 and NIfTI-2, through nibabel. The axes are reversed, so that slices and then times lead."""

import io
import math
from pathlib import Path
from typing import Any, BinaryIO

import nibabel
import numpy as np

from jax_blorc.cli.files.arrays import ShapeCheck
from jax_blorc.cli.files.document import FileError, damaged
from jax_blorc.cli.files.instruments.entries import (
    Container,
    Entry,
    Replacement,
    declared_spacing,
    read_exactly,
    rest_of,
)
from jax_blorc.cli.files.measurements import LABELS
from jax_blorc.cli.files.scaling import Scaling

_MICROMETRES = {1: 1e6, 3: 1.0}  # By the code of the unit. Any other is taken for millimetres.
_MEASURED = (0, 2001)  # The intents "none" and "time series". All others are statistics, labels, vectors and the like.


def opened(path: Path, stream: BinaryIO, check_shape: ShapeCheck) -> Container:
    header = _header(path, stream.read(nibabel.Nifti2Header.sizeof_hdr))
    shape, dtype = tuple(map(int, header.get_data_shape()[::-1])), header.get_data_dtype()
    check_shape(shape)
    start = max(header.get_data_offset(), header.single_vox_offset)
    data, rest = read_exactly(path, "NIfTI", stream, start + math.prod(shape) * dtype.itemsize), rest_of(path, stream)
    unit = _MICROMETRES.get(int(header["xyzt_units"]) % 8, 1e3)
    entry = Entry(
        "image",
        shape,
        dtype,
        lambda: header.raw_data_from_fileobj(io.BytesIO(data[start - header.get_data_offset() :])).T,
        role=_role(header),
        scaling=Scaling.of(dtype, *header.get_slope_inter()),
        spacing=declared_spacing(np.abs(header.get_zooms()[2::-1]), unit),
    )

    def write(replacements: dict[int, Replacement]) -> bytes:
        new, own = replacements[0], header.copy()
        if new.is_retyped:
            own.set_data_dtype(new.stored.dtype)
            own.set_slope_inter(1, 0)
        if "glmax" in own.keys() and (own["glmin"] or own["glmax"]):  # noqa: SIM118
            own["glmin"], own["glmax"] = np.clip([np.nanmin(new.stored), np.nanmax(new.stored)], -2e9, 2e9)
        values = new.stored.astype(own.get_data_dtype(), copy=False).tobytes()
        return b"".join([own.binaryblock, data[own.sizeof_hdr : start], values, rest])

    return Container([entry], write)


def _role(header: Any) -> str | None:
    if (code := int(header["intent_code"])) not in _MEASURED:
        name = nibabel.nifti1.intent_codes.label.get(code, code)
        return LABELS if name in ("label", "neuroname") else f"its intent is {name!r}"
    return "a statistic of SPM" if header["descrip"].item().startswith(b"SPM{") else None


def _header(path: Path, first: bytes) -> Any:
    """Unchecked, since nibabel would mend what it finds."""
    if len(first) < nibabel.Nifti1Header.sizeof_hdr:
        raise damaged(path, "NIfTI file", "it ends within its header")
    for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header):
        if kind.may_contain_header(first):
            header = kind(first[: kind.sizeof_hdr], check=False)
            if header["magic"].item() == kind.single_magic:
                return header
    raise FileError(f"{path}: the content is not that of a NIfTI file with its data; save it as one .nii file")
