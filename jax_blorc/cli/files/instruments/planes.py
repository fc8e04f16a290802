"""The planes that go with a measurement: those that state its noise, and those that flag its bad samples."""

import re

import numpy as np

from jax_blorc.cli.files.error_bars import KINDS
from jax_blorc.cli.files.instruments.entries import Entry, Flagging, is_not_zero, is_zero
from jax_blorc.cli.files.measurements import QUALITY, last_words, role_by_name

_MORE_ERRORS = {"noise": 1, "rms": 1, "errs": 1, "uncertainties": 1, "stat": 2, "variances": 2}
_WEIGHTS, _MASK = re.compile(r"\b(wht|weights?|weightmap|valid|good)$"), re.compile(r"\bmask$")
# What is left of a plane's name without these is the name of the measurement that it serves.
_KIND_WORDS = re.compile(
    "|".join([*(pattern.pattern for pattern in (*KINDS, _WEIGHTS, _MASK)), *(rf"\b{word}\b" for word in _MORE_ERRORS)])
    + r"|\b(dq|qa|qc|flags?|qual|quality|level|bpm|bad|badpix|pixels?|pixelmask|map)\b"
)


def error_power(entry: Entry) -> int | None:
    """The power of the standard deviation that an error plane holds."""
    words = last_words(entry.name)
    powers = (power for pattern, power in KINDS.items() if pattern.search(words))
    return entry.error_power or _MORE_ERRORS.get(words) or next(powers, None)


def flagging(entry: Entry) -> Flagging | None:
    """For a quality plane: which of its values mark a bad sample."""
    if entry.flagging or role_by_name(entry.name) == QUALITY:
        return entry.flagging or _is_flag
    words = last_words(entry.name)
    return is_zero if _WEIGHTS.search(words) else _is_unusual if _MASK.search(words) else None


def _is_flag(flags: np.ndarray) -> np.ndarray:
    """Zero is good. Where that never occurs, as in the scales of oceanography, the commonest flag is."""
    if not flags.all():
        return is_not_zero(flags)
    values, counts = np.unique(flags, return_counts=True)
    return flags != values[np.argmax(counts)]


def _is_unusual(mask: np.ndarray) -> np.ndarray:
    """Some programs mark the good samples, and some the bad ones. The good ones are the many."""
    return is_zero(mask) if 2 * np.count_nonzero(mask) > mask.size else is_not_zero(mask)


def planes_of(owner: Entry, planes: list[Entry], measurements: list[Entry]) -> list[Entry]:
    """Those that the file links to it, then those named after it, then those with a bare name that fit."""

    def fits(plane: Entry, other: Entry = owner) -> bool:
        is_related = plane.name in other.linked or bool(plane.families & other.families)
        return plane is not other and is_related and other.shape[-len(plane.shape) :] == plane.shape

    def rank(plane: Entry) -> int | None:
        stem = " ".join(_KIND_WORDS.sub("", last_words(plane.name)).split())
        if plane.name in owner.linked:
            return 0
        if stem == last_words(owner.name):
            return 1
        is_bare = not stem or bool(plane.error_power or plane.flagging)
        is_only_owner = sum(fits(plane, other) for other in measurements) == 1
        return 2 if is_bare and (is_only_owner or role_by_name(plane.name) == QUALITY) else None

    ranks = {index: rank(plane) for index, plane in enumerate(planes) if fits(plane)}
    return [planes[index] for _, index in sorted((rank, index) for index, rank in ranks.items() if rank is not None)]
