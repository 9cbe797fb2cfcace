"""Find a table's header, and the row where its samples start."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from ..wording import counted, quoted
from .numbers import is_missing, is_number, is_text, to_number
from .rows import Row

_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uuid)|id[\W_].*|identifier|"
    r"(file|sample|subject|patient|participant|case|record|item|image|obs|observation)"
    r"[\W_]*(id|name|no\.?|nr\.?|number)?|name)|.*[a-z]I[Dd]"
)
_COUNTER_NAME = re.compile(
    r"(?i:|#|unnamed: \d+|__index_level_0__|index|idx|row[\W_]*(names?|number)?|nr\.?|no\.)"
)


def names_ids(name: str) -> bool:
    """Tell whether a column name, such as `sample_id`, announces ids."""
    return bool(_ID_NAME.fullmatch(name))


def names_counter(name: str) -> bool:
    """Tell whether a column name is one that programs give to their row numbers."""
    return bool(_COUNTER_NAME.fullmatch(name))


@dataclass(frozen=True)
class Heading:
    """What stands above the samples."""

    header: Row | None
    start: int  # The index of the first sample among the rows.
    notes: list[str]


def numeric_columns(rows: Sequence[Row]) -> list[int]:
    """Return the columns with more numbers than text in `rows`."""
    balance: Counter[int] = Counter()
    for row in rows:
        for column, cell in enumerate(row.cells):
            balance[column] += 1 if is_number(cell) else -(not is_missing(cell))
    return sorted(column for column, surplus in balance.items() if surplus > 0)


def find_heading(rows: Sequence[Row], has_header: bool | None) -> Heading:
    """Split the first filled rows of a table into title, header and samples."""
    counts = [sum(map(is_number, row.cells)) for row in rows]
    if not any(counts):
        raise ValueError(
            "it holds no rows of numbers. Each row must be one sample, with its values separated "
            "by commas, semicolons or tabs."
        )
    usual = Counter(count for count in counts[::-1] if count).most_common(1)[0][0]
    start = next(index for index, count in enumerate(counts) if 2 * count > usual)
    columns = numeric_columns([row for row, n in zip(rows, counts, strict=True) if n >= usual])

    at = None if has_header is False else _worded_header(rows[:start], columns)
    if at is not None:
        header: Row | None = rows[at]
        skipped = [*rows[:at]]
        start = at + 1
        while start < len(rows) and not counts[start] and _is_subheading(rows[start], columns):
            skipped.append(rows[start])
            start += 1
        return Heading(header, start, _skipped(skipped))

    start = next(i for i, row in enumerate(rows) if counts[i] or _is_blank_sample(row, columns))
    notes = _skipped(rows[:start])
    if has_header is None and _is_numbered_header(rows[start], rows[start + 1 :], columns):
        has_header = True
        notes.append(f"Line {rows[start].line} was read as the header; else pass --no-header.")
    return Heading(rows[start], start + 1, notes) if has_header else Heading(None, start, notes)


def _worded_header(rows: Sequence[Row], columns: list[int]) -> int | None:
    """Return the index of the row that best names `columns` in words."""

    def merit(index: int) -> tuple[int, int]:
        cells = rows[index].cells
        return len(set(cells) - {""}), any(map(names_ids, cells))

    def names_columns(row: Row) -> bool:
        words = sum(is_text(row.cell(column)) for column in columns)
        shifted = sum(is_text(row.cell(column - 1)) for column in columns if column)  # As R does.
        lone = sum(map(bool, row.cells)) == 1
        is_title = lone and len(columns) > (1 if row.cells[0] else 2)
        if is_title or any(value % 1 for value in _values(row, columns)):
            return False
        return 2 * words >= len(columns) or shifted == len(columns) > 1

    headers = [index for index, row in enumerate(rows) if names_columns(row)]
    return max(headers, key=merit, default=None)


def _is_subheading(row: Row, columns: list[int]) -> bool:
    """Tell whether a row without numbers, just below the header, holds units or a rule."""
    labels = [cell for column, cell in enumerate(row.cells) if column not in columns]
    unlabelled = all(re.fullmatch(r"(?i)\W*(units?)?\W*", cell) for cell in labels)
    cells = [row.cell(column) for column in columns]
    return unlabelled and (any(map(is_text, cells)) or set(cells) - {""} == {"-"})


def _is_blank_sample(row: Row, columns: list[int]) -> bool:
    return all(row.cell(column) and is_missing(row.cell(column)) for column in columns)


def _skipped(rows: Sequence[Row]) -> list[str]:
    if not rows:
        return []
    text = quoted(" ".join(filter(None, rows[0].cells)))
    return [f"Skipped {counted(len(rows), 'line')} of text, from line {rows[0].line}: {text}."]


def _is_numbered_header(first: Row, rest: Sequence[Row], columns: list[int]) -> bool:
    """Tell whether a row of numbers names the columns, as positions or wavelengths do."""
    if not rest:
        return False
    if any(first.cell(c).isdecimal() and c not in first.lists for c in rest[0].lists):
        return True  # pandas names a column of lists by its position.
    corner, below = first.cell(0), [row.cell(0) for row in rest]
    has_ids = all(cell.isdigit() or is_text(cell) for cell in below) and len(set(below)) > 1
    if is_text(corner) and (names_ids(corner) or names_counter(corner)):
        return True
    if not corner and has_ids and len(set(below)) == len(below):
        return True

    values = _values(first, columns)
    others = [_values(row, columns) for row in rest]
    fractional = any(value % 1 > 0 for row in others for value in row)
    positions = any(values == [*range(low, low + len(values))] for low in (0, 1))
    if positions and len(values) >= (2 if fractional else 5) and values not in others:
        return True
    words = [first.cell(column) for column in columns if is_text(first.cell(column))]
    scale = _is_scale(values, fractional) and not any(_is_scale(row, fractional) for row in others)
    if words and scale:
        return True
    if words or scale:
        reason = f"has both numbers and text ({quoted(words[0])})" if words else "counts upward"
        raise ValueError(
            f"line {first.line} {reason}, so it may be the header or a sample. "
            f"Pass --header{', or correct that cell' if words else ' or --no-header'}."
        )
    return False


def _values(row: Row, columns: list[int]) -> list[float]:
    values = (to_number(row.cell(column).replace(",", "."), ".") for column in columns)
    return [value for value in values if value is not None and math.isfinite(value)]


def _is_scale(values: list[float], fractional: bool) -> bool:
    """Tell whether values rise or fall too regularly to be measurements."""
    steps = [after - before for before, after in pairwise(values)]
    if not steps or not (min(steps) > 0 or max(steps) < 0):
        return False
    whole = all(value % 1 == 0 for value in values)
    even = math.isclose(min(steps), max(steps))
    return len(values) >= (9 if not even else 3 if whole and fractional else 5)
