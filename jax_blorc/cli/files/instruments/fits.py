"""FITS, through astropy. A unit that is not denoised is copied byte for byte."""

import io
import itertools
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.arrays import ShapeCheck
from jax_blorc.cli.files.document import FileError
from jax_blorc.cli.files.instruments.entries import (
    Container,
    Entry,
    Flagging,
    Replacement,
    is_zero,
    read_exactly,
    rest_of,
)
from jax_blorc.cli.files.instruments.fits_units import compressed_unit, failed_checksum, plain_unit
from jax_blorc.cli.files.instruments.planes import error_power
from jax_blorc.cli.files.measurements import QUALITY
from jax_blorc.cli.files.scaling import Scaling

_ERROR_POWERS = {"StdDevUncertainty": 1, "VarianceUncertainty": 2, "InverseVariance": -2}  # Of astropy's CCDData.
# The values of HDUCLAS3 in ESO's convention.
_ERROR_POWERS |= {"RMSE": 1, "MSE": 2, "INVRMSE": -1, "INVMSE": -2}
MOST_MASKED = 0.8  # A mask with more ones marks the good samples.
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
    for index, (start, end) in enumerate(itertools.pairwise(starts)):
        if keyword := failed_checksum(data[start:end]):
            raise FileError(
                f"{path}: the {keyword} of unit {index} fails, so the file is damaged or was edited; "
                "copy it again, or if it is sound, renew its checksums with fitscheck --write --force"
            )
    units = list(fits.open(io.BytesIO(data[: starts[-1]]), do_not_scale_image_data=True))

    def write(new: dict[int, Replacement]) -> bytes:
        parts = (data[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True))
        return b"".join(_replaced(units[i], part, new[i]) if i in new else part for i, part in enumerate(parts))

    # A measurement may name its planes, which then need not say what they are.
    classes = {
        name: kind
        for unit in units
        for keyword, kind in (("ERRDATA", "ERROR"), ("QUALDATA", "QUALITY"))
        for name in _linked(unit, keyword)
    }
    return Container([_entry(index, unit, classes) for index, unit in enumerate(units)], write)


def _versioned(name: str, unit: Any) -> str:
    return name + f":{unit.ver}" * (unit.ver != 1)


def _linked(unit: Any, *keywords: str) -> tuple[str, ...]:
    names = (str(unit.header.get(keyword, "")).strip().upper() for keyword in keywords)
    return tuple(_versioned(name, unit) for name in names if name and name != unit.name)


def _entry(index: int, unit: Any, classes: dict[str, str]) -> Entry:
    header, name = unit.header, _versioned(unit.name or f"extension {index}", unit)
    if not unit.is_image or not unit.shape:
        return Entry(name, obstacle="a header" if unit.is_image else "a table")
    dtype = np.dtype(fits.BITPIX2DTYPE[header["BITPIX"]])
    kind, linked = header.get("HDUCLAS2", classes.get(name)), _linked(unit, "ERRDATA", "QUALDATA")
    power = _ERROR_POWERS.get(header.get("HDUCLAS3")) or _ERROR_POWERS.get(header.get("UTYPE"))
    return Entry(
        name,
        unit.shape,
        dtype,
        lambda: unit.data,
        families=frozenset([unit.ver]),
        linked=linked,
        is_signal=kind == "DATA" or (kind is None and bool(linked)),
        role=QUALITY if kind == "QUALITY" else None,
        error_power=(error_power(Entry(name)) or 1) if kind == "ERROR" and not power else power,
        flagging=_flagging(header) if kind == "QUALITY" or unit.name == "MASK" else None,
        scaling=Scaling.of(dtype, header.get("BSCALE"), header.get("BZERO")),
        blanks=(header["BLANK"],) if isinstance(header.get("BLANK"), int) and dtype.kind != "f" else (),
    )


def _flagging(header: Any) -> Flagging:
    if header.get("HDUCLAS3") == "MASKONE":
        return is_zero
    bits = header.get("QUALMASK")  # The flags that make a sample bad.
    if detections := [value for key, value in header.items() if key.startswith("MP_DETECTED")]:  # As LSST numbers them.
        bits = ~sum(1 << bit for bit in detections)
    if isinstance(bits, int):
        return lambda flags: flags.astype(np.int64) & bits != 0
    is_declared = header.get("HDUCLAS2") == "QUALITY"
    return lambda flags: flags == 0 if not is_declared and np.mean(flags == 1) > MOST_MASKED else flags != 0


def _replaced(unit: Any, old: bytes, new: Replacement) -> bytes:
    header = unit.header.copy()
    if new.history:
        header.add_history(new.history.encode("unicode_escape").decode())
    header["BITPIX"] = fits.DTYPE2BITPIX[new.stored.dtype.name]
    for keyword in ("BSCALE", "BZERO", "BLANK") * new.is_retyped:
        header.remove(keyword, ignore_missing=True)
    for keyword in (start + end for start in ("DATA", "GOOD", "IRAF-") for end in _STATISTICS):
        if keyword in header and new.valid.size:
            header[keyword] = float(_STATISTICS[keyword[4:].lstrip("-")](new.valid))
    if isinstance(unit, fits.CompImageHDU):
        return compressed_unit(unit, fits.Header.fromfile(io.BytesIO(old)), header, new.stored)
    return plain_unit(unit, header, new.stored)
