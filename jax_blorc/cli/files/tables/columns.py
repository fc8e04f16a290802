"""Choose the columns of a table that are signals, and read their values."""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jax_blorc.cli.files.choosing import Wanted, axes_left_alone, find_axes, is_label, left_alone, look_up
from jax_blorc.cli.files.document import FileError
from jax_blorc.cli.files.error_bars import find_error_bars
from jax_blorc.cli.files.measurements import is_column_of_codes
from jax_blorc.cli.files.missing import is_marked
from jax_blorc.cli.files.tables import numbers
from jax_blorc.cli.files.tables.layout import Layout


@dataclass(frozen=True, eq=False)
class Column:
    """A column that has been read as numbers."""

    index: int
    name: str
    cells: list[str]
    decimal: str
    values: np.ndarray
    errors: np.ndarray | None = None


def choose_columns(
    path: Path, layout: Layout, wanted: Wanted | None, delimiter: str, decimal: str | None, markers: Sequence[float]
) -> tuple[list[Column], list[str]]:
    """The columns in `wanted`, or else those that hold readings, and notes on the others."""
    cells = [[row.cell(index) for row in layout.body] for index in range(len(layout.names))]
    names = [name or f"column {index + 1}" for index, name in enumerate(layout.names)]
    numeric = [index for index, column in enumerate(cells) if _is_numeric(column)]
    proven = {index: numbers.proven_decimal(cells[index]) for index in numeric}

    @functools.cache
    def read(index: int) -> Column:
        mark = decimal or proven.get(index)
        mark = mark or _shared_decimal(path, names[index], cells[index], set(proven.values()), delimiter)
        values = _values(path, layout, index, names[index], mark)
        return Column(index, names[index], cells[index], mark, np.where(is_marked(values, markers), np.nan, values))

    def numbers_in(index: int) -> np.ndarray:
        try:
            return read(index).values
        except FileError:  # Error bars such as "<0.1" are of no use, but are no reason to stop.
            return np.full(len(layout.body), np.nan)

    named = look_up(path, names, wanted, "column", layout.aliases) if wanted else []
    others = [index for index in numeric if index not in named]
    errors, reasons = find_error_bars(names, others, named or numeric, numbers_in)
    if wanted:
        chosen = [replace(read(index), errors=errors.get(index)) for index in named]
        if layout.named_by_comment:
            _check_commented_names(path, chosen, wanted)
        return chosen, []

    reasons |= {index: "text" for index, column in enumerate(cells) if index not in numeric and any(column)}
    for index in numeric - reasons.keys():
        if is_label(layout.names[index]):
            reasons[index] = "time or index"
        elif len(numeric) > 1 and _is_code(cells[index]):
            reasons[index] = "codes"
    columns = {index: read(index) for index in numeric if index not in reasons}
    codes = [index for index, own in columns.items() if is_column_of_codes(own.name, own.values)]
    reasons |= dict.fromkeys(codes, "flags or labels")
    series = {index: column.values for index, column in columns.items() if index not in codes}
    reasons |= axes_left_alone(series, names, min(numeric, default=0), len(series))
    chosen = [replace(column, errors=errors.get(index)) for index, column in columns.items() if index not in reasons]
    return chosen, left_alone(path, names, reasons, len(chosen), "column")


def as_numbers(path: Path, layout: Layout, decimal: str | None, delimiter: str, index: int) -> np.ndarray:
    """A column that was not chosen, with NaN for whatever is no number."""
    cells = [row.cell(index) for row in layout.body]
    mark = decimal or numbers.proven_decimal(cells) or ("," if delimiter == ";" else ".")
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        with contextlib.suppress(ValueError):
            values[row] = numbers.parse(cell, mark)
    return values


def _check_commented_names(path: Path, chosen: list[Column], wanted: Wanted) -> None:
    """A comment may only seem to name the columns. If such a name leads to dates, it is probably misplaced."""
    keys = wanted.split(",") if isinstance(wanted, str) else wanted
    if all(str(key).strip().isdecimal() for key in keys):
        return
    for column in chosen:
        if find_axes({0: column.values}, [""], first=1):
            raise FileError(
                f"{path}: a comment names column {column.index + 1} {column.name!r}, but it runs like a time or "
                "index; give --columns the position of the one that you mean"
            )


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
