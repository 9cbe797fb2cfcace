"""Read a table of text: the first rows show its layout, then one pass converts it."""

import math
import re
from dataclasses import replace
from itertools import dropwhile
from pathlib import Path

from ..records import ReadOptions, Samples
from .body import read_body
from .columns import assign_columns
from .encoding import check_guessed_ids
from .features import select_features
from .header import find_heading
from .numbers import find_decimal, is_missing
from .rows import Row, Text, find_separator, preview_rows, read_rows

_COMMA_NUMBER = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_NO_PAIR = re.compile(r"^-0,|,0\d")  # Nobody writes two whole numbers so.
_TWO_OR_ONE = (
    "may hold two numbers, or one with a decimal comma. Pass --decimal point for two, or "
    "--decimal comma for one."
)


def read_table(path: Path, options: ReadOptions) -> Samples:
    return read_text(Text.of_file(path, options.encoding), options)


def read_text(text: Text, options: ReadOptions) -> Samples:
    """Return a table's samples as float64, with its ids if it has any."""
    text = replace(text, may_hold_lists=options.version > 1)
    separator = find_separator(text)
    notes: list[str] = []
    preview = preview_rows(text, separator)
    if separator == ",":
        separator, notes = _weigh_commas(preview, options)
        preview = preview if separator == "," else preview_rows(text, separator)
    heading = find_heading(preview, options.header)
    preview = preview[heading.start :]
    if not preview:
        raise ValueError("it has a header but no samples.")
    columns = assign_columns(heading.header, preview, options)
    cells = ((row.line, row.cell(column)) for row in preview for column in columns.numeric)
    decimal = options.decimal or find_decimal(cells if columns.listed is None else (), separator)

    rows = dropwhile(lambda row: row.line < preview[0].line, read_rows(text, separator))
    body = read_body(rows, heading.header, columns, decimal)
    samples = select_features(body, columns, options)
    notes += [*heading.notes, *samples.notes]
    if samples.ids is not None and text.encoding is None:
        notes += check_guessed_ids(samples.ids, body.lines)
    return replace(samples, notes=notes)


def _weigh_commas(rows: list[Row], options: ReadOptions) -> tuple[str, list[str]]:
    """Return the separator of lines like `1,5`: two columns, or one with decimal commas."""
    start = find_heading(rows, False).start
    above, rows = rows[:start], rows[start:]
    lines = [",".join(row.cells) for row in rows if not is_missing(",".join(row.cells))]
    named_twice = options.header is not False and any(row.extent > 1 for row in above)
    paired = any(row.extent == 2 for row in rows)
    if named_twice or not paired or not all(map(_COMMA_NUMBER.fullmatch, lines)):
        return ",", []
    if options.decimal is not None:
        return ";" if options.decimal == "," else ",", []
    if math.prod(options.shape or options.model_shape or [1]) == 2:
        return ",", []
    doubt = f"{rows[0].line} {_TWO_OR_ONE}"
    if above and options.header is None:
        raise ValueError(f"line {doubt}")
    if any(map(_NO_PAIR.search, lines)):
        return ";", ["Read one column with decimal commas; --decimal point reads two columns."]
    return ",", [f"Read two columns, but line {doubt}"]
