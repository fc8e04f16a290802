"""Tell a table's data from its title lines, header, comments and footer."""

import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import multimode

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.document import FileError
from jax_blorc.cli.files.tables.numbers import is_missing, is_number, is_text
from jax_blorc.cli.files.tables.text import SPACE, WORD, Row, is_comment

_SAMPLE_ROWS = 1000  # Enough to tell a header from data.
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|median|std|sd|min|max|count):?", re.IGNORECASE)
_UNIT = re.compile(
    r"-|%|[(\[].*[)\]]|°.?|deg ?.?|[kcmµμunhMG]?(s|m|g|V|A|W|Hz|Pa|K|C|N|L|bar)(/\w+)?|min|h|dBm?|pp[mb]|rpm|psi"
    r"|(?i:(milli|micro|kilo)?(sec|second|volt|amp|ampere|watt|ohm|hertz|meter|metre|gram|degree|kelvin|celsius)s?)"
)
# A reading that went wrong: a spreadsheet's error, a bound, or an instrument's word for it.
_FAULT = re.compile(r"#[A-Z/0]+[!?]|#+|\*+|[<>≤≥] ?-?[\d.,]+|(?i:[-+]?inf(inity)?|err(or)?(:\d+)?|ov(e?r)?(flow|load))")
_PROSE = re.compile(r"[Tt]he|of|and|from|for|with|by|at|per|is|are|.*[:;]")


@dataclass(frozen=True)
class Layout:
    """The data rows of a table, and a name for each column ("" where it has none).

    Under two rows of names, `aliases` holds the other one, since either may be units or a title.
    """

    names: list[str]
    body: list[Row]
    notes: list[str]
    aliases: list[str]
    named_by_comment: bool


@dataclass(frozen=True)
class _Pattern:
    """What a typical data row looks like."""

    width: int
    numeric: list[int]
    dated: list[int]  # Text columns with a digit in every cell, such as dates and times.

    def has_number(self, row: Row) -> bool:
        return any(is_number(row.cell(column)) for column in self.numeric)

    def has_label(self, row: Row) -> bool:
        return any(is_text(row.cell(column)) for column in self.numeric) or any(
            is_text(row.cell(column)) and not _has_digit(row.cell(column)) for column in self.dated
        )


def find_layout(path: Path, lines: list[str], rows: list[Row], delimiter: str, header: bool | None) -> Layout:
    """Find the header and the data among `rows`. Raises `FileError` where either is in doubt."""
    comments = {row.start for row in rows if is_comment(lines[row.start])}
    if len(comments) > 1 and all(row.start in comments for row in rows[1:] if any(row.cells)):
        comments = set()  # Not comments, then, but labels such as #1.
    filled = [row for row in rows if any(row.cells) and row.start not in comments]
    pattern = _find_pattern(path, filled)
    limits.check(path, pattern.width, limits.MAX_SIGNALS, "columns")
    limits.check(path, pattern.width * len(rows), limits.MAX_TABLE_CELLS, "cells")
    header_rows, first = _find_start(path, filled, pattern, header)
    names_row = header_rows[0] if header_rows else None
    last = len(filled) - 1
    while last > first and _is_footer(filled[last], pattern):
        last -= 1
    if first > last:
        raise FileError(f"{path}: has a header but no data; check the file, or pass --no-header")

    span = [row for row in rows if filled[first].start <= row.start <= filled[last].start]
    # In a single column an empty cell is a blank line, unless the whole file is double-spaced.
    double_spaced = len(filled) > 2 and all(a.stop < b.start for a, b in pairwise(filled))
    blanks_are_cells = pattern.width == 1 and not double_spaced
    body = [
        row for row in span if row.start not in comments and (any(row.cells) or len(row.cells) > 1 or blanks_are_cells)
    ]
    names = names_row.cells if names_row else []
    if names_row and len(names) == pattern.width - 1 and any(row.cell(len(names)) for row in body):
        names = ["", *names]  # R gives its column of row names no heading.
    if not names_row and header is not False:
        above = [row for row in rows[: body[0].start] if row.start in comments]
        names = _commented_names(lines, above[-1], body[0], delimiter, pattern.width) if above else []
    named_by_comment = bool(names) and not names_row
    width = max(pattern.width, len(names))

    notes = _check_widths(path, lines, body, width if names else pattern.width, pattern, delimiter)
    if named_by_comment:
        notes.append(f"the columns are named as in the comment on line {above[-1].line}: {', '.join(names)[:200]}")
    if any(row is not names_row for row in filled[:first]):
        notes.append(f"the data starts on line {body[0].line}; the lines above are left unchanged")
    if last < len(filled) - 1:
        notes.append(f"the data ends on line {body[-1].line}; the lines below are left unchanged")
    if inside := [row for row in span if row.start in comments]:
        notes.append(f"{len(inside)} comment lines among the data (first: line {inside[0].line}) are left unchanged")
    aliases = header_rows[1].cells[:width] if len(header_rows) > 1 and len(header_rows[1].cells) == len(names) else []
    return Layout([*names, *[""] * (width - len(names))], body, notes, aliases, named_by_comment)


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _find_pattern(path: Path, rows: list[Row]) -> _Pattern:
    numeric_rows = [row for row in rows[:: 1 + len(rows) // _SAMPLE_ROWS] if any(map(is_number, row.cells))]
    if not numeric_rows:
        raise FileError(f"{path}: has no rows with plain numbers; check for units in the cells, or pass --delimiter")
    # The later rows, since title lines can hold numbers too.
    later = numeric_rows[len(numeric_rows) // 2 :]
    width = max(multimode(len(row.cells) for row in later))
    numeric, dated = [], []
    for column in range(width):
        cells = [row.cell(column) for row in later if not is_missing(row.cell(column))]
        cells = cells or [row.cell(column) for row in numeric_rows if not is_missing(row.cell(column))]
        if cells and 2 * sum(map(is_number, cells)) >= len(cells):
            numeric.append(column)
        elif cells and all(map(_has_digit, cells)):
            dated.append(column)
    return _Pattern(width, numeric, dated)


def _find_start(path: Path, rows: list[Row], pattern: _Pattern, header: bool | None) -> tuple[list[Row], int]:
    """Up to two header rows, of which the first has the names, and the index of the first data row."""
    clean = (i for i, row in enumerate(rows) if pattern.has_number(row) and not pattern.has_label(row))
    # A short row with a number, such as a year, is a title.
    first = next((i for i in clean if len(rows[i].cells) >= pattern.width), None)
    if first is None:
        raise FileError(f"{path}: no row has numbers in all the numeric columns; check it, or pass --delimiter")
    while first and _is_faulty_data(rows[first - 1], rows[first], pattern):
        first -= 1
    wide = [i for i in range(first) if _spans_table(rows[i], pattern)]
    named = [i for i in wide if pattern.has_label(rows[i]) and not pattern.has_number(rows[i])]
    if named:
        above = named[-1]
        header_rows = [rows[i] for i in (above, above - 1) if i in named]
        cells = [rows[above].cell(column) for column in pattern.numeric if rows[above].cell(column)]
        has_units = 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= len(cells)
        return [] if header is False else header_rows[:: -1 if has_units else 1], above + 1

    # No row is plainly a header, but one with numbers for names (time, 400, 410) may still be.
    mixed = first - 1 in wide and pattern.has_number(rows[first - 1])
    suspect = first - mixed
    if header is None and (mixed or _looks_like_numbered_header(rows[first:], pattern)):
        raise FileError(
            f"{path}: line {rows[suspect].line} ({', '.join(rows[suspect].cells)[:60]}) may be column names "
            "or data; pass --header or --no-header"
        )
    return ([rows[suspect]], suspect + 1) if header else ([], suspect)


def _is_faulty_data(row: Row, below: Row, pattern: _Pattern) -> bool:
    """Whether a row without numbers is data all the same: by a known fault, or a date or label like the next."""

    def form(cell: str) -> str:
        return re.sub(r"\d+", "0", re.sub(r"\b[A-Za-z]{3}\b(?=.*\d)|(?<=\d[- ])[A-Za-z]{3}\b", "Jan", cell))

    labels = [column for column in range(pattern.width) if column not in pattern.numeric and is_text(row.cell(column))]
    cells = [row.cell(column) for column in pattern.numeric if is_text(row.cell(column))]
    alike = bool(labels) and all(form(row.cell(column)) == form(below.cell(column)) for column in labels)
    if len(row.cells) != len(below.cells) or not cells or any(map(_UNIT.fullmatch, cells)):
        return False
    return alike or all(map(_FAULT.fullmatch, cells))


def _spans_table(row: Row, pattern: _Pattern) -> bool:
    """Whether a row has cells across the table, unlike a title, which spreadsheets pad with empty ones."""
    if pattern.width == 1:
        return True
    return any(row.cells[1:]) and len(row.cells) >= pattern.width - 1 and row.cells[0] != "sep="


def _looks_like_numbered_header(rows: list[Row], pattern: _Pattern) -> bool:
    """Rising whole numbers above columns of fractions: the 0, 1, 2 of pandas, or wavelengths."""
    columns = [column for column in pattern.numeric if rows[0].cell(column)]
    cells = [rows[0].cell(column) for column in columns]
    if len(rows) < 4 or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    rising = all(int(a) < int(b) for a, b in pairwise(cells)) if len(cells) > 1 else cells == ["0"]
    return rising and not any(
        row.cell(column).lstrip("-").isdecimal() for row in rows[1:_SAMPLE_ROWS] for column in columns
    )


def _commented_names(lines: list[str], comment: Row, first: Row, delimiter: str, width: int) -> list[str]:
    """Names from a last comment such as "# time value", as `numpy.savetxt` writes it, unless it is prose."""
    if delimiter != SPACE:
        names = [comment.cells[0].lstrip("#%/ "), *comment.cells[1:]]
        return names[-width:] if len(names) == width or (len(names) == width + 1 and not names[0]) else []
    line = re.sub(r"^\s*[#%/]+", lambda sign: " " * len(sign[0]), lines[comment.start].expandtabs())
    words, cells = (list(WORD.finditer(text)) for text in (line, lines[first.start].expandtabs()))
    if not len(words) == len(cells) == width or any(_PROSE.fullmatch(word[0]) for word in words):
        return []
    # Names that are set out over the columns must stand over them. Otherwise some have several words.
    narrow = {right.start() - left.end() == 1 for left, right in pairwise(words)}
    set_out = words[0].start() > max(cells[0].end(), 2) or (len(narrow) > 1 and "\t" not in lines[comment.start])
    if set_out and not all(w.start() <= c.end() and c.start() <= w.end() for w, c in zip(words, cells, strict=True)):
        return []
    return [word[0].strip('"') for word in words]


def _is_footer(row: Row, pattern: _Pattern) -> bool:
    if _SUMMARY.fullmatch(row.cells[0]):
        return True
    return not pattern.has_number(row) and (pattern.has_label(row) or len(row.cells) < pattern.width)


def _check_widths(
    path: Path, lines: list[str], body: list[Row], width: int, pattern: _Pattern, delimiter: str
) -> list[str]:
    # Under a wide header, a few rows may be the only complete ones.
    full = width if any(row.cell(width - 1) for row in body) else pattern.width
    short = [row for row in body if any(row.cells) and len(row.cells) < full]
    wrong = [row for row in body if any(row.cells[width:])]
    # Some programs leave out empty cells at the end of a row. Between spaces, though, nothing shows
    # which cell is missing, and a short last line without an ending is a file cut off.
    wrong += [row for row in short if delimiter == SPACE or not lines[row.stop - 1].endswith(("\n", "\r"))]
    if wrong:
        row = min(wrong, key=lambda row: row.start)
        raise FileError(
            f"{path}: line {row.line} has {len(row.cells)} cells where others have {full}; "
            "mend the line if the file is truncated or mistyped, or pass --delimiter"
        )
    if short:
        return [f"{len(short)} short rows (first: line {short[0].line}) are read as ending in empty cells"]
    return []
