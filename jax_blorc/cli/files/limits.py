"""Limits on input size. Readers check what a header declares before they allocate for it."""

import math
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jax_blorc.cli.files.document import FileError

MAX_BYTES = 4 * 2**30  # Of an image or array file, both on disk and decoded.
MAX_PIXELS = 250_000_000  # Of one image or plane.
MAX_SIGNALS = 100_000  # Planes, arrays or columns in one file.
MAX_TABLE_BYTES = 128 * 2**20  # Lower, since parsed text takes many times its size in memory.
MAX_TABLE_LINES = 5_000_000  # They bound the memory of a table's cells as text.
MAX_TABLE_CELLS = 50_000_000  # Likewise.


def check(path: Path | str, amount: int, limit: int, unit: str) -> None:
    """Refuse a file that holds more than `limit` of something."""
    if amount > limit:
        raise FileError(
            f"{path}: too large, with {amount:,} {unit} where the limit is {limit:,}; split it into smaller files"
        )


def check_image(path: Path, height: int, width: int, bytes_per_pixel: int) -> None:
    """Refuse an image whose header declares too many pixels."""
    check(path, height * width, MAX_PIXELS, "pixels in one image")
    check(path, height * width * bytes_per_pixel, MAX_BYTES, "bytes once decoded")


def check_array(path: Path, shape: tuple[int, ...], axes: int | None, channel_axis: int | None) -> None:
    """Refuse an array with too large or too many planes. One that is read as series has none."""
    sides = [side for axis, side in enumerate(shape) if channel_axis not in (axis, axis - len(shape))]
    if axes != 1 and len(sides) > 1:
        check(path, math.prod(sides[-2:]), MAX_PIXELS, "pixels in one image")
        check(path, math.prod(sides[:-2]), MAX_SIGNALS, "planes")


def check_table(path: Path, file: BinaryIO, delimiter: str | None) -> None:
    """Refuse a table from a count of its separators: `delimiter`, or else whichever usual one is most frequent."""
    marks = "\t;|, " if delimiter is None else delimiter
    counts = dict.fromkeys("\n\r" + marks, 0)
    while piece := file.read(2**20):
        codes = np.frombuffer(piece.replace(b"\0", b""), np.uint8)  # Zeros pad the letters of UTF-16 and UTF-32.
        blank = codes <= ord(" ")
        for mark in counts:
            # Every blank that follows something else ends a word.
            counts[mark] += int(np.count_nonzero(blank[1:] > blank[:-1] if mark == " " else codes == ord(mark) % 256))
    lines, cells = max(counts["\n"], counts["\r"]), max(map(counts.__getitem__, marks), default=0)
    check(path, lines, MAX_TABLE_LINES, "lines")
    check(path, cells, MAX_TABLE_CELLS, "cells")
    check(path, cells // (lines + 1), MAX_SIGNALS, "columns or more")
