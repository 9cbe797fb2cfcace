"""Split a table's text into rows of trimmed cells."""

import csv
import re
from collections.abc import Generator, Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from .numbers import is_number

_SEPARATORS = "\t;|,"  # On a tie the earlier wins: a comma may be a decimal mark.
_DECLARATION = re.compile(r'\ufeff*"?sep=(.)"?\s*', re.IGNORECASE)  # Excel's first line.
_PADDING = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x1a"
_QUOTE = "line {} opens a quotation mark that is not closed on that line. Close or remove it."


@dataclass(frozen=True)
class Row:
    line: int  # Counted from 1, as in an editor.
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def extent(self) -> int:
        """The number of cells up to the last that is filled."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)


def find_separator(path: Path, encoding: str) -> str:
    """Return the separator under which most of the first lines' digits become numbers."""
    with path.open(encoding=encoding, errors="replace") as file:
        lines = list(islice((line for line in file if line.strip()), 100))
    if lines and (declared := _DECLARATION.fullmatch(lines[0])):
        return declared[1]

    def digits(separator: str) -> int:
        rows = (line[:2000].split(separator) for line in lines if separator in line)
        cells = (cell.strip(_PADDING + '"') for row in rows for cell in row)
        return sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))

    scores = {separator: digits(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    common = sum(best in line for line in lines) * 2 >= len(lines)
    return " " if digits(" ") > (2 * scores[best] if common else 0) + len(lines) else best


def read_rows(path: Path, encoding: str, separator: str) -> Generator[Row, None, None]:
    """Yield every row, empty ones too."""
    with path.open(encoding=encoding, errors="replace", newline="") as file:
        text: Iterable[str] = (line.lstrip("\ufeff") for line in file)
        if separator == " ":
            text = (line.strip() + "\n" for line in text)
        reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                if reader.line_num > line and _swallows_rows(cells, separator):
                    raise ValueError(_QUOTE.format(line))
                if line > 1 or not _DECLARATION.fullmatch(separator.join(cells)):
                    yield Row(line, [cell.strip(_PADDING) for cell in cells])
                line = reader.line_num + 1
        except csv.Error as error:
            raise ValueError(_QUOTE.format(line)) from error


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Tell a stray quotation mark, which makes one cell of several rows, from a wrapped cell."""
    pieces = (
        piece for cell in cells if "\n" in cell or "\r" in cell for piece in cell.splitlines()
    )
    return any(is_number(part.strip()) for piece in pieces for part in piece.split(separator)[1:])
