"""JPEG files. Pixels stay in their stored order and keep their EXIF orientation, so they display alike."""

import io
import warnings
from pathlib import Path

import numpy as np
from PIL import Image, JpegImagePlugin

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.document import Document, FileError, Signal, damaged

# Coding with the input's own tables would put its compression artefacts back into the result.
_QUALITY = 98  # High enough to add little noise of its own.
_KEPT_INFO = ("exif", "icc_profile", "xmp", "comment", "progressive")


def read_jpeg(path: Path, data: bytes) -> Document:
    """Read a JPEG as one grey, RGB or CMYK signal."""
    try:
        with warnings.catch_warnings():
            # Pillow warns of malformed EXIF, which is only copied here.
            warnings.simplefilter("ignore")
            # Not Image.open, which has a pixel limit of its own, below ours.
            image = JpegImagePlugin.JpegImageFile(io.BytesIO(data))
        limits.check_image(path, image.height, image.width, 4)
        values = np.array(image)
    except FileError:
        raise
    except Exception as error:
        if "cannot handle" in str(error):
            raise FileError(f"{path}: unsupported JPEG ({error}); save it as TIFF") from error
        raise damaged(path, "JPEG", error) from error

    mode, size = image.mode, image.size
    options = {key: image.info[key] for key in _KEPT_INFO if key in image.info}
    if image.info.get("jfif_unit") in (1, 2):  # Otherwise Pillow makes a dpi up, or takes it from EXIF.
        options["dpi"] = image.info["dpi"]
    # Captions and credits (IPTC), for which Pillow has no option.
    options["extra"] = b"".join(
        b"\xff\xed" + (len(body) + 2).to_bytes(2) + body for name, body in image.applist if name == "APP13"
    )

    def encode(new_values: list[np.ndarray]) -> bytes:
        output = io.BytesIO()
        new = Image.frombytes(mode, size, new_values[0].tobytes())
        new.save(output, "JPEG", quality=_QUALITY, subsampling=0, **options)
        return output.getvalue()

    notes = ["only the main picture is kept, not the embedded extra ones"] if "mp" in image.info else []
    return Document(path, [Signal("image", values, 2, 2 if values.ndim == 3 else None)], encode, notes)
