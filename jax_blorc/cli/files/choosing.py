"""Choose among the columns of a table or the arrays of an archive: by the user's word, or all that hold readings."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jax_blorc.cli.files.document import FileError

Wanted = str | Sequence[str | int]

# Names that are never a reading.
_LABEL_NAMES = re.compile(
    r"times?|timestamps?|time stamps?|dates?|datetime|date time|years?|yr|month|week|day|hour|minute|second|epoch"
    r"|index|idx|row|no|nr|frame|unnamed 0|zeit|datum|temps|fecha|tiempo|(.* )?id|time (s|ms|us|ns|sec|min|h)"
)
_TIME_NAMES = re.compile(
    r"(.* )?(t|times?|timestamps?|dates?|datetime|epoch|elapsed|zeit|datum|temps|fecha|tiempo|[mbh]?jd)( .*)?"
    r"|years?|yr|days?|hours?|minutes?|seconds?"
)
# Words that mark an axis only if the values are in order: T may be a temperature.
_AXIS_WORDS = {"t", "x", "n", "time", "timestamp", "date", "depth", "sample", "step", "wavelength", "frequency"}
_MIN_ROWS_FOR_ORDER = 4  # Fewer readings are too often in order by chance.
_MIN_CALENDAR_STEPS = 8
_MOST_LISTED = 30


def look_up(
    path: Path, names: list[str], wanted: Wanted, kind: str, aliases: Sequence[str] = (), flag: str = "--columns"
) -> list[int]:
    """The indices of the names, or positions from 1, in `wanted`. `kind` is "column" or "array"."""
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in names else [key.strip() for key in wanted.split(",")]
    indices = []
    for key in wanted:
        found = [index for index, name in enumerate(names) if name == key]
        for spellings in (names, aliases) if isinstance(key, str) else ():
            found = found or [index for index, name in enumerate(spellings) if _fold(name) == _fold(str(key))]
        if not found and str(key).isdecimal() and 1 <= int(key) <= len(names):
            found = [int(key) - 1]
        if len(found) > 1:
            positions = " or ".join(str(index + 1) for index in found)
            raise FileError(f"{path}: several {kind}s are named {key!r}; give {flag} {positions}")
        if not found:
            known = ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
            raise FileError(
                f"{path}: has no {kind} {key!r}; give {flag} a position from 1 to {len(names)} or one of {known}"
            )
        indices += found
    return list(dict.fromkeys(indices))


def is_label(name: str) -> bool:
    return _LABEL_NAMES.fullmatch(words_of(name)) is not None


def is_time(name: str) -> bool:
    return _TIME_NAMES.fullmatch(words_of(name)) is not None


def find_axes(series: dict[int, np.ndarray], names: list[str], first: int) -> list[int]:
    """Those of `series` whose order shows a time, a calendar or an index. `first` leads the file."""
    longest = max([_MIN_ROWS_FOR_ORDER, *map(len, series.values())])
    rows = {index: values for index, values in series.items() if len(values) == longest}
    calendar = _calendar(rows) | _calendar({index: values[::-1] for index, values in rows.items()})
    return [
        index
        for index, values in series.items()
        if index in calendar or _is_axis(values, names[index], is_leading=index == first)
    ]


def axes_left_alone(series: dict[int, np.ndarray], names: list[str], first: int, candidates: int) -> dict[int, str]:
    """Order marks an axis only when another of the `candidates` is left to plot against it."""
    axes = find_axes(series, names, first)
    return dict.fromkeys(axes if len(axes) < candidates else axes[:-1], "in order, like a time or index")


def left_alone(path: Path, names: list[str], reasons: dict[int, str], chosen: int, kind: str) -> list[str]:
    """A note on what was not chosen and why. Raises `FileError` if nothing was."""
    left = listed([f"{names[index]} ({reason})" for index, reason in sorted(reasons.items())])
    if not chosen:
        raise FileError(f"{path}: found no {kind} of readings, only {left}; choose one with --columns")
    return [f"left unchanged: {left}; --columns chooses otherwise"] if left else []


def listed(items: list[str]) -> str:
    return ", ".join(items[:_MOST_LISTED]) + f" and {len(items) - _MOST_LISTED} more" * (len(items) > _MOST_LISTED)


def _is_axis(values: np.ndarray, name: str, *, is_leading: bool) -> bool:
    steps = np.diff(values[~np.isnan(values)])
    if not steps.any() or not ((steps >= 0).all() or (steps <= 0).all()):
        return False
    if _AXIS_WORDS & set(words_of(name).split()):
        return True
    evenly_spaced = np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    return len(steps) + 1 >= _MIN_ROWS_FOR_ORDER and bool(evenly_spaced or (is_leading and steps.all()))


def _calendar(series: dict[int, np.ndarray]) -> set[int]:
    """Years, whole or decimal, fields that cycle as months and hours do, and the fields that go with those."""
    steps = {index: np.round(np.diff(values), 9) for index, values in series.items()}
    rising = {index for index in series if (steps[index] >= 0).all()}
    whole = {index for index, values in series.items() if (values == np.round(values)).all()}
    years = {index for index in rising if 1500 <= series[index][0] <= series[index][-1] <= 2200}
    fields = (years & whole) | {index for index in series if _cycles(steps[index])}
    while fields:
        moves = np.array([steps[index] for index in fields])
        still, wraps = (moves == 0).all(axis=0), np.flatnonzero((moves < 0).any(axis=0))
        counting = {i for i in whole if 2 * np.sum(steps[i] == 1) >= np.count_nonzero(steps[i])}
        coarser = {i for i in counting if np.isin(np.flatnonzero(steps[i]), wraps).all()}
        finer = {i for i in whole if np.sum(still) >= _MIN_CALENDAR_STEPS and (steps[i][still] >= 0).all()}
        if (coarser | finer) <= fields:
            break
        fields |= coarser | finer
    day_counts = {index for index in rising if index - 1 in fields and steps[index].all()}
    return years | fields | day_counts


def _cycles(steps: np.ndarray) -> bool:
    """Whether values mostly rise by one and the same step, and fall only by several at once."""
    moves = steps[steps != 0]
    if len(moves) < _MIN_CALENDAR_STEPS:
        return False
    usual, falls = np.median(moves), moves[moves < 0]
    return bool(usual > 0 and np.mean(moves == usual) >= 0.7 and falls.size and (falls <= -3 * usual).all())


def words_of(name: str) -> str:
    """A name in lower-case words, without its unit: "sensorID (raw)" gives "sensor id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[(\[].*", "", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
