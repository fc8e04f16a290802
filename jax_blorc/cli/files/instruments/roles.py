"""Which arrays of a file hold readings, and which state the noise of those."""

import re

import numpy as np

from jax_blorc.cli.files.choosing import words_of
from jax_blorc.cli.files.error_bars import KINDS
from jax_blorc.cli.files.instruments.entries import Entry

SHORTEST_SIDE = 8  # Beside images, a narrower array is a list of settings or positions.
ERROR_PLANE = "an error plane"

# A word of the name decides, or where a pattern is anchored, all of it.
_ROLES = {
    "quality flags": r"\b(dq|qa|qc|flags?|qual|quality|bpm|badpix|ctx|context)\b|dq$|^con$",
    "a mask or labels": r"mask(s|ed)?\b|\b(labels?|seg|segmap|segmentation|roi|footprint)\b",
    "coordinates": r"\b(coords?|coordinates?|lat|latitude|lon|longitude|wcs\w*|d2imarr|positions?|timestamps?)\b"
    r"|^(x|y|z|t|ra|dec|wave|wavelengths?|theta|angles?|times?|index|indices)$",
    "a calibration": r"\b(wht|weights?|weightmap|expmap|psf|darks?|flats?|white|bias)\b"
    r"|^(exp|exposure|samp|area|gain)$",
}
_MORE_ERRORS = {"noise": 1, "rms": 1, "uncertainties": 1, "stat": 2, "variances": 2}


def role_by_name(entry: Entry) -> str | None:
    if error_power(entry):
        return ERROR_PLANE
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, _words(entry))), None)


def role_by_values(values: np.ndarray) -> str | None:
    """For an array beside others."""
    if values.dtype.kind in "iu" and ((values == values.min()) | (values == values.max())).all():
        return "a mask or labels"
    lines = (np.diff(values[(slice(64),) * values.ndim].astype(float), axis=axis) for axis in range(values.ndim))
    if values.ndim > 1 and any(steps.size and ((steps > 0).all() or (steps < 0).all()) for steps in lines):
        return "coordinates"
    return None


def is_image(entry: Entry) -> bool:
    return sum(side >= SHORTEST_SIDE for side in entry.shape) > 1


def error_power(entry: Entry) -> int | None:
    """The power of the standard deviation that an error plane holds."""
    words = _words(entry)
    powers = (power for pattern, power in KINDS.items() if pattern.search(words))
    return entry.error_power or _MORE_ERRORS.get(words) or next(powers, None)


def error_plane_of(owner: Entry, entries: list[Entry], readings: list[Entry]) -> Entry | None:
    """One that is named after it, or one with a bare name if it is the only array that fits."""

    def stem(entry: Entry) -> str:
        words = "" if _words(entry) in _MORE_ERRORS else _words(entry)
        return " ".join(re.sub("|".join(pattern.pattern for pattern in KINDS), "", words).split())

    def fits(entry: Entry) -> bool:
        return entry is not owner and entry.shape == owner.shape and bool(entry.families & owner.families)

    planes = [entry for entry in entries if fits(entry) and error_power(entry) and not entry.obstacle]
    named = [plane for plane in planes if stem(plane) == _words(owner)]
    bare = [] if any(map(fits, readings)) else [plane for plane in planes if not stem(plane)]
    return next(iter(named + bare), None)


def _words(entry: Entry) -> str:
    """Without the folders of HDF5, and the version of a FITS extension."""
    return words_of(re.sub(r":\d+$", "", entry.name.rpartition("/")[2]))
