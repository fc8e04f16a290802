"""TIFF files and stacks: which planes are signals, and which pass through."""

import contextlib
import io
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from jax_blorc.files import limits
from jax_blorc.files.document import Document, FileError, Signal, damaged
from jax_blorc.files.tiff_writing import LOSSLESS, expand_palettes, open_tiff, replace_pixels

_COLOUR_CHANNELS = {
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
# The largest step between neighbouring entries, as a share of the range, in a look-up table that
# only tints intensities. The entries of a true palette are in no such order.
_SMOOTH_STEP = 0.1


def read_tiff(path: Path, data: bytes) -> Document:
    """Read a TIFF as one signal for each page, or for each plane of a page that has several."""
    with _reporting_damage(path), open_tiff(io.BytesIO(data)) as tiff:
        limits.check(path, len(tiff.pages), limits.MAX_SIGNALS, "pages")
        everything: list[Any] = [page.aspage() for page in tiff.pages]
        pages = {i: page for i, page in enumerate(everything) if not (page.is_reduced or page.is_mask)}
        if not pages:
            raise damaged(path, "TIFF", "it holds no image")
        for page in pages.values():
            _check_page(path, page, len(data))
        limits.check(path, sum(page.nbytes for page in pages.values()), limits.MAX_BYTES, "bytes once decoded")
        frames = _frames_per_page(tiff)
        planes = frames * sum(page.imagedepth * len(_channel_groups(page)) for page in pages.values())
        limits.check(path, planes, limits.MAX_SIGNALS, "planes")
        blocks = {i: _decode(page, data, frames) for i, page in pages.items()}

    notes = []
    if len(pages) < len(everything) or any(page.subifds for page in pages.values()):
        notes.append("thumbnails, masks and pyramid levels are left unchanged")
    if any(_is_true_palette(page) for page in pages.values()):
        return _read_palettes(path, data, pages, blocks)
    if any(page.compression not in LOSSLESS for page in pages.values()):
        notes.append("written with lossless Deflate compression in place of the input's")
    if any(set(page.extrasamples) - {EXTRASAMPLE.UNSPECIFIED} for page in pages.values()):
        notes.append("the channel marked as alpha is left unchanged")

    places = [
        (i, (plane, ..., channels))
        for i, page in pages.items()
        for plane in range(len(blocks[i]))
        for channels in _channel_groups(page)
    ]

    def encode(new_values: list[np.ndarray]) -> bytes:
        new_blocks = {i: block.copy() for i, block in blocks.items()}
        for (i, place), new in zip(places, new_values, strict=True):
            new_blocks[i][place] = new
        return replace_pixels(data, new_blocks)

    return Document(path, _signals([blocks[i][place] for i, place in places]), encode, notes)


def _signals(planes: list[np.ndarray]) -> list[Signal]:
    return [
        Signal(f"plane {number}" if len(planes) > 1 else "image", plane, 2, 2 if plane.ndim == 3 else None)
        for number, plane in enumerate(planes, 1)
    ]


def _check_page(path: Path, page: Any, file_size: int) -> None:
    limits.check_image(path, page.imagelength, page.imagewidth, 1)
    limits.check_image(path, page.tilelength, page.tilewidth, 1)
    if page.dtype is None or page.dtype.kind not in "iuf" or page.bitspersample != 8 * page.dtype.itemsize:
        raise FileError(
            f"{path}: unsupported samples ({page.bitspersample}-bit, read as {page.dtype}); "
            "save it with 8-bit, 16-bit, 32-bit or float samples"
        )
    # Only the JPEG codec turns YCbCr into RGB.
    if page.photometric not in _COLOUR_CHANNELS or (
        page.photometric == PHOTOMETRIC.YCBCR and page.compression != tifffile.COMPRESSION.JPEG
    ):
        name = getattr(page.photometric, "name", page.photometric)
        raise FileError(f"{path}: unsupported colour space {name}; save it as grey or RGB")
    segments = zip(page.dataoffsets, page.databytecounts, strict=True)
    if page.size == 0 or max(offset + count for offset, count in segments) > file_size:
        raise damaged(path, "TIFF", "pixels are missing")


def _frames_per_page(tiff: Any) -> int:
    """ImageJ and others may describe only the first frame of a stack, and store the rest behind it."""
    if len(tiff.pages) == 1 and tiff.series[0].is_truncated:
        return int(tiff.series[0].size // tiff.pages.first.size)
    return 1


def _decode(page: Any, data: bytes, frames: int) -> np.ndarray:
    """The pixels of a page as (planes, height, width, samples)."""
    if frames > 1:
        stored = page.dtype.newbyteorder(page.parent.byteorder)
        pixels = np.frombuffer(data, stored, frames * page.size, page.dataoffsets[0]).astype(page.dtype)
    else:
        pixels = page.asarray()
    samples_last = np.moveaxis(pixels.reshape(frames, *page.shaped), 1, -1)
    return samples_last.reshape(-1, page.imagelength, page.imagewidth, page.samplesperpixel)


def _channel_groups(page: Any) -> list[int | slice]:
    """The samples of each signal in a plane: the colour, then every further band that is not alpha."""
    colours = _COLOUR_CHANNELS[page.photometric]
    first_extra = page.samplesperpixel - len(page.extrasamples)
    alpha = {first_extra + i for i, kind in enumerate(page.extrasamples) if kind != EXTRASAMPLE.UNSPECIFIED}
    bands = [band for band in range(colours, page.samplesperpixel) if band not in alpha]
    return [slice(0, colours) if colours > 1 else 0, *bands]


def _is_true_palette(page: Any) -> bool:
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None:
        return False
    table = page.colormap.astype(float)
    return bool(np.abs(np.diff(table)).max() > _SMOOTH_STEP * table.max())


def _read_palettes(path: Path, data: bytes, pages: dict[int, Any], blocks: dict[int, np.ndarray]) -> Document:
    planes = []
    for i, page in pages.items():
        if page.colormap is None or page.samplesperpixel > 1 or len(blocks[i]) > 1:
            raise FileError(f"{path}: mixes a palette with other pages or channels; save it as RGB")
        table = page.colormap.T
        # Entries have 16 bits, but nearly always hold 8-bit colours, as c * 256 or c * 257.
        if ((table % 256 == 0) | (table % 257 == 0)).all():
            table = (table >> 8).astype(np.uint8)
        elif table.max() < 256:
            table = table.astype(np.uint8)
        decoded = len(pages) * page.size * table[0].nbytes
        limits.check(path, decoded, limits.MAX_BYTES, "bytes once decoded")
        planes.append(table[blocks[i][0, ..., 0]])
    note = "palette image: written as RGB, to hold the colours in between"
    return Document(
        path, _signals(planes), lambda new: expand_palettes(data, dict(zip(pages, new, strict=True))), [note]
    )


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """tifffile only logs some damage, such as a stack cut short, and returns the pages before it."""
    problems: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            problems.append(record.getMessage().rpartition("> ")[2])
        return False

    tifffile.logger().addFilter(collect)
    try:
        yield
    except FileError:
        raise
    except Exception as error:  # Each codec has its own exception.
        raise damaged(path, "TIFF", error) from error
    finally:
        tifffile.logger().removeFilter(collect)
    if problems:
        raise damaged(path, "TIFF", problems[0])
