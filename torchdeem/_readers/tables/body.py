"""Convert the rows below the header, one at a time."""

import re
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..wording import counted, quoted, some
from .columns import Columns
from .lists import to_array
from .numbers import is_number, to_number
from .rows import Row

_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")


@dataclass(frozen=True, eq=False)
class Body:
    x: np.ndarray  # (n, numeric columns) or (n, *a list's shape), with NaN for a missing value
    lines: Sequence[int]
    labels: list[str]  # The cells of the id column, or else of the first numeric column.
    notes: list[str]
    unit: str = "line"  # What `lines` counts.


def read_body(rows: Iterable[Row], header: Row | None, columns: Columns, decimal: str) -> Body:
    """Convert every sample. A row is skipped only if it cannot be one, and then with a note."""
    values = array("d")
    lines: list[int] = []
    labels: list[str] = []
    skipped: dict[str, list[int]] = {}
    gap: list[int] = []  # The empty rows since the last sample.
    footer: list[Row] = []  # The text after such a gap.
    label_column = columns.features[0] if columns.ids is None else columns.ids
    shape = (len(columns.numeric),) if columns.listed is None else ()
    for row in rows:
        if not any(row.cells):
            gap.append(row.line)
        elif (
            header is not None and row.cells == header.cells and not all(map(is_number, row.cells))
        ):
            skipped.setdefault("a repeated header", []).append(row.line)
        elif row.cells[0].startswith(("#", "```")) and _is_remark(row, columns):
            skipped.setdefault("a comment", []).append(row.line)
        elif columns.listed is not None and not row.lists and _SUMMARY.fullmatch(row.cells[0]):
            skipped.setdefault(f"a summary row, {quoted(row.cells[0])}", []).append(row.line)
        elif gap and _is_remark(row, columns):
            footer.append(row)
        else:
            for sample in (*footer, row):  # Text that samples follow was no footer.
                _check_width(sample, columns)
                if columns.listed is None:
                    values.extend(_convert(sample, columns, decimal))
                else:
                    place = f"line {sample.line}, {columns.label(columns.listed)}"
                    listed = to_array(sample.text(columns.listed), place, shape)
                    values.frombytes(listed.tobytes())
                    shape = listed.shape
                lines.append(sample.line)
                labels.append(sample.cell(label_column))
            if gap:
                skipped.setdefault("empty", []).extend(gap)
            gap, footer = [], []
    x = np.frombuffer(values).reshape(len(lines), *shape)
    if footer:
        skipped["text below the table"] = [row.line for row in footer]
    if len(lines) > 1 and _SUMMARY.fullmatch(labels[-1]):
        skipped[f"a summary row, {quoted(labels[-1])}"] = [lines[-1]]
        x, lines, labels = x[:-1], lines[:-1], labels[:-1]
    notes = [
        f"Skipped line{'s' * (len(numbers) > 1)} {some(numbers)}: {reason}."
        for reason, numbers in skipped.items()
    ]
    return Body(x, lines, labels, notes)


def _is_remark(row: Row, columns: Columns) -> bool:
    """Tell whether a row is free text: it has no number, and no marks for missing ones."""
    cells = [row.cell(column) for column in columns.features]
    return not any(cell and to_number(cell.replace(",", "."), ".") is not None for cell in cells)


def _check_width(row: Row, columns: Columns) -> None:
    if len(row.cells) < columns.width or row.extent > columns.width:
        found = row.extent if row.extent > columns.width else len(row.cells)
        raise ValueError(
            f"line {row.line} has {counted(found, 'column')}, but the table has {columns.width}. "
            "Repair or remove that line."
        )


def _convert(row: Row, columns: Columns, decimal: str) -> list[float]:
    cell = row.text if row.lists else row.cells.__getitem__
    cells = list(map(cell, columns.numeric))
    try:
        if decimal == ".":
            return list(map(float, cells))
        if not any("." in cell for cell in cells):
            return [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        pass  # Some cell is missing, grouped in thousands or wrong: look at each.
    return [_convert_cell(row, column, columns, decimal) for column in columns.numeric]


def _convert_cell(row: Row, column: int, columns: Columns, decimal: str) -> float:
    cell = row.text(column)
    if (value := to_number(cell, decimal)) is not None:
        return value
    if is_number(cell):
        mark = "point" if decimal == "." else "comma"
        problem = f"lacks the decimal {mark} of the other numbers. Use one mark, or pass --decimal"
    elif column == 0 and columns.ids is None:
        problem = "is not a number. Correct it, or pass --id-column 1 if these are ids"
    else:
        problem = f"is not a number. Correct it, or leave the column out with --drop {column + 1}"
    raise ValueError(f"line {row.line}, {columns.label(column)}: {quoted(cell)} {problem}.")
