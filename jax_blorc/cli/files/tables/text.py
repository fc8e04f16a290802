"""From bytes to rows of cells, keeping enough to write every other character back as it was."""

import csv
import io
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bs4 import UnicodeDammit

from jax_blorc.cli.files.document import FileError

SPACE = " "  # As a delimiter: any run of white space.
NONE = ""  # As a delimiter: one column.

_CODE_PAGES = ("cp1252", "latin-1")
WORD = re.compile(r'"[^"]*"[^ \t\r\n]*|[^ \t\r\n]+')  # A closing quote ends no word: "a",1 is one.
_PADDED = re.compile(r'([\s"]*)(.*?)([\s"]*)', re.DOTALL)
_INVISIBLE = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x1a"


@dataclass(frozen=True)
class Text:
    """A decoded file. Lines keep their endings."""

    lines: list[str]
    encoding: str
    mark: bytes
    is_guess: bool

    def encode(self, lines: list[str]) -> bytes:
        return self.mark + _encoded("".join(lines), self.encoding)


@dataclass(frozen=True, slots=True)
class Row:
    """One record, `lines[start:stop]`, with its cells unquoted and trimmed."""

    start: int
    stop: int
    cells: list[str]

    @property
    def line(self) -> int:
        return self.start + 1

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def decode(path: Path, data: bytes, encoding: str | None) -> Text:
    """Decode by the byte-order mark, else as `encoding`, else as what the bytes allow."""
    # Digits and delimiters are the same in all code pages and other bytes are only copied, so a wrong
    # guess at one can change how a name is shown, but neither a number nor the output.
    candidates = [encoding] if encoding else [json.detect_encoding(data), *_CODE_PAGES]
    decoded = UnicodeDammit(data, user_encodings=candidates)
    text, name = decoded.unicode_markup or "", decoded.original_encoding or ""
    if "\0" in text or name not in (decoded.detector.sniffed_encoding, *map(decoded.find_codec, candidates)):
        raise FileError(
            f"{path}: is not {encoding or 'plain'} text, or is truncated; export it as CSV, or check --encoding"
        )
    mark = data[: len(data) - len(_encoded(text, name))]
    return Text(split_lines(text), name, mark, is_guess=not encoding and name in _CODE_PAGES)


def _encoded(text: str, encoding: str) -> bytes:
    """Without the mark that some codecs add."""
    return text.encode(encoding).removeprefix("".encode(encoding))


def split_lines(text: str) -> list[str]:
    """Split at LF, CRLF and CR only. `str.splitlines` also splits at characters that cells may hold."""
    return io.StringIO(text, newline="").readlines()


def is_blank(line: str) -> bool:
    return not line.strip(_INVISIBLE)


def is_comment(line: str) -> bool:
    # Spreadsheets write errors such as #N/A and #DIV/0! in cells.
    return line.lstrip().startswith(("#", "%", "//")) and not re.match(r"\s*#(N/A|[A-Z/0]+[!?])", line)


def split_rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Yield every record. Raises `csv.Error`, with the line, for a quote that is never closed."""
    for start, stop, cells in _records(lines, delimiter):
        yield Row(start, stop, [cell.strip(_INVISIBLE) for cell in cells])


def replace_cells(record: str, delimiter: str, new: dict[int, str]) -> str:
    """Change some numbers in the text of one record, keeping their quotes and padding."""
    if delimiter == SPACE:
        numbers = iter(range(len(record)))
        return WORD.sub(lambda word: _refill(word[0], new.get(next(numbers)), delimiter), record)
    if delimiter == NONE:
        return _refill(record, new[0], delimiter)
    # csv reports no positions, but a cell that holds n delimiters spans n + 1 pieces of a plain split.
    pieces = iter(record.split(delimiter))
    cells = next(csv.reader(split_lines(record), delimiter=delimiter, skipinitialspace=True))
    raw = [delimiter.join([next(pieces) for _ in range(cell.count(delimiter) + 1)]) for cell in cells]
    return delimiter.join(_refill(cell, new.get(column), delimiter) for column, cell in enumerate(raw))


def _refill(raw: str, number: str | None, delimiter: str) -> str:
    match = _PADDED.fullmatch(raw) if number is not None else None
    if number is None or match is None:
        return raw
    if delimiter and delimiter in number and '"' not in match[1]:
        number = f'"{number}"'
    return match[1] + number + match[3]


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, int, list[str]]]:
    if delimiter in (SPACE, NONE):
        for i, line in enumerate(lines):
            words = WORD.findall(line) if delimiter == SPACE else [line.strip()]
            yield i, i + 1, [word.strip('"') for word in words]
        return
    start = 0
    # A stray quote in a comment must not open a cell. Lazy, so that `start` is the current record's.
    source = (
        line.replace('"', "") if line.count('"') % 2 and line[0] == "#" and i == start else line
        for i, line in enumerate(lines)
    )
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            stop = reader.line_num
            # At the end of the file csv closes an open quote silently, with all later rows inside it.
            if stop == len(lines) and stop > start + 1 and "".join(lines[start:]).count('"') % 2:
                raise csv.Error
            yield start, stop, cells
            start = stop
    except csv.Error as error:
        raise csv.Error(f"line {start + 1} opens a quote that is never closed, or has a huge cell") from error
