"""MRC and CCP4 maps and stacks, through mrcfile."""

import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from mrcfile import utils
from mrcfile.dtypes import HEADER_DTYPE

from jax_blorc.cli.files.arrays import ShapeCheck
from jax_blorc.cli.files.document import FileError
from jax_blorc.cli.files.instruments.entries import (
    Container,
    Entry,
    Replacement,
    declared_spacing,
    read_exactly,
    rest_of,
)

_ANGSTROM = 1e-4  # In micrometres.
_IMOD_OFFSET, _IMOD_STAMP, _IMOD_SIGNED = 152, 1146047817, 1
_HELD = ("int8", "int16", "uint16", "float16", "float32")


def opened(path: Path, stream: BinaryIO, check_shape: ShapeCheck) -> Container:
    header = _header(read_exactly(path, "MRC", stream, HEADER_DTYPE.itemsize))
    shape, dtype = tuple(map(int, utils.data_shape_from_header(header))), utils.data_dtype_from_header(header)
    if min(shape) < 1 or header.nsymbt < 0:
        raise ValueError(f"its header declares the shape {shape}")
    if dtype == np.int8 and _is_unsigned(header):
        dtype = np.dtype(np.uint8)
    check_shape(shape)
    start = HEADER_DTYPE.itemsize + int(header.nsymbt)
    data, rest = read_exactly(path, "MRC", stream, start + math.prod(shape) * dtype.itemsize), rest_of(path, stream)
    sizes = np.array(header.cella.item()) / np.maximum([header.mx, header.my, header.mz], 1)
    order = np.array([header.maps, header.mapr, header.mapc]) - 1
    spacing = declared_spacing(sizes[order if sorted(order) == [0, 1, 2] else [2, 1, 0]], _ANGSTROM)
    entry = Entry(
        "image", shape, dtype, lambda: np.frombuffer(data, dtype, offset=start).reshape(shape), spacing=spacing
    )

    def write(replacements: dict[int, Replacement]) -> bytes:
        new, own = replacements[0], header.copy()
        if new.is_retyped:
            if new.stored.dtype.name not in _HELD:
                raise FileError(f"{path}: MRC cannot hold {new.stored.dtype}; give --dtype float32")
            if new.stored.dtype == np.int8 and _is_unsigned(header):
                raise FileError(f"{path}: its bytes have no sign; give --dtype int16")
            own.mode = utils.mode_from_dtype(new.stored.dtype)
        if new.valid.size:
            own.dmin, own.dmax = new.valid.min(), new.valid.max()
            own.dmean, own.rms = new.valid.mean(dtype=float), new.valid.std(dtype=float)
        values = new.stored.astype(new.stored.dtype.newbyteorder(own.mode.dtype.byteorder), copy=False).tobytes()
        return b"".join([own.tobytes(), data[HEADER_DTYPE.itemsize : start], values, rest])

    return Container([entry], write)


def _is_unsigned(header: Any) -> bool:
    """For bytes. IMOD declares it in a flag. Other programs from before 2014 show it only by their maximum."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, count=2, offset=_IMOD_OFFSET)
    return not flags & _IMOD_SIGNED if stamp == _IMOD_STAMP else bool(header.dmax > 127)


def _header(first: bytes) -> Any:
    """The byte order is that in which the mode and the width make sense, since many files lack its stamp."""
    little, big = (
        np.frombuffer(first, HEADER_DTYPE.newbyteorder(order)).reshape(()).view(np.recarray) for order in "<>"
    )
    return min(little, big, key=lambda own: (abs(int(own.mode)), abs(int(own.nx))))
