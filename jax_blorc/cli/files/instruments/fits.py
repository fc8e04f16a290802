"""FITS, through astropy. A unit that is not denoised is copied byte for byte."""

import io
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.arrays import ShapeCheck
from jax_blorc.cli.files.document import FileError
from jax_blorc.cli.files.instruments.entries import Container, Entry, Replacement, read_exactly, rest_of
from jax_blorc.cli.files.instruments.fits_units import compressed_unit, plain_unit
from jax_blorc.cli.files.scaling import Scaling

_ERROR_POWERS = {"StdDevUncertainty": 1, "VarianceUncertainty": 2, "InverseVariance": -2}  # Of astropy's CCDData.
_STATISTICS: dict[str, Any] = {"MIN": np.min, "MAX": np.max, "MEAN": np.mean, "MED": np.median, "STD": np.std}


def opened(path: Path, stream: BinaryIO, check_shape: ShapeCheck) -> Container:
    starts, needed = [0], 0
    # Each header is checked here, since astropy would pass over a unit that is cut short.
    while stream.read(8).startswith(b"XTENSION" if needed else b"SIMPLE"):
        stream.seek(starts[-1])
        header = fits.Header.fromfile(stream)
        check_shape(tuple(header[f"NAXIS{axis}"] for axis in range(header["NAXIS"], 0, -1)) * ("TFIELDS" not in header))
        needed, end = stream.tell() + header.data_size, stream.tell() + header.data_size_padded
        limits.check(path, end, limits.MAX_BYTES, "bytes once decoded")
        limits.check(path, len(starts), limits.MAX_SIGNALS, "extensions")
        starts.append(end)
        stream.seek(end)
    if not needed:
        raise FileError(f"{path}: the content is not that of a FITS file; export it again in that format")
    data = (read_exactly(path, "FITS", stream, needed) + rest_of(path, stream)).ljust(starts[-1], b"\0")
    units = list(fits.open(io.BytesIO(data[: starts[-1]]), do_not_scale_image_data=True))

    def write(new: dict[int, Replacement]) -> bytes:
        parts = (data[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True))
        return b"".join(_replaced(units[i], new[i]) if i in new else part for i, part in enumerate(parts))

    return Container([_entry(index, unit) for index, unit in enumerate(units)], write)


def _entry(index: int, unit: Any) -> Entry:
    header = unit.header
    name = (unit.name or f"extension {index}") + f":{unit.ver}" * (unit.ver != 1)
    if not unit.is_image or not unit.shape:
        return Entry(name, obstacle="a header" if unit.is_image else "a table")
    dtype = np.dtype(fits.BITPIX2DTYPE[header["BITPIX"]])
    return Entry(
        name,
        unit.shape,
        dtype,
        lambda: unit.data,
        families=frozenset([unit.ver]),
        role="quality flags" if header.get("HDUCLAS2") == "QUALITY" else None,
        error_power=_ERROR_POWERS.get(header.get("UTYPE")),
        scaling=Scaling.of(dtype, header.get("BSCALE"), header.get("BZERO")),
        blanks=(header["BLANK"],) if isinstance(header.get("BLANK"), int) and dtype.kind != "f" else (),
    )


def _replaced(unit: Any, new: Replacement) -> bytes:
    header = unit.header.copy()
    header["BITPIX"] = fits.DTYPE2BITPIX[new.stored.dtype.name]
    for keyword in ("BSCALE", "BZERO", "BLANK") * new.is_retyped:
        header.remove(keyword, ignore_missing=True)
    for keyword in (start + end for start in ("DATA", "GOOD", "IRAF-") for end in _STATISTICS):
        if keyword in header and new.valid.size:
            header[keyword] = float(_STATISTICS[keyword[4:].lstrip("-")](new.valid))
    return (compressed_unit if isinstance(unit, fits.CompImageHDU) else plain_unit)(unit, header, new.stored)
