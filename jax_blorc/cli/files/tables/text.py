"""From bytes to rows of cells, keeping enough to write every other character back as it was."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from jax_blorc.cli.files.document import FileError

SPACE = " "  # As a delimiter: any run of white space.
NONE = ""  # As a delimiter: one column.

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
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
        return self.mark + "".join(lines).encode(self.encoding)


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
    mark, marked = next(((mark, name) for mark, name in _MARKS if data.startswith(mark)), (b"", None))
    body = data[len(mark) :]
    known = marked or encoding or _unmarked_utf16(body)
    # Digits and delimiters are the same in all code pages and other bytes are only copied, so a wrong
    # guess at one can change how a name is shown, but neither a number nor the output.
    for candidate in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        try:
            name = codecs.lookup(candidate).name
            # These three would add a mark that the file does not have.
            name = {
                "utf-8-sig": "utf-8",
                "utf-16": _unmarked_utf16(body) or "utf-16-le",
                "utf-32": "utf-32-le",
            }.get(name, name)
            text = body.decode(name)
        except LookupError as error:
            raise FileError(f"{path}: unknown encoding {candidate!r}; try --encoding cp1252") from error
        except UnicodeError:
            continue
        if "\0" in text:
            raise FileError(f"{path}: holds binary data, not text; export it as CSV, or pass --encoding")
        return Text(split_lines(text), name, mark, is_guess=not known and name != "utf-8")
    remedy = "it may be truncated, so export it again" if marked else "pass the right --encoding"
    raise FileError(f"{path}: not valid {known} text; {remedy}")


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


def _unmarked_utf16(data: bytes) -> str | None:
    # Tables are mostly ASCII, which in UTF-16 has a zero in every other byte.
    even, odd = data[0:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None
