"""Which arrays hold measurements, where the file does not declare it: by their names, and by their kind of values."""

import re
from collections.abc import Set
from pathlib import Path

import numpy as np

from jax_blorc.cli.files.choosing import listed, words_of
from jax_blorc.cli.files.document import FileError

SHORTEST_SIDE = 8  # Beside images, a narrower array is a list of settings or positions.
LABELS, QUALITY, UNKNOWN = "a mask or labels", "quality flags", "not known to be a measurement"
MOST_PLANES, MOST_ROWS = 16, 256  # That are sampled for the kind of values.
# For labels: the share of a value's samples that touch an equal one along both axes, and that lie amid four equal ones.
IN_REGIONS, IN_RAGGED_REGIONS, IN_INTERIORS = 0.7, 0.4, 0.25
WIDE_GAPS = 0.4  # The share of the gaps between values that are over twice the least, if the values are codes.
MOST_CODES = 16
SMOOTH = 0.2  # Second differences over first ones. White noise gives √3.

_MEASUREMENT = re.compile(
    r"(sci|science|primary|data|signal|flux|counts|intensity|images?|img|frames?|stack|volume|projections"
    r"|raw|noisy|red|green|blue) ?\d*"
)
# A word of the name decides, or where a pattern is anchored, all of it.
_ROLES = {
    QUALITY: r"\b(dq|qa|qc|flags?|qual|quality|bpm|bad ?pix(els?)?|pixel ?mask)\b|dq$",
    LABELS: r"mask(s|ed)?\b|\b(labels?|seg|segmap|segmentation|roi|footprint|ctx|context)\b|^con$",
    "coordinates": r"\b(coords?|coordinates?|lat|latitude|lon|longitude|wcs\w*|d2imarr|positions?|timestamps?)\b"
    r"|\b(zenith|azimuth)\b|^(x|y|z|t|ra|dec|wave|wavelengths?|theta|angles?|times?|index|indices)$",
    "a statistic": r"\b(precision|p ?values?|[tz] ?(stat|score)s?)\b",
    "a calibration": r"\b(wht|weights?|weightmap|expmap|psf|darks?|flats?|flatfield|white|bias)\b"
    r"|^(exp|exposure|samp|area|gain)$",
}


def last_words(name: str) -> str:
    """Without the groups of HDF5, and the version of a FITS extension."""
    return words_of(re.sub(r":\d+$", "", name.rpartition("/")[2]))


def role_by_name(name: str) -> str | None:
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, last_words(name))), None)


def is_column_of_codes(name: str, values: np.ndarray) -> bool:
    """For a table, in which a name alone would mislead: "air quality" is a reading."""
    return role_by_name(name) in (QUALITY, LABELS) and len(np.unique(values)) <= MOST_CODES


def is_named_a_measurement(name: str) -> bool:
    return _MEASUREMENT.fullmatch(last_words(name)) is not None


def is_image(shape: tuple[int, ...]) -> bool:
    return sum(side >= SHORTEST_SIDE for side in shape) > 1


def images_left_alone(
    path: Path, images: dict[int, np.ndarray], names: list[str], with_units: Set[int]
) -> dict[int, str]:
    """Those of several images that are not known to be measurements, each with the reason. Raises if in doubt."""
    if len(images) < 2:
        return {}
    if named := [index for index in images if is_named_a_measurement(names[index])]:
        return dict.fromkeys(images.keys() - named, UNKNOWN)
    reasons = {index: role for index, values in images.items() if (role := _role_by_values(np.asarray(values)))}
    noisy = [index for index in images if index not in reasons]
    # Such as the chips of a camera, or its exposures.
    are_numbered = all(re.search(r"\d", names[index]) for index in noisy) and (
        len({re.sub(r"\d+", "", names[index]) for index in noisy}) < len(noisy)
    )
    if len(noisy) > 1 and not are_numbered and not with_units >= set(noisy):
        raise FileError(
            f"{path}: does not say which of {listed([names[index] for index in noisy])} are measurements; "
            f"name them with --columns, as in --columns {names[noisy[0]]}"
        )
    return reasons


def is_labels(images: np.ndarray) -> bool:
    """Whether there are just two values, or most form solid regions. Noise scatters them, even in whole counts."""
    if min(images.shape[-2:]) < 3:
        return False
    above, rows, below = _sampled_rows(images)
    centres = rows[:, 1:-1]
    left, right, up, down = (centres == other for other in (rows[:, :-2], rows[:, 2:], above[:, 1:-1], below[:, 1:-1]))
    present = np.isfinite(centres)
    levels, value, counts = np.unique(centres[present], return_inverse=True, return_counts=True)
    if len(counts) <= 2:  # The sample may have missed the few values of a sparse measurement.
        low, high = np.nanmin(images), np.nanmax(images)
        if low < high and not ((low < images) & (images < high)).any():
            return True
    if len(counts) < 2:
        return False
    in_regions, in_interiors = (
        np.mean(np.bincount(value, test[present]) / counts)
        for test in ((left | right) & (up | down), left & right & up & down)
    )
    # An enlarged image has regions too, but never changes between two pairs of columns in a row.
    changes = ~left.all(axis=0)
    if in_interiors < IN_INTERIORS and not (changes[1:] & changes[:-1]).any():
        return False
    gaps = np.diff(levels)
    are_codes = np.mean(gaps > 2 * gaps.min()) >= WIDE_GAPS  # An instrument's values are evenly spaced.
    return bool(in_regions >= (IN_RAGGED_REGIONS if are_codes else IN_REGIONS))


def _role_by_values(values: np.ndarray) -> str | None:
    values = np.moveaxis(values, np.flatnonzero(np.array(values.shape) >= SHORTEST_SIDE)[-2:], (-2, -1))
    if is_labels(values):
        return LABELS
    above, rows, below = (np.nan_to_num(part) for part in _sampled_rows(values))
    first, second = np.abs(np.diff(rows)).sum(), np.abs(np.diff(rows, 2)).sum()
    first, second = first + np.abs(below - rows).sum(), second + np.abs(above - 2 * rows + below).sum()
    return "smooth, like coordinates or a model" if second <= SMOOTH * first else None


def _sampled_rows(images: np.ndarray) -> list[np.ndarray]:
    """Rows from all over a stack, as floats, with the rows above and below them."""
    planes = images.reshape(-1, *images.shape[-2:])
    chosen, rows = (
        np.unique(np.linspace(first, last, most).astype(int))
        for first, last, most in ((0, len(planes) - 1, MOST_PLANES), (1, planes.shape[1] - 2, MOST_ROWS))
    )
    return [planes[np.ix_(chosen, rows + shift)].reshape(-1, planes.shape[2]).astype(float) for shift in (-1, 0, 1)]
