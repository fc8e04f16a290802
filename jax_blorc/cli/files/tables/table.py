"""CSV, TSV and plain-text tables. The output is the input's text with only the changed numbers rewritten."""

import csv
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.choosing import Wanted, look_up
from jax_blorc.cli.files.document import Document, FileError, Signal
from jax_blorc.cli.files.tables.columns import Column, as_numbers, choose_columns
from jax_blorc.cli.files.tables.delimiter import detect_delimiter, parse_delimiter
from jax_blorc.cli.files.tables.layout import find_layout
from jax_blorc.cli.files.tables.numbers import formatter, parse
from jax_blorc.cli.files.tables.text import Row, decode, replace_cells, split_rows
from jax_blorc.cli.files.tables.times import find_times


def read_table(
    path: Path,
    file: BinaryIO,
    *,
    columns: Wanted | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header: bool | None,
    markers: Sequence[float],
    time: str | None,
) -> Document:
    """Read a table as one signal for each chosen column. `reading.read` describes the options."""
    if decimal not in (None, ".", ","):
        raise FileError(f"{path}: {decimal!r} is not a decimal mark; pass --decimal . or --decimal ,")
    separator = parse_delimiter(path, delimiter) if delimiter else None
    limits.check_table(path, file, separator)
    file.seek(0)
    text = decode(path, file.read(), encoding)
    separator = detect_delimiter(path, text.lines, decimal) if separator is None else separator
    try:
        rows = list(split_rows(text.lines, separator))
    except csv.Error as error:
        raise FileError(f"{path}: {error}; mend the line, or export the file again") from error
    layout = find_layout(path, text.lines, rows, separator, header)
    chosen, column_notes = choose_columns(path, layout, columns, separator, decimal, markers)
    if time not in (None, "none") and not columns:
        (index,) = look_up(path, layout.names, [time], "column", layout.aliases, "--time")
        chosen = [column for column in chosen if column.index != index] or chosen

    def encode(new_values: list[np.ndarray]) -> bytes:
        return text.encode(_rewrite(text.lines, layout.body, separator, chosen, new_values, markers))

    numbers_in = functools.partial(as_numbers, path, layout, decimal, separator)
    times, time_notes = find_times(path, layout, time, chosen, numbers_in)
    notes = layout.notes + column_notes + time_notes
    if text.is_guess:
        notes.append(f"not UTF-8, so read as {text.encoding}; pass --encoding if names look wrong")
    signals = [Signal(column.name, column.values.copy(), 1, errors=column.errors, times=times) for column in chosen]
    return Document(path, signals, encode, notes)


def _rewrite(
    lines: list[str],
    body: list[Row],
    delimiter: str,
    columns: list[Column],
    new_values: list[np.ndarray],
    markers: Sequence[float],
) -> list[str]:
    changes: list[dict[int, str]] = [{} for _ in body]
    for column, new in zip(columns, new_values, strict=True):
        changed = ~np.isnan(column.values) & (new != column.values)
        if not np.isfinite(new[changed]).all():
            raise ValueError(f"{column.name}: a new value is not finite, and would erase a reading")
        write = formatter(column.cells, column.decimal)
        for i in np.flatnonzero(changed):
            cell = write(float(new[i]))
            if not markers or parse(cell, column.decimal) not in markers:  # A reading must not turn into a marker.
                changes[i][column.index] = cell
    lines = lines.copy()
    for row, cells in zip(body, changes, strict=True):
        if cells:
            record = replace_cells("".join(lines[row.start : row.stop]), delimiter, cells)
            lines[row.start : row.stop] = [record, *[""] * (row.stop - row.start - 1)]
    return lines
