"""Numbers as tables spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable

from ..wording import quoted

_MISSING = frozenset(("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-", "."))
_RESPELL = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+"
    digits = rf"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return re.compile(rf"[+-]?(?:(?:{digits})(?:e[+-]?[0-9]+)?|inf|infinity)", re.IGNORECASE)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def _plain(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_RESPELL)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    cell = _plain(cell)
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_text(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell))


def to_number(cell: str, decimal: str) -> float | None:
    """Return a cell's value: NaN if it is missing, and `None` if it is no number."""
    cell = _plain(cell)
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal]))
    return math.nan if is_missing(cell) else None


def find_decimal(cells: Iterable[tuple[int, str]], separator: str) -> str:
    """Return the decimal mark of `(line, cell)` pairs, or raise if `1,234` can be read two ways."""
    doubtful: dict[str, tuple[int, str]] = {}
    has_integers = False
    for line, cell in cells:
        cell = _plain(cell)
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
        if marks and (mark := next((mark for mark in marks if mark in cell), None)):
            doubtful.setdefault(mark, (line, cell))
        elif marks:
            has_integers = True
    # Semicolons go with decimal commas, and other separators with decimal points.
    usual = "," if separator == ";" else "."
    for mark, (line, cell) in doubtful.items():
        if mark != usual and (mark == "," or has_integers or len(doubtful) > 1):
            raise ValueError(
                f"{quoted(cell)} on line {line} may have a decimal mark or a thousands separator. "
                "Pass --decimal point or --decimal comma."
            )
    return next(iter(doubtful), ".")
