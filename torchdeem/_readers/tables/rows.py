"""Split a table's text into rows of trimmed cells."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from io import TextIOWrapper
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from .compression import open_bytes
from .encoding import FALLBACK, find_encoding
from .lists import STAND_IN, TOKEN, lift_lists
from .numbers import is_number

PREVIEW_ROWS = 100
_SEPARATORS = "\t;|,"  # On a tie the earlier wins: a comma may be a decimal mark.
_DECLARATION = re.compile(r'\ufeff*"?sep=(.)"?\s*', re.IGNORECASE)  # Excel's first line.
_PADDING = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x1a"
_QUOTE = "line {} opens a quotation mark that is not closed on that line. Close or remove it."


@dataclass(frozen=True)
class Row:
    line: int  # Counted from 1, as in an editor.
    cells: list[str]
    lists: dict[int, str] = field(default_factory=dict)  # The text of the cells that hold a list.

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def text(self, column: int) -> str:
        """The cell as it was typed, even if it holds a list."""
        return self.lists.get(column) or self.cell(column)

    @property
    def extent(self) -> int:
        """The number of cells up to the last that is filled."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)


@dataclass(frozen=True)
class Text:
    """A table's text, which can be read any number of times."""

    open_bytes: Callable[[], BinaryIO]
    encoding: str | None  # `None` is an unknown code page, which is read as `FALLBACK`.
    may_hold_lists: bool = False
    separator: str | None = None  # Where it is known, and need not be found.

    @classmethod
    def of_file(cls, path: Path, encoding: str | None) -> "Text":
        """Return the text of a file, which may be compressed, in the given or its own encoding."""
        opener = partial(open_bytes, path)
        return cls(opener, find_encoding(opener, encoding))

    def lines(self, lists: list[str]) -> Generator[str, None, None]:
        encoding = self.encoding or FALLBACK
        with TextIOWrapper(self.open_bytes(), encoding, errors="replace", newline="") as file:
            lines = (line.lstrip("\ufeff") for line in file)
            yield from lift_lists(lines, lists) if self.may_hold_lists else lines


def find_separator(text: Text, numeric: bool = True) -> str:
    """Return the separator under which most of the first lines' digits become numbers.

    A table of lists, or one that need not be `numeric`, may be mostly words. There it is the
    separator that gives the most rows of one width.
    """
    if text.separator is not None:
        return text.separator
    lists: list[str] = []
    with closing(text.lines(lists)) as all_lines:
        lines = list(islice((line for line in all_lines if line.strip()), PREVIEW_ROWS))
    if lines and (declared := _DECLARATION.fullmatch(lines[0])):
        return declared[1]
    if not numeric or _holds_lists(lines):
        lines = [line for line in lines if not line.startswith("# ")] or lines
        scores = {separator: _regularity(lines, separator) for separator in _SEPARATORS}
        best = max(scores, key=scores.__getitem__)
        # A title has spaces too, so they separate only where nothing else does.
        return " " if not scores[best] and _regularity(lines, " ") else best

    def digits(separator: str) -> int:
        rows = (line[:2000].split(separator) for line in lines if separator in line)
        cells = (cell.strip(_PADDING + '"') for row in rows for cell in row)
        return sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))

    scores = {separator: digits(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    common = sum(best in line for line in lines) * 2 >= len(lines)
    return " " if digits(" ") > (2 * scores[best] if common else 0) + len(lines) else best


def read_rows(text: Text, separator: str) -> Generator[Row, None, None]:
    """Yield every row, empty ones too."""
    lists: list[str] = []
    with closing(text.lines(lists)) as all_lines:
        lines: Iterable[str] = all_lines
        if separator == " ":
            lines = (line.strip() + "\n" for line in lines)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        line, read, listed = 1, 0, False
        try:
            for cells in reader:
                spanned, read = reader.line_num - read, reader.line_num
                listed = listed or TOKEN in cells
                if spanned > 1 and _swallows_rows(cells, separator, listed):
                    raise ValueError(_QUOTE.format(line))
                row = Row(line, [cell.strip(_PADDING) for cell in cells])
                spanned += sum(text.count("\n") for text in _put_back(lists, row))
                if line > 1 or not _DECLARATION.fullmatch(separator.join(cells)):
                    yield row
                line += spanned
        except csv.Error as error:
            raise ValueError(_QUOTE.format(line)) from error


def preview_rows(text: Text, separator: str) -> list[Row]:
    """Return the first filled rows, which show the layout."""
    with closing(read_rows(text, separator)) as rows:
        return list(islice((row for row in rows if any(row.cells)), PREVIEW_ROWS))


def _holds_lists(lines: Sequence[str]) -> bool:
    """Tell whether a list is a cell of its own, and not just part of a title or an id."""
    alone = re.compile(rf'(?:^(?:\S+ )?|[{_SEPARATORS}"]) *{TOKEN} *(?:[{_SEPARATORS}"\r]|$)')
    return any(map(alone.search, lines))


def _regularity(lines: Sequence[str], separator: str) -> int:
    """Count the rows of the commonest width above 1, if they are most of the rows."""
    try:
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return 0
    count = max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)
    return count if 2 * count > len(rows) else 0


def _put_back(lists: list[str], row: Row) -> list[str]:
    """Return the lists that were lifted from `row`. Those amid other text become text again."""
    taken: list[str] = []
    for column, cell in enumerate(row.cells if lists else ()):
        texts = [lists.pop(0) for _ in range(min(cell.count(TOKEN), len(lists)))]
        taken += texts
        if cell == TOKEN and texts:
            row.cells[column], row.lists[column] = STAND_IN, texts[0]
        else:
            for text in texts:
                row.cells[column] = row.cells[column].replace(TOKEN, text, 1)
    return taken


def _swallows_rows(cells: list[str], separator: str, listed: bool) -> bool:
    """Tell a stray quotation mark, which makes one cell of several rows, from a wrapped cell."""
    pieces = (
        piece for cell in cells if "\n" in cell or "\r" in cell for piece in cell.splitlines()
    )
    parts = (part.strip() for piece in pieces for part in piece.split(separator)[1:])
    if listed:  # Beside lists there is often prose, with commas and numbers of its own.
        return TOKEN in parts
    return any(map(is_number, parts))
