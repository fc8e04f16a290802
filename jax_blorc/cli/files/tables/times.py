"""The column of a table that holds the time of each row."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jax_blorc.cli.files.choosing import is_time, look_up
from jax_blorc.cli.files.document import FileError, Times
from jax_blorc.cli.files.tables.columns import Column
from jax_blorc.cli.files.tables.dates import clock, dates, is_date
from jax_blorc.cli.files.tables.layout import Layout
from jax_blorc.cli.files.tables.numbers import is_number

DAY = 86_400.0
_COMPACT_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d(\d{4}|\d{6})?", re.ASCII)  # It is a number too.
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
        has_dates, values = values is not None, as_numbers(index) if values is None else values
        unread = np.isnan(values)
        if (unread & has_reading).any():
            row = layout.body[int(np.argmax(unread & has_reading))]
            fault = f"line {row.line}: {row.cell(index)[:40]!r} in {names[index]!r} cannot be read as a time"
            if wanted:
                raise FileError(f"{path}: {fault}; write it as a number or like 2024-03-31 14:05, or give --time none")
            notes = [f"{fault}, so the rows are taken to be evenly spaced"]
        elif wanted or ((has_dates or _is_in_order(values)) and not _is_coarse(values[~unread])):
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
    cells = [row.cell(index) for row in layout.body]
    first = next((cell for cell in cells if any(map(str.isdigit, cell))), "")
    if not np.isnan(clock(first)):
        seconds = np.array(list(map(clock, cells)))
        return seconds + DAY * np.cumsum(np.diff(seconds, prepend=np.nan) < -DAY / 2)  # Past midnight.
    may_be_date = not is_number(first) or (is_time(layout.names[index]) and _COMPACT_DATE.fullmatch(first))
    if not (may_be_date and is_date(first)):
        return None
    seconds = dates(cells)
    if not np.any(seconds % DAY > 0) and not np.isnan(clock(layout.body[-1].cell(index + 1))):
        seconds = seconds + np.array([clock(row.cell(index + 1)) for row in layout.body])
    return seconds
