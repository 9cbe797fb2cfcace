"""Sheets of Excel and OpenDocument, through calamine.

A sheet is spelled as a table of text, so that titles, headers and ids are found by the same rules.
"""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from ..._extras import require
from ..keys import NoSuchKey
from ..records import ReadOptions, Samples
from ..wording import quoted, some
from .lists import is_list
from .numbers import is_number
from .rows import Text
from .table import read_text

SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_FEWEST_ROWS = 3  # Of a sheet that counts as a table.

Sheet = list[list[str]]


def read_workbook(path: Path, options: ReadOptions) -> Samples:
    """Read the sheet that `--key` names, or else the only one with a table of numbers."""
    sheets, key = _load(path, options.decimal, options.key), options.key
    if key in sheets:
        return read_text(_as_text(sheets[key]), replace(options, key=None))
    tables = [name for name, sheet in sheets.items() if _holds_numbers(sheet)] or [*sheets][:1]
    # Otherwise a key names a column of lists, as it does in any table.
    tables = [name for name in tables if key is None or any(key in row for row in sheets[name])]
    if not tables:
        raise NoSuchKey(f"it has no sheet {key!r}. Give --key one of: {_list([*sheets])}.")
    if len(tables) > 1:
        raise ValueError(f"it holds several sheets. Choose one with --key: {_list(tables)}.")
    samples = read_text(_as_text(sheets[tables[0]]), options)
    return replace(samples, notes=[*_choice(tables[0], sheets, "--key chooses"), *samples.notes])


def participants_sheet(path: Path, decimal: str | None) -> tuple[Text, list[str]]:
    """Return the sheet named `participants`, or else the first with a table, and notes."""
    sheets = _load(path, decimal)
    for name, sheet in sheets.items():
        if name.strip().casefold() == "participants":
            return _as_text(sheet), []
    tables = [name for name, sheet in sheets.items() if sum(map(_is_wide, sheet)) > 1]
    name = (tables or [*sheets])[0]
    notes = _choice(name, sheets, "to choose another, name it 'participants'")
    return _as_text(sheets[name]), [f"In {path.name}: {note}" for note in notes]


def _load(path: Path, decimal: str | None, wanted: str | None = None) -> dict[str, Sheet]:
    """Return the cells of each sheet that is filled, and is either visible or `wanted`."""
    calamine = require("python_calamine", "Reading a workbook")
    with path.open("rb") as file:  # So the content tells the format, whatever the suffix is.
        try:
            book = calamine.load_workbook(file)
        except calamine.CalamineError as error:
            raise ValueError(
                "it is no workbook that can be opened: it may have a password, be incomplete, or "
                f"be text under a workbook's suffix. Save it again as .xlsx or .csv. ({error})"
            ) from error
    sheets = {}
    for about in book.sheets_metadata:
        is_shown = about.visible == calamine.SheetVisibleEnum.Visible or about.name == wanted
        if is_shown and about.typ == calamine.SheetTypeEnum.WorkSheet:
            rows = book.get_sheet_by_name(about.name).to_python(skip_empty_area=False)
            sheets[about.name] = [[_spelled(cell, decimal or ".") for cell in row] for row in rows]
    if not (filled := {name: sheet for name, sheet in sheets.items() if any(map(any, sheet))}):
        raise ValueError("all of its visible sheets are empty.")
    return filled


def _spelled(cell: Any, decimal: str) -> str:
    """Spell a cell on one line, so that the lines of the text are the rows of the sheet."""
    if not isinstance(cell, float):
        return " ".join(str(cell).splitlines())
    # A fourth decimal keeps 1.234 from being taken for thousands.
    text = re.sub(r"(\.\d{3})(?!\d)", r"\g<1>0", repr(cell)).removesuffix(".0")
    return text.replace(".", decimal)


def _as_text(sheet: Sheet) -> Text:
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(sheet)
    content = text.getvalue().encode()
    return Text(lambda: io.BytesIO(content), "utf-8", separator="\t")


def _holds_numbers(sheet: Sheet) -> bool:
    """Tell a table from a sheet of remarks, which may hold a number or two."""
    rows = (row for row in sheet if any(is_number(cell) or is_list(cell) for cell in row))
    return len([*islice(rows, _FEWEST_ROWS)]) == _FEWEST_ROWS


def _is_wide(row: Sequence[str]) -> bool:
    return sum(map(bool, row)) > 1


def _choice(name: str, sheets: dict[str, Sheet], cure: str) -> list[str]:
    others = [other for other in sheets if other != name]
    return [f"Read the sheet {quoted(name)}, not {_list(others)}; {cure}."] if others else []


def _list(names: Sequence[str]) -> str:
    return some([quoted(name) for name in names], limit=12)
