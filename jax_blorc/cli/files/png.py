"""PNG files. libpng codes the pixels, since Pillow cuts 16-bit colour to 8 bits.

Metadata chunks are carried over byte for byte, so nothing depends on a library knowing them.
"""

import io
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.document import Document, FileError, Signal, damaged, decoding

_Chunk = tuple[bytes, bytes]  # Type and content.

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PIXEL_CHUNKS = {b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND"}
_STALE_CHUNKS = {b"hIST", b"iDOT", b"dSIG"}  # These describe the old pixels or their position in the file.
_DEPTH_CHUNKS = {b"bKGD", b"sBIT"}  # These hold only for the old bit depth or palette.
_GREY, _RGB, _PALETTE = 0, 2, 3  # PNG's colour types.


def read_png(path: Path, data: bytes) -> Document:
    """Read a PNG as one grey or colour signal."""
    chunks = _split(path, data)
    content = dict(chunks)
    if chunks[0][0] != b"IHDR" or len(chunks[0][1]) != 13:
        raise damaged(path, "PNG", "it has no header")
    width, height, depth, colour_type = struct.unpack_from(">IIBB", chunks[0][1])
    limits.check_image(path, height, width, 8 if depth == 16 else 4)
    if b"acTL" in content:
        raise FileError(f"{path}: animated PNG is not supported; save the frames as a TIFF stack")
    with decoding(path, "PNG", logger="imagecodecs"):
        decoded = imagecodecs.png_decode(_join([chunk for chunk in chunks if chunk[0] in _PIXEL_CHUNKS]))

    # libpng expands palettes to RGB, and any kind of transparency to a last channel.
    pixels = decoded.reshape(height, width, -1)
    channels = 3 if pixels.shape[2] >= 3 else 1
    colour, alpha = pixels[..., :channels], pixels[..., channels:]
    is_palette = colour_type == _PALETTE
    is_grey = channels == 1 or (is_palette and bool((colour == colour[..., :1]).all()))
    has_key = colour_type in (_GREY, _RGB) and depth >= 8 and alpha.size > 0
    dropped = _PIXEL_CHUNKS | _STALE_CHUNKS | (_DEPTH_CHUNKS if is_palette or depth < 8 else set())
    metadata = [chunk for chunk in chunks if chunk[0] not in dropped]

    def encode(new_values: list[np.ndarray]) -> bytes:
        new = np.broadcast_to(new_values[0].reshape(height, width, -1), colour.shape)
        key = []
        if has_key:
            new, key = _respect_key(new, alpha, content[b"tRNS"]), [(b"tRNS", content[b"tRNS"])]
        else:
            new = np.concatenate([new, alpha], axis=2)
        coded = _as_palette(new) if is_palette else None
        first, *rest = _split(path, coded or bytes(imagecodecs.png_encode(np.ascontiguousarray(new))))
        return _join([first, *metadata, *key, *(chunk for chunk in rest if chunk[0] in _PIXEL_CHUNKS)])

    notes = []
    if is_palette and (alpha.size or not is_grey):
        notes.append("palette image: written in full colour if the result has more than 256 colours")
    if depth < 8 and not is_palette:
        notes.append(f"{depth}-bit image: written with 8 bits, to hold the levels in between")
    values = (colour[..., 0] if is_grey else colour).copy()
    return Document(path, [Signal("image", values, 2, None if is_grey else 2)], encode, notes)


def _respect_key(colour: np.ndarray, alpha: np.ndarray, key_chunk: bytes) -> np.ndarray:
    """Where one colour stands for "transparent", keep exactly the same pixels at that colour."""
    key = np.frombuffer(key_chunk, ">u2").astype(colour.dtype)
    colour = colour.copy()
    colour[(colour == key).all(axis=2), 0] ^= 1
    colour[alpha[..., 0] == 0] = key
    return colour


def _as_palette(pixels: np.ndarray) -> bytes | None:
    """Code RGB or RGBA pixels with a new palette, or return None if that would lose colours."""
    packed = np.zeros((*pixels.shape[:2], 4), np.uint8)
    packed[..., : pixels.shape[2]] = pixels
    colours, indices = np.unique(packed.view(np.uint32), return_inverse=True)
    if len(colours) > 256:
        return None
    palette = colours.view(np.uint8).reshape(-1, 4)
    image = Image.fromarray(indices.reshape(pixels.shape[:2]).astype(np.uint8))
    image.putpalette(palette[:, :3].tobytes())
    output = io.BytesIO()
    image.save(output, "PNG", transparency=palette[:, 3].tobytes() if pixels.shape[2] == 4 else None)
    return output.getvalue()


def _split(path: Path, data: bytes) -> list[_Chunk]:
    chunks: list[_Chunk] = []
    position = len(_SIGNATURE)
    while not chunks or chunks[-1][0] != b"IEND":
        end = position + 8 + int.from_bytes(data[position : position + 4])
        if end + 4 > len(data):
            raise damaged(path, "PNG", "it ends early")
        if zlib.crc32(data[position + 4 : end]) != int.from_bytes(data[end : end + 4]):
            raise damaged(path, "PNG", "a checksum is wrong")
        chunks.append((data[position + 4 : position + 8], data[position + 8 : end]))
        position = end + 4
    return chunks


def _join(chunks: list[_Chunk]) -> bytes:
    return _SIGNATURE + b"".join(
        len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4) for kind, body in chunks
    )
