"""Check that a TIFF is whole, and decode its pages as their writer meant them."""

import math
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, TIFF

from jax_blorc.cli.files.document import FileError, damaged
from jax_blorc.cli.files.tiff.writing import LOSSLESS, segment_tags


def check_whole(path: Path, tiff: Any, pages: list[Any], data: bytes) -> None:
    """tifffile skips what it cannot reach, and only logs that. So compare what it found with the file."""
    form, next_page = tiff.tiff, 0
    for page in pages:
        (tags,) = struct.unpack_from(form.tagnoformat, data, page.offset)
        (next_page,) = struct.unpack_from(form.offsetformat, data, page.offset + form.tagnosize + tags * form.tagsize)
        if len(page.tags) < tags or not all(segment_tags(page)):
            raise damaged(path, "TIFF", "tags are missing")
        ends = [offset + count for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True)]
        if page.size == 0 or len(ends) < math.prod(page.chunked) or max(ends) > len(data):
            raise damaged(path, "TIFF", "pixels are missing")
    if next_page or not pages:
        raise damaged(path, "TIFF", f"page {len(pages) + 1} is missing")


def _check_segments(path: Path, page: Any, data: bytes) -> None:
    """Refuse a strip or tile that ends early, which tifffile or libjpeg would fill up."""
    for index in range(math.prod(page.chunked)):
        offset, count = page.dataoffsets[index], page.databytecounts[index]
        # One without an offset is left out on purpose.
        if offset and not (count and _is_complete(page, index, data[offset : offset + count])):
            raise damaged(path, "TIFF", f"{'tile' if page.is_tiled else 'strip'} {index + 1} ends early")


def _is_complete(page: Any, index: int, coded: bytes) -> bool:
    if page.compression not in LOSSLESS:  # Image codecs notice by themselves, except that of JPEG.
        return page.compression != COMPRESSION.JPEG or b"\xff\xd9" in coded
    _, (_, _, top, left, _), (depth, height, width, samples) = page.decode(None, index)
    pixel = depth * samples * page.dtype.itemsize
    coded = bytes(imagecodecs.bitorder_decode(coded)) if page.fillorder == 2 else coded
    size = len(TIFF.DECOMPRESSORS[page.compression](coded, out=height * width * pixel))
    # Of a tile on the edge, some writers store only the rows, or the rows and columns, within the image.
    rows, columns = min(height, page.imagelength - top), min(width, page.imagewidth - left)
    return size >= height * width * pixel or size in (rows * width * pixel, rows * columns * pixel)


def frames_per_page(path: Path, tiff: Any) -> int:
    """ImageJ and others may describe only the first frame of a stack, and store the rest behind it."""
    page = tiff.pages.first
    if len(tiff.pages) > 1:
        return 1
    frames = int(tiff.series[0].size // page.size) if tiff.series[0].is_truncated else 1
    if tiff.is_imagej and page.is_final and tiff.imagej_metadata.get("images", 1) > frames * page.samplesperpixel:
        raise damaged(path, "TIFF", "frames of the stack are missing")
    return frames


def no_data_of(page: Any) -> tuple[float, ...]:
    """GDAL's marker for missing pixels, if there is one. tifffile turns some valid ones into 0."""
    text = str(page.tags.valueof("GDAL_NODATA", "")).strip().replace(",", ".")
    return (float(text.replace("1.#QNAN", "nan").replace("1.#INF", "inf")),) if text else ()


def decode(path: Path, page: Any, data: bytes, frames: int) -> np.ndarray:
    """The pixels of a page as (planes, height, width, samples)."""
    page.nodata = _empty_value(page)
    if page.compression == COMPRESSION.NONE:
        page.predictor = 1  # It belongs to a compression, so libtiff ignores it here. Older tifffile does not.
    _check_segments(path, page, data)
    is_jpeg, is_planar = page.compression == COMPRESSION.JPEG, page.shaped[0] > 1
    is_grey = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
    if frames > 1:
        pixels = page.parent.series[0].asarray()
    elif is_jpeg and (is_planar or (is_grey and page.samplesperpixel == 3 and not page.is_jfif)):
        # Bands are stored as they are. Left to guess, libjpeg takes any three for YCbCr.
        space = "GRAYSCALE" if is_planar else "RGB"
        options = {"tables": page.jpegtables, "colorspace": space, "outcolorspace": space}
        pixels = _by_segments(page, data, lambda coded: imagecodecs.jpeg8_decode(coded, **options))
    elif page.compression == COMPRESSION.LERC:
        pixels = _by_segments(page, data, lambda coded: _decode_lerc(path, page, coded))
    else:
        pixels = page.asarray()
    samples_last = np.moveaxis(pixels.reshape(frames, *page.shaped), 1, -1)
    return samples_last.reshape(-1, page.imagelength, page.imagewidth, page.samplesperpixel)


def _empty_value(page: Any) -> Any:
    """What a strip or tile holds that the file leaves out."""
    value = (*no_data_of(page), 0)[0]
    if page.dtype.kind == "f":
        largest = float(np.finfo(page.dtype).max)
        return page.dtype.type(value if math.isinf(value) else np.clip(value, -largest, largest))
    return int(value) if np.iinfo(page.dtype).min <= value <= np.iinfo(page.dtype).max else 0


def _by_segments(page: Any, data: bytes, decode_segment: Callable[[bytes], np.ndarray]) -> np.ndarray:
    pixels = np.full(page.shaped, page.nodata, page.dtype)
    for index, (offset, count) in enumerate(zip(page.dataoffsets, page.databytecounts, strict=True)):
        if offset and count:
            _, (band, depth, top, left, _), (_, height, width, samples) = page.decode(None, index)
            place = pixels[band, depth, top : top + height, left : left + width]
            segment = decode_segment(data[offset : offset + count]).reshape(-1, width, samples)
            place[...] = segment[: place.shape[0], : place.shape[1]]
    return pixels


def _decode_lerc(path: Path, page: Any, coded: bytes) -> np.ndarray:
    """LERC stores NaN as a mask of valid pixels, which tifffile ignores."""
    values, valid = imagecodecs.lerc_decode(coded, masks=True)
    if valid is not None and not valid.all():
        if page.dtype.kind != "f" or values.shape[: valid.ndim] != valid.shape:
            raise FileError(f"{path}: unsupported LERC mask; save it with Deflate compression")
        values[~valid] = np.nan
    return values
