"""The column of a table that holds the time of each row."""

import contextlib
import datetime
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jax_blorc.cli.files.choosing import is_time, look_up
from jax_blorc.cli.files.document import FileError, Times
from jax_blorc.cli.files.tables.columns import Column
from jax_blorc.cli.files.tables.layout import Layout

DAY = 86_400.0
_DATE = re.compile(r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})(?:[ T,]+(.+))?", re.ASCII)
_COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d(T\d{4,6}Z?)?", re.ASCII)
_NAMED_MONTH = re.compile(
    r"((?P<before>\d\d?)[-. ]+)?(?P<month>[A-Za-z]{3,9})[-. ]+"
    r"((?P<after>\d\d?),? )?(?P<year>\d{4}|\d\d)(?P<rest>[ ,].*)?"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([ap]m)?", re.ASCII | re.IGNORECASE)
_ORDERS = ((0, 1, 2), (2, 1, 0), (2, 0, 1))  # Where the year, the month and the day stand.
LEAST_IN_ORDER = 0.9  # Of the rows. A column with fewer counts something else, such as the hour of the day.


def find_times(
    path: Path, layout: Layout, wanted: str | None, readings: list[Column], as_numbers: Callable[[int], np.ndarray]
) -> tuple[Times | None, list[str]]:
    """The column that is `wanted`, or else the first that runs like a time, and notes for the user."""
    if wanted == "none":
        return None, []
    names = [name or f"column {index + 1}" for index, name in enumerate(layout.names)]
    others = [index for index in range(len(names)) if index not in {column.index for column in readings}]
    has_reading = np.any([~np.isnan(column.values) for column in readings], axis=0)
    notes = []
    for index in others if wanted is None else look_up(path, names, [wanted], "column", layout.aliases, "--time"):
        values, is_named = _dates(layout, index), wanted or is_time(layout.names[index])
        if values is None and not is_named:
            continue
        is_date, values = values is not None, as_numbers(index) if values is None else values
        unread = np.isnan(values)
        if (unread & has_reading).any():
            row = layout.body[int(np.argmax(unread & has_reading))]
            fault = f"line {row.line}: {row.cell(index)[:40]!r} in {names[index]!r} cannot be read as a time"
            if wanted:
                raise FileError(f"{path}: {fault}; write it as a number or like 2024-03-31 14:05, or give --time none")
            notes = [f"{fault}, so the rows are taken to be evenly spaced"]
        elif wanted or ((is_date or _is_in_order(values)) and not _is_coarse(values[~unread])):
            # A row without a reading, such as one of units, needs no time of its own.
            values[unread] = np.interp(np.flatnonzero(unread), np.flatnonzero(~unread), values[~unread])
            return Times(names[index], values), []
    return None, notes


def _is_in_order(values: np.ndarray) -> bool:
    steps = np.diff(values[~np.isnan(values)])
    return bool(steps.any() and max(np.mean(steps >= 0), np.mean(steps <= 0)) >= LEAST_IN_ORDER)


def _is_coarse(values: np.ndarray) -> bool:
    """A year, a date or a clock that ticks less often than the readings come does not tell their times."""
    return len(np.unique(values)) < 0.75 * len(values)


def _dates(layout: Layout, index: int) -> np.ndarray | None:
    """NaN where a cell is none. A column of clock times that follows adds to it."""
    cells = [_with_month_as_number(row.cell(index)) for row in layout.body]
    first = next((cell for cell in cells if any(map(str.isdigit, cell))), "")
    if _CLOCK.fullmatch(first):
        seconds = np.array(list(map(_clock, cells)))
        return seconds + DAY * np.cumsum(np.diff(seconds, prepend=np.nan) < -DAY / 2)  # Past midnight.
    if not (_DATE.fullmatch(first) or (_COMPACT_DATE.fullmatch(first) and is_time(layout.names[index]))):
        return None
    readings = [
        np.array([_date(cell, order) for cell in cells]) for order in _ORDERS[: 1 if first[:4].isdigit() else 3]
    ]
    # Where day and month could change places, the reading that runs most smoothly counts.
    seconds = min(readings, key=lambda own: (np.isnan(own).sum(), np.nansum(np.abs(np.diff(own)))))
    if (
        index + 1 < len(layout.names)
        and not np.any(seconds % DAY > 0)
        and _CLOCK.fullmatch(layout.body[-1].cell(index + 1))
    ):
        seconds = seconds + np.array([_clock(row.cell(index + 1)) for row in layout.body])
    return seconds


def _with_month_as_number(cell: str) -> str:
    match = _NAMED_MONTH.fullmatch(cell)
    if match is None or (name := match["month"][:3].lower()) not in _MONTHS:
        return cell
    year = int(match["year"]) if len(match["year"]) == 4 else _with_century(int(match["year"]))
    return f"{year}-{_MONTHS.index(name) + 1}-{match['before'] or match['after'] or 1}{match['rest'] or ''}"


def _with_century(year: int) -> int:
    return year + (1900 if year >= 69 else 2000)


def _date(cell: str, order: tuple[int, int, int]) -> float:
    with contextlib.suppress(ValueError):
        moment = datetime.datetime.fromisoformat(cell)
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    if (match := _DATE.fullmatch(cell)) is None:
        return np.nan
    year, month, day = (int(match[place + 1]) for place in order)
    if len(match[order[0] + 1]) == 2:
        year = _with_century(year)
    try:
        return datetime.datetime(year, month, day, tzinfo=datetime.UTC).timestamp() + _clock(match[4] or "0:00")
    except ValueError:
        return np.nan


def _clock(cell: str) -> float:
    if (match := _CLOCK.fullmatch(cell)) is None:
        return np.nan
    hours = int(match[1]) if match[4] is None else int(match[1]) % 12 + 12 * (match[4].lower() == "pm")
    return 3600 * hours + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))
