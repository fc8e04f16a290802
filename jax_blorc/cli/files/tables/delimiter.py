"""Work out what separates a table's cells.

`csv.Sniffer` and CleverCSV take decimal commas for delimiters, which silently changes the numbers, and
never report doubt. This asks instead which delimiter gives regular rows with numbers in them.
"""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from jax_blorc.cli.files.document import FileError
from jax_blorc.cli.files.tables.numbers import is_missing, is_number, is_text
from jax_blorc.cli.files.tables.text import NONE, SPACE, is_blank, is_comment, split_rows

_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACE, "comma": ",", "semicolon": ";", "none": NONE}
_SAMPLE_LINES = 1000  # Enough to tell the delimiter.


@dataclass(frozen=True)
class _Fit:
    """How well a delimiter explains the sample."""

    rows: int = 0  # With several cells, of which one is a number.
    has_header: bool = False
    numeric_share: float = 0.0


def parse_delimiter(path: Path, option: str) -> str:
    """The delimiter that the user's option stands for."""
    delimiter = _NAMES.get(option.lower(), option)
    if len(delimiter) > 1 or delimiter.isalnum() or delimiter in ('"', "\n", "\r", ".", "-", "+"):
        raise FileError(f"{path}: {option!r} cannot separate cells; give --delimiter one of , ; | tab space none")
    return delimiter


def detect_delimiter(path: Path, lines: list[str], decimal: str | None) -> str:
    """The delimiter of `lines`. Raises `FileError` if two readings are equally good."""
    if lines and (declared := re.fullmatch(r'"?sep=([,;|\t])"?\s*', lines[0])):  # Excel's convention.
        return declared[1]
    filled = [line for line in lines[: 10 * _SAMPLE_LINES] if not is_blank(line)][:_SAMPLE_LINES]
    uncommented = [line for line in filled if not is_comment(line)]
    sample = uncommented if len(uncommented) > 1 else filled
    fits = {delimiter: _fit(sample, delimiter) for delimiter in ("\t", ";", "|", ",", SPACE)}
    whole = [line.strip() for line in sample if is_number(line.strip().strip('"'), decimal)]
    best = max(len(whole), *(fit.rows for fit in fits.values()))
    good = [delimiter for delimiter, fit in fits.items() if fit.rows and fit.rows >= 0.6 * best]
    if not good:
        return NONE
    if good[0] not in (",", SPACE):  # Unlike these two, the others are never part of a number.
        return good[0]

    def merit(delimiter: str) -> tuple[bool, float]:
        return fits[delimiter].has_header, fits[delimiter].numeric_share

    chosen = max(good, key=merit)
    example = sample[len(sample) // 2].strip()[:60]
    if len(good) == 2 and merit(",") == merit(SPACE):
        raise FileError(
            f"{path}: rows such as {example!r} split at commas or at spaces; "
            "pass --delimiter comma or --delimiter space"
        )
    # One row that cannot be a single number, such as 12,3.5, shows that there are several columns.
    split = [line for line in whole if chosen in line]
    if len(split) >= fits[chosen].rows:
        if decimal == "," == chosen:
            return NONE
        if not fits[chosen].has_header:
            name = "comma" if chosen == "," else "space"
            raise FileError(
                f"{path}: {split[0]!r} may be one number or several columns; "
                f"pass --delimiter none for one number, or --delimiter {name}"
            )
    return chosen


def _fit(sample: list[str], delimiter: str) -> _Fit:
    rows = []
    try:
        for row in split_rows(sample, delimiter):
            rows.append(row.cells)
    except csv.Error:
        pass  # The sample may end inside a quoted cell. Real faults are reported on the full read.
    # A first cell that ends in a comma or semicolon shows that this delimiter is only padding.
    numeric = [
        cells for cells in rows if len(cells) > 1 and any(map(is_number, cells)) and not cells[0].endswith((",", ";"))
    ]
    if not numeric:
        return _Fit()
    width = Counter(map(len, numeric)).most_common(1)[0][0]
    regular = [cells for cells in numeric if len(cells) == width]
    above = rows[: rows.index(regular[0])]
    has_header = any(len(cells) == width and is_text(cells[-1]) for cells in above)
    share = sum(is_number(cell) or is_missing(cell) for cells in regular for cell in cells)
    return _Fit(len(numeric), has_header, share / (width * len(regular)))
