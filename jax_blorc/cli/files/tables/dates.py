"""Cells that hold dates or clock times, in seconds."""

import contextlib
import datetime
import re

import numpy as np
from dateutil import parser

HOUR, LONGEST_CELL = 3600, 80
MOST_SAMPLED = 2000  # Cells, from which the order of the fields is told.
# Hours ahead of UTC. Only differences matter, so a zone needs an entry only if its clocks change.
_ZONES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9}
_ZONES |= {"AKDT": -8, "BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3}
_ZONES |= {"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
# Unlike a time of day, a duration may have any number of hours.
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([ap]m)?", re.ASCII | re.IGNORECASE)
_JANUARY = datetime.datetime(2000, 1, 1)


class _FixedCentury(parser.parserinfo):
    """As in POSIX. dateutil's own rule changes with today's date."""

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if century_specified or year >= 100 else year + (1900 if year >= 69 else 2000)


_PARSER = parser.parser(_FixedCentury())


def is_date(cell: str) -> bool:
    """Whether it states a year and a month."""
    one, other = (_moment(cell, "month", default) for default in (_JANUARY, datetime.datetime(2004, 3, 1)))
    return one is not None and one == other


def dates(cells: list[str]) -> np.ndarray:
    """NaN where a cell is none. Where the numbers could change places, the order that runs most smoothly counts."""

    def read(cells: list[str], first: str) -> np.ndarray:
        return np.array([np.nan if (own := _moment(cell, first)) is None else own.timestamp() for cell in cells])

    def roughness(first: str) -> tuple[int, float]:
        seconds = read(cells[:: len(cells) // MOST_SAMPLED + 1], first)
        return np.isnan(seconds).sum(), np.nansum(np.abs(np.diff(seconds)))

    return read(cells, min(("year", "day", "month"), key=roughness))


def clock(cell: str) -> float:
    """NaN if it is none."""
    if (match := _CLOCK.fullmatch(cell)) is None:
        return np.nan
    hours = int(match[1]) if match[4] is None else int(match[1]) % 12 + 12 * (match[4].lower() == "pm")
    return HOUR * hours + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))


def _moment(cell: str, first: str, default: datetime.datetime = _JANUARY) -> datetime.datetime | None:
    """`first` is the field that leads a date of three short numbers."""
    with contextlib.suppress(ValueError):  # Far faster, for the usual form.
        moment = datetime.datetime.fromisoformat(cell)
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC)
    if len(cell) > LONGEST_CELL or not re.search(r"\d\d", cell):
        return None
    # dateutil would read GMT+2 as POSIX does, two hours behind.
    cell = re.sub(r"(GMT|UTC)(?=[-+]\d)", "", cell)
    cell, days = re.subn(r"(?<=[ T])24(?=:00)", "00", cell)
    first = first if re.search(r"(?<![\d:])\d\d?[-/. ]+\d\d?[-/. ]+\d", cell) and not cell[:4].isdigit() else "month"
    try:
        moment = _PARSER.parse(cell, default, dayfirst=first == "day", yearfirst=first == "year", tzinfos=_offset)
        return moment.astimezone(datetime.UTC) + datetime.timedelta(days)
    except (ValueError, OverflowError):
        return None


def _offset(zone: str | None, seconds: int | None) -> int:
    return HOUR * _ZONES.get(zone or "", 0) if seconds is None else seconds
