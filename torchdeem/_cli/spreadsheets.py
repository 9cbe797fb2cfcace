"""Write CSV in which a user's text stays text."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

Columns = dict[str, Iterable[object]]

_FORMULA = re.compile(r"[\t\r\n]|\s*(?!-\d+(\.\d+)?\Z)[=+\-@＝＋－＠]")


class UserText(str):
    """A cell that came from the user's files, and so may look like a formula."""


def write_csv(columns: Columns, file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(columns)
    for row in zip(*columns.values(), strict=True):
        writer.writerow([guarded(cell) if isinstance(cell, UserText) else cell for cell in row])


def save_csv(columns: Columns, path: Path) -> None:
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        write_csv(columns, file)


def guarded(text: str) -> str:
    """Put an apostrophe before a text that a spreadsheet would run as a formula."""
    text = re.sub(r"\r\n?", "\n", text)  # The writer quotes only its own line end.
    return "'" + text if _FORMULA.match(text) else text
