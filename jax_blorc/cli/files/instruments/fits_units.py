"""The bytes of one unit of a FITS file, from its header and its stored numbers, with renewed checksums."""

import io
from typing import Any

import numpy as np
from astropy.io import fits

BLOCK = 2880


def plain_unit(old: Any, header: Any, stored: np.ndarray) -> bytes:
    """Every other card stays as it was, which a unit that astropy builds does not promise."""
    stored = _with_fits_sign(header, stored)
    body = stored.astype(stored.dtype.newbyteorder(">")).tobytes()
    body += bytes(-len(body) % BLOCK)
    if _has_checksum(header):
        unit = type(old).fromstring(header.tostring().encode() + body, do_not_scale_image_data=True)
        unit.add_checksum() if "CHECKSUM" in header else unit.add_datasum()
        header = unit.header
    return header.tostring().encode() + body


def compressed_unit(old: Any, header: Any, stored: np.ndarray) -> bytes:
    """In tiles of the same shape, by a method that loses nothing."""
    stored, output = _with_fits_sign(header, stored), io.BytesIO()
    method = "RICE_1" if stored.dtype.kind != "f" and old.compression_type.startswith("RICE") else "GZIP_2"
    settings = {"compression_type": method, "tile_shape": old.tile_shape, "quantize_level": 0}
    unit = fits.CompImageHDU(stored, header, do_not_scale_image_data=True, **settings)
    for card in header.cards:  # astropy drops the scaling, and puts its own comments on the cards that it needs.
        if card.keyword in ("BSCALE", "BZERO"):
            unit.header.append(card)
        elif card.keyword in unit.header and card.comment:
            unit.header.comments[card.keyword] = card.comment
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(output, "ignore", checksum=_has_checksum(header))
    return output.getvalue()[BLOCK:]


def _has_checksum(header: Any) -> bool:
    return "CHECKSUM" in header or "DATASUM" in header


def _with_fits_sign(header: Any, stored: np.ndarray) -> np.ndarray:
    """FITS has bytes without a sign, and longer integers with one. The others are stored less a `BZERO`."""
    dtype = np.dtype(fits.BITPIX2DTYPE[header["BITPIX"]])
    if dtype == stored.dtype:
        return stored
    header["BSCALE"], header["BZERO"] = 1, np.iinfo(stored.dtype).min - np.iinfo(dtype).min
    return (stored.astype(np.int64) - header["BZERO"]).astype(dtype)
