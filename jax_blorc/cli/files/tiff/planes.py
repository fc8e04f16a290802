"""TIFF files and stacks: which planes are signals, and which pass through."""

import dataclasses
import functools
import io
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.document import Document, FileError, Signal, damaged, decoding
from jax_blorc.cli.files.tiff import ome
from jax_blorc.cli.files.tiff.decoding import check_whole, decode, frames_per_page, no_data_of
from jax_blorc.cli.files.tiff.layout import declared_by
from jax_blorc.cli.files.tiff.writing import LOSSLESS, cloud_header, open_tiff, replace_pixels, rewritten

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
    with decoding(path, "TIFF", logger="tifffile"), open_tiff(io.BytesIO(data)) as tiff:
        limits.check(path, len(tiff.pages), limits.MAX_SIGNALS, "pages")
        everything: list[Any] = [page.aspage() for page in tiff.pages]
        check_whole(path, tiff, everything, data)
        pages = {i: page for i, page in enumerate(everything) if not (page.is_reduced or page.is_mask)}
        if not pages:
            raise damaged(path, "TIFF", "it holds no image")
        for page in pages.values():
            _check_page(path, page)
        limits.check(path, sum(page.nbytes for page in pages.values()), limits.MAX_BYTES, "bytes once decoded")
        frames = frames_per_page(path, tiff)
        planes = frames * sum(page.imagedepth * len(_channel_groups(page)) for page in pages.values())
        limits.check(path, planes, limits.MAX_SIGNALS, "planes")
        blocks = {i: decode(path, page, data, frames) for i, page in pages.items()}
        blocks |= _under_masks(everything, blocks)
        if any(_is_true_palette(page, blocks[i]) for i, page in pages.items()):
            document = _read_palettes(path, data, pages, blocks)
        else:
            document = _read_planes(path, data, pages, blocks, has_other_pages=len(pages) < len(everything))
        xml = ome.xml_of(everything[0])
        declared = declared_by(tiff, xml)
    if xml:
        document = dataclasses.replace(document, renamed=functools.partial(ome.renamed, path))
    signals = [dataclasses.replace(signal, spacing=declared.spacing) for signal in document.signals]
    has_bands = len(signals) > sum(map(len, blocks.values()))
    stacks = [] if has_bands or len(signals) == 1 else declared.stacks(len(signals))
    kinds = [{(signals[index].values.shape, signals[index].values.dtype) for index in own} for own in stacks]
    return dataclasses.replace(document, signals=signals, stacks=stacks if all(len(own) == 1 for own in kinds) else [])


def _read_planes(
    path: Path, data: bytes, pages: dict[int, Any], blocks: dict[int, np.ndarray], has_other_pages: bool
) -> Document:
    notes = []
    if has_other_pages or any(page.subifds for page in pages.values()):
        notes.append("thumbnails, masks and pyramid levels are left unchanged")
    if cloud_header(data):
        notes.append("written as a plain GeoTIFF; gdal_translate -of COG makes it cloud-optimised again")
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
        dtypes = {i: new.dtype for (i, _), new in zip(places, new_values, strict=True)}
        new_blocks = {i: block.astype(dtypes[i]) for i, block in blocks.items()}
        for (i, place), new in zip(places, new_values, strict=True):
            new_blocks[i][place] = new
        write = replace_pixels if all(dtypes[i] == block.dtype for i, block in blocks.items()) else rewritten
        with decoding(path, "TIFF", logger="tifffile"):
            return write(data, {i: np.asarray(block) for i, block in new_blocks.items()})

    signals = _signals([(pages[i], blocks[i][place]) for i, place in places])
    return Document(path, signals, encode, notes, takes_any_dtype=True)


def _signals(planes: list[tuple[Any, np.ndarray]]) -> list[Signal]:
    """From each plane and the page that it lies on."""
    names = [f"plane {number + 1}" for number in range(len(planes))] if len(planes) > 1 else ["image"]
    return [
        Signal(name, plane, 2, 2 if plane.ndim == 3 else None, no_data_of(page))
        for name, (page, plane) in zip(names, planes, strict=True)
    ]


def _under_masks(pages: list[Any], blocks: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """The blocks that a later mask page covers. Their masks are hard, so new values cannot get under them."""
    masked: dict[int, np.ndarray] = {}
    for index, page in enumerate(pages):
        owner = max((i for i in blocks if i < index), default=None) if page.is_mask and not page.is_reduced else None
        if owner is not None and page.shape == blocks[owner].shape[1:3]:
            hidden = np.broadcast_to((page.asarray() == 0)[..., None], blocks[owner].shape)
            masked[owner] = np.ma.array(blocks[owner], mask=hidden.copy(), hard_mask=True)
    return masked


def _check_page(path: Path, page: Any) -> None:
    limits.check_image(path, page.imagelength, page.imagewidth, 1)
    limits.check_image(path, page.tilelength, page.tilewidth, 1)
    if page.dtype is None or page.dtype.kind not in "iuf" or page.bitspersample != 8 * page.dtype.itemsize:
        raise FileError(
            f"{path}: unsupported samples ({page.bitspersample}-bit, read as {page.dtype}); "
            "save it with 8-bit, 16-bit, 32-bit or float samples"
        )
    # Only the JPEG codec turns YCbCr into RGB, and only if it gets all three at once.
    converted = page.compression == tifffile.COMPRESSION.JPEG and page.shaped[0] == 1
    if page.photometric not in _COLOUR_CHANNELS or (page.photometric == PHOTOMETRIC.YCBCR and not converted):
        name = getattr(page.photometric, "name", page.photometric)
        raise FileError(f"{path}: unsupported colour space {name}; save it as grey or RGB")


def _channel_groups(page: Any) -> list[int | slice]:
    """The samples of each signal in a plane: the colour, then every further band that is not alpha."""
    colours = _COLOUR_CHANNELS[page.photometric]
    first_extra = page.samplesperpixel - len(page.extrasamples)
    alpha = {first_extra + i for i, kind in enumerate(page.extrasamples) if kind != EXTRASAMPLE.UNSPECIFIED}
    bands = [band for band in range(colours, page.samplesperpixel) if band not in alpha]
    return [slice(0, colours) if colours > 1 else 0, *bands]


def _is_true_palette(page: Any, indices: np.ndarray) -> bool:
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None:
        return False
    table = page.colormap.astype(float)
    jumps = np.abs(np.diff(table)).max(axis=0) > _SMOOTH_STEP * table.max()
    # Some of ImageJ's tables tint intensities in bands, or flag the lowest and highest.
    used = jumps[max(int(indices.min()), 1) : min(int(indices.max()), len(jumps) - 1)]
    return bool(used.sum() > used.size / 8 if page.parent.is_imagej else jumps.any())


def _read_palettes(path: Path, data: bytes, pages: dict[int, Any], blocks: dict[int, np.ndarray]) -> Document:
    planes = []
    for i, page in pages.items():
        if page.colormap is None or page.samplesperpixel > 1 or len(blocks[i]) > 1 or np.ma.is_masked(blocks[i]):
            raise FileError(f"{path}: mixes a palette with other pages, channels or a mask; save it as RGB")
        if page.parent.is_imagej and len(pages) > 1:
            raise FileError(
                f"{path}: an ImageJ stack of indexed colours; give it a plain look-up table, or make it RGB"
            )
        table = _colours(page)
        limits.check(path, len(pages) * page.size * table[0].nbytes, limits.MAX_BYTES, "bytes once decoded")
        planes.append((page, table[blocks[i][0, ..., 0]]))
    note = "palette image: written as RGB, to hold the colours in between, without private tags or thumbnails"

    def encode(new_values: list[np.ndarray]) -> bytes:
        return rewritten(data, {i: new[None] for i, new in zip(pages, new_values, strict=True)})

    return Document(path, _signals(planes), encode, [note], takes_any_dtype=True)


def _colours(page: Any) -> np.ndarray:
    """(entries, 3). The no-data index becomes the value of all three channels, and of no other colour's."""
    table = page.colormap.T.copy()
    no_data = [int(index) for index in no_data_of(page) if 0 <= index < len(table)]
    # Entries have 16 bits, but nearly always hold 8-bit colours, as c * 256 or c * 257.
    if ((table % 256 == 0) | (table % 257 == 0)).all():
        table >>= 8
    if max([table.max(), *no_data]) < 256:
        table = table.astype(np.uint8)
    for index in no_data:
        table[table == index] ^= 1
        table[index] = index
    return table
