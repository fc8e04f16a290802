"""Put new pixels into a copy of a TIFF.

Microscopes, ImageJ and GIS tools keep metadata in private tags that point into the file. Writing a
new file would lose those, so only the pixel data and the tags that locate it are changed.
"""

import io
import re
from collections import deque
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

LOSSLESS = {
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.LZMA,
    COMPRESSION.ZSTD,
}
# What a new file keeps, besides all text: orientation, position, page number, XMP, IPTC and ICC;
_DESCRIPTIVE_TAGS: tuple[int, ...] = (274, 286, 287, 297, 700, 33723, 34675)
# GeoTIFF's scale, tie points, transformation and keys; RPC; ImageJ's labels.
_DESCRIPTIVE_TAGS += (33550, 33922, 34264, 34735, 34736, 50844, 50838, 50839)


def open_tiff(stream: io.BytesIO) -> Any:
    """Open a TIFF by its own pages alone. OME metadata may refer to other files, and is only copied."""
    return tifffile.TiffFile(stream, is_ome=False, is_mmstack=False, is_ndtiff=False, is_scanimage=False)


def segment_tags(page: Any) -> tuple[Any, Any]:
    """The tags of offsets and of byte counts. Some writers list tiles under the tags for strips."""
    tags = page.tags
    return tags.get("TileOffsets") or tags.get("StripOffsets"), tags.get("TileByteCounts") or tags.get(
        "StripByteCounts"
    )


def cloud_header(data: bytes) -> range:
    """Where GDAL promises an order and a framing of tiles, which new pixels do not keep."""
    match = re.search(rb"GDAL_STRUCTURAL_METADATA_SIZE=(\d{6}) bytes\n", data[:64])
    return range(match.start(), match.end() + int(match[1])) if match else range(0)


def replace_pixels(data: bytes, blocks: dict[int, np.ndarray]) -> bytes:
    """Return `data` with new pixels, (planes, height, width, samples), for the pages with these indices."""
    output, promise = io.BytesIO(data), cloud_header(data)
    output.getbuffer()[promise.start : promise.stop] = bytes(len(promise))
    with open_tiff(output) as tiff:
        pages = {i: tiff.pages[i].aspage() for i in blocks}
        for i, page in pages.items():
            stored = _as_stored(page, blocks[i])
            if page.is_final:
                # Raw pixels stay where they are: ImageJ finds frames by position alone.
                output.seek(page.dataoffsets[0])
                output.write(stored.astype(page.dtype.newbyteorder(tiff.byteorder)).tobytes())
            else:
                _replace_segments(output, page, _compress(page, stored[0]))
    return output.getvalue()


def rewritten(data: bytes, blocks: dict[int, np.ndarray]) -> bytes:
    """As `replace_pixels`, for pixels of another dtype or with a palette expanded. Those do need a new file."""
    output, size = io.BytesIO(), sum(block.nbytes for block in blocks.values())
    with open_tiff(io.BytesIO(data)) as tiff:
        pages = {i: page for i, page in enumerate(page.aspage() for page in tiff.pages) if not page.is_reduced}
        big = tiff.is_bigtiff or size > 2**32 - 2**25
        with tifffile.TiffWriter(output, byteorder=tiff.byteorder, bigtiff=big) as writer:
            for i, page in pages.items():
                if i in blocks:
                    _write_page(writer, page, blocks[i])
                else:
                    writer.write(page.asarray(), photometric=page.photometric, subfiletype=4, metadata=None)
    return output.getvalue()


def plain_tiff(pixels: np.ndarray) -> bytes:
    """Of a grey, RGB or CMYK picture."""
    output = io.BytesIO()
    photometric = "minisblack" if pixels.ndim == 2 else "rgb" if pixels.shape[2] == 3 else "separated"
    tifffile.imwrite(output, pixels, photometric=photometric, metadata=None)
    return output.getvalue()


def _write_page(writer: Any, page: Any, block: np.ndarray) -> None:
    is_expanded = block.shape[-1] > page.samplesperpixel
    stored = block[0] if is_expanded else _as_stored(page, block).reshape(-1, *page.shape)
    is_stack = not is_expanded and len(stored) > 1  # Of frames behind a single page.
    plain = {PHOTOMETRIC.PALETTE: "rgb" if is_expanded else "minisblack", PHOTOMETRIC.YCBCR: "rgb"}
    tags = [tag for tag in page.tags if tag.code in _DESCRIPTIVE_TAGS or tag.dtype == tifffile.DATATYPE.ASCII]
    writer.write(
        stored if is_expanded or is_stack else stored[0],
        photometric=plain.get(page.photometric, page.photometric),
        extrasamples=page.extrasamples or None,
        **_layout(page),
        compression=_compression(page),
        # ImageJ finds frames by position alone.
        contiguous=page.parent.is_imagej and page.compression == COMPRESSION.NONE and not page.is_tiled,
        resolution=page.resolution,
        resolutionunit=page.resolutionunit,
        software=False,
        metadata=None,
        extratags=[tag.astuple() for tag in tags],
    )


def _as_stored(page: Any, block: np.ndarray) -> np.ndarray:
    """(frames, *page.shaped)."""
    separate, depth, height, width, contiguous = page.shaped
    return np.moveaxis(block.reshape(-1, depth, height, width, contiguous, separate), -1, 1)


def _layout(page: Any) -> dict[str, Any]:
    """The arguments with which tifffile lays out the samples as on this page."""
    volumetric = page.imagedepth > 1
    tile = (page.tiledepth, page.tilelength, page.tilewidth)[0 if volumetric else 1 :]
    return {
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "volumetric": volumetric,
        "tile": tile if page.is_tiled else None,
        "rowsperstrip": page.rowsperstrip,
    }


def _compression(page: Any) -> int:
    return page.compression if page.compression in LOSSLESS else COMPRESSION.ADOBE_DEFLATE


def _predictor(page: Any) -> int:
    return page.predictor if page.compression in LOSSLESS - {COMPRESSION.NONE} else 1


def _compress(page: Any, stored: np.ndarray) -> list[bytes]:
    """The page's new strips or tiles, taken from a scratch file with the same layout."""
    scratch = io.BytesIO()
    if page.dtype.kind == "f" and _predictor(page) == 2:
        # libtiff differences the bit patterns of floats, which tifffile does only for integers.
        stored = stored.view(f"u{page.dtype.itemsize}")
    tifffile.imwrite(
        scratch,
        stored.reshape(page.shape),
        byteorder=page.parent.byteorder,
        photometric="minisblack",
        **_layout(page),
        compression=_compression(page),
        predictor=_predictor(page),
        metadata=None,
    )
    coded = scratch.getvalue()
    with open_tiff(io.BytesIO(coded)) as tiff:
        new = tiff.pages.first
        return [coded[at : at + size] for at, size in zip(new.dataoffsets, new.databytecounts, strict=True)]


def _replace_segments(output: io.BytesIO, page: Any, segments: list[bytes]) -> None:
    # Clear the old segments and reuse their room, so that the file does not double in size.
    free: deque[list[int]] = deque()
    for start, size in sorted(zip(page.dataoffsets, page.databytecounts, strict=True)):
        output.seek(start)
        output.write(bytes(size))
        if free and start <= free[-1][1]:
            free[-1][1] = max(free[-1][1], start + size)
        else:
            free.append([start, start + size])
    offsets = []
    for segment in segments:
        while free and free[0][1] - free[0][0] < len(segment):
            free.popleft()
        if free:
            offsets.append(output.seek(free[0][0]))
            free[0][0] += len(segment)
        else:
            offsets.append(output.seek(0, io.SEEK_END))
        output.write(segment)
    output.write(bytes(output.seek(0, io.SEEK_END) % 2))  # Tag values must start on even offsets.

    for tag, values in zip(segment_tags(page), (offsets, list(map(len, segments))), strict=True):
        tag.overwrite(values, dtype="Q" if page.parent.is_bigtiff else "I")
    settings = {"Compression": _compression(page), "Predictor": _predictor(page), "FillOrder": 1}
    if page.photometric == PHOTOMETRIC.YCBCR:
        settings |= {"PhotometricInterpretation": PHOTOMETRIC.RGB}
        if "YCbCrSubSampling" in page.tags:
            page.tags["YCbCrSubSampling"].overwrite((1, 1))
    for name, value in settings.items():
        if name in page.tags:
            page.tags[name].overwrite(int(value))
