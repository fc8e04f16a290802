"""The bytes of one unit of a FITS file, from its header and its stored numbers, with renewed checksums."""

import io
from collections.abc import Container
from typing import Any

import numpy as np
from astropy.io import fits

BLOCK = 2880


def plain_unit(old: Any, header: Any, stored: np.ndarray) -> bytes:
    """Every other card stays as it was, which a unit that astropy builds does not promise."""
    stored = _with_fits_sign(header, stored)
    body = stored.astype(stored.dtype.newbyteorder(">")).tobytes()
    return _with_checksums(type(old), header, body + bytes(-len(body) % BLOCK), like=header)


def compressed_unit(old: Any, old_table: Any, header: Any, stored: np.ndarray) -> bytes:
    """In tiles of the same shape, by a method that loses nothing. `old_table` is the header as the file has it."""
    for keyword in ("CHECKSUM", "DATASUM"):  # astropy would copy those of the old pixels.
        header.remove(keyword, ignore_missing=True)
    stored, output = _with_fits_sign(header, stored), io.BytesIO()
    method = "RICE_1" if stored.dtype.kind != "f" and old.compression_type.startswith("RICE") else "GZIP_2"
    settings = {"compression_type": method, "tile_shape": old.tile_shape, "quantize_level": 0}
    unit = fits.CompImageHDU(stored, header, do_not_scale_image_data=True, **settings)
    for card in header.cards:  # astropy drops the scaling, and puts its own comments on the cards that it needs.
        if card.keyword in ("BSCALE", "BZERO"):
            unit.header.append(card)
        elif card.keyword in unit.header and card.comment:
            unit.header.comments[card.keyword] = card.comment
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(output, "ignore")
    output.seek(BLOCK)
    table = fits.Header.fromfile(output)
    if "ZDATASUM" in old_table:  # That of the unpacked pixels.
        pixels = stored.astype(stored.dtype.newbyteorder(">")).tobytes()
        table["ZDATASUM"] = str(_sum_of_words(pixels + bytes(-len(pixels) % 4)))
    like = {keyword for keyword in ("CHECKSUM", "DATASUM") if keyword in old_table}
    return _with_checksums(
        fits.BinTableHDU, table, output.read(), like | {"CHECKSUM"} if "ZHECKSUM" in old_table else like
    )


def failed_checksum(unit: bytes) -> str | None:
    """The keyword of one that fails. astropy would test the header as it writes it, not as the file has it."""
    stream = io.BytesIO(unit)
    header = fits.Header.fromfile(stream)
    stated = str(header.get("DATASUM") or "").strip()
    if stated.isdecimal() and int(stated) != _sum_of_words(memoryview(unit)[stream.tell() :]):
        return "DATASUM"
    return "CHECKSUM" if str(header.get("CHECKSUM") or "").strip() and _sum_of_words(unit) != 2**32 - 1 else None


def _sum_of_words(data: bytes | memoryview) -> int:
    """In ones' complement, as the standard defines it."""
    total = int(np.frombuffer(data, ">u4").sum(dtype=np.uint64))
    return total and (total - 1) % (2**32 - 1) + 1


def _with_checksums(kind: Any, header: Any, body: bytes, like: Container[str]) -> bytes:
    """With those checksums that `like` has."""
    if "CHECKSUM" in like or "DATASUM" in like:
        unit = kind.fromstring(header.tostring().encode() + body, do_not_scale_image_data=True)
        unit.add_checksum() if "CHECKSUM" in like else unit.add_datasum()
        header = unit.header
    return header.tostring().encode() + body


def _with_fits_sign(header: Any, stored: np.ndarray) -> np.ndarray:
    """FITS has bytes without a sign, and longer integers with one. The others are stored less a `BZERO`."""
    dtype = np.dtype(fits.BITPIX2DTYPE[header["BITPIX"]])
    if dtype == stored.dtype:
        return stored
    header["BSCALE"], header["BZERO"] = 1, np.iinfo(stored.dtype).min - np.iinfo(dtype).min
    return (stored.astype(np.int64) - header["BZERO"]).astype(dtype)
