"""Numbers as people write them: with a decimal point or comma, grouped digits, or missing."""

import math
import re
from collections.abc import Callable, Iterable

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "-nan", "null", "none", "-", "--", "–", "—", "?", "."}
_GROUP_MARKS = " \xa0\u202f\u2009'’"


def _grammar(decimal: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_GROUP_MARKS}]\d{{3}})+"
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+−–]?(?:{digits})(?:[eE][-+−]?\d+|[dD][-+]\d+)?", re.ASCII)


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_SIGNS = {"−": "-", "–": "-", "d": "e", "D": "e", "E": "e"}
_TO_PLAIN = {
    decimal: str.maketrans({**dict.fromkeys(_GROUP_MARKS + other), **_SIGNS, decimal: "."})
    for decimal, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str, decimal: str | None = None) -> bool:
    """Whether `cell` is a number with this decimal mark, or with either."""
    if decimal:
        return _GRAMMAR[decimal].fullmatch(cell) is not None
    return is_number(cell, ".") or is_number(cell, ",")


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def parse(cell: str, decimal: str) -> float:
    """The value of `cell`, NaN if it is missing. Raises `ValueError` for anything but a finite number."""
    if is_number(cell, decimal):
        value = float(cell.translate(_TO_PLAIN[decimal]))
        if math.isfinite(value):
            return value
    elif is_missing(cell):
        return math.nan
    raise ValueError(cell)


def proven_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way: 1,5 but not 1,500."""
    for cell in cells:
        if "." in cell or "," in cell:
            point, comma = is_number(cell, "."), is_number(cell, ",")
            if point != comma:
                return "." if point else ","
    return None


def doubtful_cell(cells: list[str], delimiter: str) -> str | None:
    """In a column that proves no decimal mark, a cell whose mark may as well group thousands."""
    numbers = [cell for cell in cells if is_number(cell)]
    # 1.234 is a plain decimal, unless semicolons or neighbours such as 987 suggest otherwise.
    suspect = delimiter == ";" or any(re.fullmatch(r"-?\d{3}", cell) for cell in numbers)
    return next((cell for cell in numbers if "," in cell or (suspect and "." in cell)), None)


def formatter(cells: list[str], decimal: str) -> Callable[[float], str]:
    """Write numbers in the notation of `cells`, with two more digits: averaging gains precision."""
    plain = [cell.translate(_TO_PLAIN[decimal]) for cell in cells if not is_missing(cell)]
    if any("e" in cell for cell in plain):
        digits = max(len(cell.partition("e")[0].replace(".", "").lstrip("+-0")) for cell in plain)
        places = min(digits + 1, 16)
        notation = "E" if any("E" in cell for cell in cells) else "e"
    else:
        places = max(len(cell.partition(".")[2]) for cell in plain) + 2
        notation = "f"
        # Exactly three places would look like grouped thousands to the next reader.
        places += places == 3

    def write(value: float) -> str:
        text = f"{value:z.{places}{notation}}"
        shortest = repr(value)
        # Digits past those that identify the float are noise.
        if len(text) > 17 and len(shortest) < len(text) and notation == "f" and "e" not in shortest:
            text = shortest
        return text.replace(".", decimal)

    return write
