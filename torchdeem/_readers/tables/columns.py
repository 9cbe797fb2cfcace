"""Decide which columns of a table are ids, which are features, and which are left out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..keys import NoSuchKey
from ..records import ReadOptions
from ..wording import quoted, some
from .header import names_counter, names_ids, numeric_columns
from .numbers import is_missing, is_text
from .rows import Row

_AMOUNT = re.compile(  # A number in a dress that is not read: 12%, $5, 1.5 kg, (3.2), 3.2-.
    r"[-+(']?(?:[$€£¥] ?-?\d[\d., ]*|\d[\d., ]*[%$€£¥]|\d+[.,]\d+(?: ?[^\W\d]{1,3}|[-)])?)\)?"
)
_FEW_ROWS = 8  # Below this, measurements can look like row numbers by chance.
_LABEL_NAME = re.compile(r"(?i)label|class|target|cluster")


@dataclass(frozen=True)
class Columns:
    """The role of each column, as far as the first rows show it. Columns count from 0."""

    names: list[str] | None
    width: int
    numeric: list[int]
    text: list[int]
    ids: int | None
    listed: int | None = None  # The column that holds a whole sample in each cell.

    @property
    def features(self) -> list[int]:
        """The columns whose values are read."""
        if self.listed is None and not self.numeric:
            raise ValueError("it has no column of numbers beside its ids and the dropped columns.")
        return self.numeric if self.listed is None else [self.listed]

    def label(self, column: int) -> str:
        """Name a column for a message."""
        name = self.names[column] if self.names else ""
        return f"column {column + 1}" + (f" ({quoted(name)})" if name else "")


def assign_columns(header: Row | None, rows: Sequence[Row], options: ReadOptions) -> Columns:
    """Assign roles from the header, the first samples and the user's flags."""
    extents = sorted(row.extent for row in rows)
    width = extents[len(extents) // 2]
    names = None
    if header is None:
        lengths = sorted(len(row.cells) for row in rows)
        width = min(extents[-1], lengths[len(lengths) // 2])
    else:
        names = header.cells[: header.extent]
        names = ["", *names] if len(header.cells) == width - 1 else names  # R omits the corner.
        names = names[1:] if names[0] == "#" and len(names) == width + 1 else names
        if len(names) < width:
            raise ValueError(
                f"the header on line {header.line} names {len(names)} columns, but the rows have "
                f"{width}. Name every column, use semicolons between numbers with decimal commas, "
                "or pass --no-header if that line is a title."
            )
        width = len(names)
        names[0] = re.sub(r"^# +(?=\S)", "", names[0])  # numpy.savetxt marks its header so.

    cells = {column: [row.cell(column) for row in rows] for column in range(width)}
    numbers = set(numeric_columns(rows))
    lists = [c for c in cells if 2 * sum(c in row.lists for row in rows) > sum(map(bool, cells[c]))]
    text = [c for c in cells if c not in numbers and any(map(is_text, cells[c]))]
    columns = assign_roles(names, cells, text, lists, options)
    for column in columns.text if columns.listed is None else ():
        if column in text and _holds_amounts(cells[column]):
            row = next(row for row in rows if is_text(row.cell(column)))
            raise ValueError(
                f"line {row.line}, {columns.label(column)}: {quoted(row.cell(column))} is not a "
                f"plain number. Remove its unit or format, or pass --drop {column + 1}."
            )
    return columns


def assign_roles(
    names: list[str] | None,
    cells: dict[int, list[str]],
    text: list[int],
    lists: list[int],
    options: ReadOptions,
) -> Columns:
    """Assign roles from each column's first `cells`. What is not `text` or `lists` is numbers."""
    width = len(cells)
    dropped = {_find(name, names, width, "--drop") for name in options.drop or ()}
    kept = [
        c
        for c in cells
        if c not in dropped and (any(cells[c]) or (names and names[c]) or c or c in lists)
    ]
    if options.id_column is None:
        filled = {c: cells[c] for c in kept if c not in lists and any(cells[c])}
        ids = _declared_ids(names, filled, text)
    elif options.id_column == "none":
        ids = None
    else:
        ids = _find(options.id_column, names, width, "--id-column")
    kept = [column for column in kept if column != ids]
    numeric = [column for column in kept if column not in text and column not in lists]
    columns = Columns(names, width, numeric, [], ids)
    listed = _list_column(columns, [column for column in kept if column in lists], options)
    if listed is not None and names and ids is None and options.id_column is None:
        ids = next((column for column in numeric if names_counter(names[column])), None)
    others = [column for column in kept if column not in numeric and column != listed]
    return Columns(names, width, [c for c in numeric if c != ids], others, ids, listed)


def _list_column(columns: Columns, lists: list[int], options: ReadOptions) -> int | None:
    """Return the column of lists that holds the samples, if they are not the table's numbers."""
    names = columns.names
    if options.key is not None:
        column = _find(options.key, names, columns.width, "--key")
        if column not in lists:
            raise NoSuchKey(
                f"{columns.label(column)} holds no lists of numbers. Leave out --key, and choose "
                "among columns of numbers with --drop."
            )
        return column
    if positions_by_name(columns, options.model_columns):
        return None
    lists = [c for c in lists if names and (names[c],) == options.model_columns] or lists
    if len(lists) > 1:
        raise ValueError(
            f"{some([columns.label(column) for column in lists])} all hold lists. Choose the "
            "samples with --key, or leave the others out with --drop."
        )
    return lists[0] if lists else None


def find_counters(columns: Columns, x: np.ndarray, size: int | None) -> list[int]:
    """Return the positions in `x` of the columns that number the rows.

    `size` is the number of features, where `--shape` or a model fixes it.
    """
    n, width = x.shape
    with np.errstate(invalid="ignore"):
        whole = [position for position in range(width) if (x[:, position] % 1 == 0).all()]
    counters = []
    for position in whole:
        name = columns.names[columns.numeric[position]] if columns.names else None
        if _counts_rows(x[:, position], name, leads=position == 0, needed=size == width):
            counters.append(position)
    if counters or columns.ids is not None or width in (1, size) or 0 not in whole:
        return counters
    if len(np.unique(x[:, 0])) < n:
        return []
    if size == width - 1:
        return [0]
    stands_out = whole == [0] and (columns.names is None or width > 3)
    if n >= _FEW_ROWS and (stands_out or (np.diff(x[:, 0]) > 0).all()):
        raise ValueError(
            f"{columns.label(columns.numeric[0])} holds a different whole number in every row, so "
            f"it may be ids or a feature. Pass --id-column {columns.numeric[0] + 1} or "
            "--id-column none."
        )
    return []


def _counts_rows(values: np.ndarray, name: str | None, *, leads: bool, needed: bool) -> bool:
    """Tell whether whole numbers count rows: in order, shuffled, or anew in each joined file."""
    n = len(values)
    steps, gaps = np.diff(values), np.diff(np.sort(values))
    if name is not None and names_counter(name) and ((gaps > 0).all() or (leads and not name)):
        return True
    if n < _FEW_ROWS:
        return leads and not needed and n >= 3 and bool((steps == 1).all())
    restarts = values[1:][steps != 1]
    joined = leads and len(restarts) < n / _FEW_ROWS and (restarts == values[0]).all()
    return bool(joined or (gaps == 1).all())


def positions_by_name(columns: Columns, wanted: Sequence[str] | None) -> list[int]:
    """Return where each of `wanted` is among the numeric columns; nothing unless all are there."""
    if not columns.names or not wanted:
        return []
    positions = {columns.names[column]: i for i, column in enumerate(columns.numeric)}
    if len(positions) < len(columns.numeric) or not positions.keys() >= {*wanted}:
        return []
    return [positions[name] for name in wanted]


def column_notes(columns: Columns, features: list[int], counters: list[int]) -> list[str]:
    """Report the columns that were left out, and features that look like known labels."""
    groups = {"text": columns.text, "row numbers": counters}
    if columns.listed is not None:
        reason = f"the samples are the lists in {columns.label(columns.listed)}"
        groups = {reason: sorted(columns.text + columns.numeric)}
    notes = [
        f"Left out {some([columns.label(column) for column in group])}: {reason}."
        for reason, group in groups.items()
        if group
    ]
    return notes + [
        f"Used {columns.label(column)} as a feature; --drop {column + 1} leaves it out."
        for column in features
        if columns.names and _LABEL_NAME.fullmatch(columns.names[column])
    ]


def _declared_ids(
    names: list[str] | None, cells: dict[int, list[str]], text: list[int]
) -> int | None:
    """Return the column that its name or its text marks as ids."""

    def merit(column: int) -> tuple[bool, bool, bool]:
        values = cells[column]
        name = names[column] if names else ""
        digits = all(value.isdigit() for value in values)
        worded = column in text and not _holds_amounts(values)
        padded = digits and any(value.startswith("0") and len(value) > 1 for value in values)
        named = name.lower() == "id" or (names_ids(name) and (digits or column in text))
        index = bool(names) and not name and any(map(is_text, values))  # As pandas and R save it.
        leads = column == min(cells) and (worded or padded or index)
        if not (named or leads or (worded and len(set(values)) == len(values) > 2)):
            return False, False, False
        return True, len(set(values)) == len(values), named

    return max((column for column in cells if merit(column)[0]), key=merit, default=None)


def _holds_amounts(cells: list[str]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(bool(_AMOUNT.fullmatch(cell)) for cell in filled) > len(filled)


def _find(name: str, names: list[str] | None, width: int, flag: str) -> int:
    """Return the column at this position, counted from 1, or with this name."""
    if names and name in names and not name.isdecimal():
        return names.index(name)
    if name.isdecimal() and 1 <= int(name) <= width:
        return int(name) - 1
    known = f" or one of {some([quoted(name) for name in names])}" if names else ""
    error = NoSuchKey if flag == "--key" else ValueError
    raise error(f"there is no column {name!r}. Give {flag} a number in 1..{width}{known}.")
