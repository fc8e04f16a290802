"""Choose the columns of a table that are signals, and read their values."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jax_blorc.files import table_numbers as numbers
from jax_blorc.files.document import FileError
from jax_blorc.files.table_layout import Layout

# Names that are never a reading.
_LABEL_NAMES = re.compile(
    r"time|timestamp|time stamp|date|datetime|date time|year|month|week|day|hour|minute|second|epoch"
    r"|index|idx|row|no|nr|frame|unnamed 0|zeit|datum|temps|fecha|tiempo|(.* )?id|time (s|ms|us|ns|sec|min|h)"
)
# Words that mark an axis only if the values are in order: T may be a temperature.
_AXIS_WORDS = {"t", "x", "n", "time", "timestamp", "depth", "sample", "step", "wavelength", "frequency"}
_MIN_ROWS_FOR_ORDER = 4  # Fewer readings are too often in order by chance.


@dataclass(frozen=True, eq=False)
class Column:
    """A column that has been read as numbers."""

    index: int
    name: str
    cells: list[str]
    decimal: str
    values: np.ndarray


def choose_columns(
    path: Path, layout: Layout, wanted: str | Sequence[str | int] | None, delimiter: str, decimal: str | None
) -> tuple[list[Column], list[str]]:
    """The columns in `wanted`, or else those that hold readings, and notes on the others."""
    cells = [[row.cell(index) for row in layout.body] for index in range(len(layout.names))]
    names = [name or f"column {index + 1}" for index, name in enumerate(layout.names)]
    numeric = [index for index, column in enumerate(cells) if _is_numeric(column)]
    proven = {index: numbers.proven_decimal(cells[index]) for index in numeric}

    def read(index: int) -> Column:
        mark = decimal or proven.get(index)
        mark = mark or _shared_decimal(path, names[index], cells[index], set(proven.values()), delimiter)
        return Column(index, names[index], cells[index], mark, _values(path, layout, index, names[index], mark))

    if wanted:
        return [read(index) for index in _look_up(path, names, wanted)], []

    reasons = {index: "text" for index, column in enumerate(cells) if index not in numeric and any(column)}
    for index in numeric:
        if _LABEL_NAMES.fullmatch(_words(layout.names[index])):
            reasons[index] = "time or index"
        elif len(numeric) > 1 and _is_code(cells[index]):
            reasons[index] = "codes"
    chosen = [read(index) for index in numeric if index not in reasons]
    # Order marks an axis only when there is something else to plot against it.
    axes = [column for column in chosen if _is_axis(column, is_first=column.index == numeric[0])]
    for column in axes if len(axes) < len(chosen) else axes[:-1]:
        reasons[column.index] = "in order, like a time or index"
    chosen = [column for column in chosen if column.index not in reasons]
    left = ", ".join(f"{names[index]} ({reason})" for index, reason in sorted(reasons.items()))
    if not chosen:
        raise FileError(f"{path}: found no column of readings, only {left}; choose one with --columns")
    return chosen, [f"left unchanged: {left}; --columns chooses otherwise"] if left else []


def _is_numeric(cells: list[str]) -> bool:
    # A few words among numbers are a fault to report, not a reason to skip the column.
    present = [cell for cell in cells if not numbers.is_missing(cell)]
    return bool(present) and 2 * sum(map(numbers.is_number, present)) >= len(present)


def _is_code(cells: list[str]) -> bool:
    """Whole numbers with leading zeros, or too long for a float to hold."""
    present = [cell for cell in cells if not numbers.is_missing(cell)]
    return all(map(str.isdecimal, present)) and any(
        len(cell) > 15 or (len(cell) > 1 and cell[0] == "0") for cell in present
    )


def _is_axis(column: Column, *, is_first: bool) -> bool:
    steps = np.diff(column.values[~np.isnan(column.values)])
    if not steps.any() or not ((steps >= 0).all() or (steps <= 0).all()):
        return False
    if _AXIS_WORDS & set(_words(column.name).split()):
        return True
    evenly_spaced = np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    return len(steps) + 1 >= _MIN_ROWS_FOR_ORDER and bool(evenly_spaced or (is_first and steps.all()))


def _words(name: str) -> str:
    """A name in lower-case words, without its unit: "sensorID (raw)" gives "sensor id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[(\[].*", "", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _look_up(path: Path, names: list[str], wanted: str | Sequence[str | int]) -> list[int]:
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in names else [key.strip() for key in wanted.split(",")]
    indices = []
    for key in wanted:
        found = [index for index, name in enumerate(names) if name == key]
        if not found and isinstance(key, str):
            found = [index for index, name in enumerate(names) if _fold(name) == _fold(key)]
        if not found and str(key).isdecimal() and 1 <= int(key) <= len(names):
            found = [int(key) - 1]
        if len(found) > 1:
            positions = " or ".join(str(index + 1) for index in found)
            raise FileError(f"{path}: several columns are named {key!r}; give --columns {positions}")
        if not found:
            known = ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
            raise FileError(
                f"{path}: has no column {key!r}; give --columns a position from 1 to {len(names)} or one of {known}"
            )
        indices += found
    return list(dict.fromkeys(indices))


def _shared_decimal(path: Path, name: str, cells: list[str], proven: set[str | None], delimiter: str) -> str:
    """The decimal mark of a column that does not show its own, from the rest of the table."""
    marks = [mark for mark in proven if mark]
    if len(marks) == 1:
        return marks[0]
    if cell := numbers.doubtful_cell(cells, delimiter):
        raise FileError(
            f"{path}: {cell!r} in {name!r} may have a decimal mark or a thousands separator; "
            "pass --decimal . or --decimal , to name the decimal mark"
        )
    return "," if delimiter == ";" else "."


def _values(path: Path, layout: Layout, index: int, name: str, decimal: str) -> np.ndarray:
    values = np.empty(len(layout.body))
    for i, row in enumerate(layout.body):
        cell = row.cell(index)
        try:
            values[i] = numbers.parse(cell, decimal)
        except ValueError:
            if numbers.is_number(cell) and not numbers.is_number(cell, decimal):
                fault = f"does not fit the decimal mark {decimal!r}; correct it, or pass --decimal"
            else:
                fault = "is not a finite number; correct or empty the cell, or choose others with --columns"
            raise FileError(f"{path}: line {row.line}: {cell[:40]!r} in {name!r} {fault}") from None
    if np.isnan(values).all():
        raise FileError(f"{path}: {name!r} holds no numbers; choose others with --columns")
    return values
