"""Read a table: the first rows show its layout, then one pass converts it."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import dropwhile, islice
from pathlib import Path

import numpy as np

from ..records import ReadOptions, Samples
from ..wording import counted, quoted, some
from .body import Body, read_body
from .columns import Columns, assign_columns, column_notes, find_counters, positions_by_name
from .encoding import FALLBACK, check_guessed_ids, find_encoding
from .header import find_heading
from .numbers import find_decimal
from .rows import Row, find_separator, read_rows

_PREVIEW_ROWS = 100


def read_table(path: Path, options: ReadOptions) -> Samples:
    """Return a table's features as `(n, p)` float64, with its ids if it has any."""
    known_encoding = find_encoding(path, options.encoding)
    encoding = known_encoding or FALLBACK
    separator = find_separator(path, encoding)

    filled = (row for row in read_rows(path, encoding, separator) if any(row.cells))
    preview = list(islice(filled, _PREVIEW_ROWS))
    filled.close()
    heading = find_heading(preview, options.header)
    preview = preview[heading.start :]
    if not preview:
        raise ValueError("it has a header but no samples.")
    if separator == "," and heading.start and not heading.header and options.header is None:
        _check_not_one_column(preview)
    columns = assign_columns(heading.header, preview, options)
    if not columns.numeric:
        raise ValueError("it has no column of numbers beside its ids and the dropped columns.")
    cells = ((row.line, row.cell(column)) for row in preview for column in columns.numeric)
    decimal = options.decimal or find_decimal(cells, separator)

    rows = dropwhile(lambda row: row.line < preview[0].line, read_rows(path, encoding, separator))
    body = read_body(rows, heading.header, columns, decimal)
    samples = _select(body, columns, options)
    notes = [*heading.notes, *body.notes, *samples.notes]
    if samples.ids is not None:
        notes += _id_notes(samples.ids)
        notes += [] if known_encoding else check_guessed_ids(samples.ids, body.lines)
    return replace(samples, notes=notes)


def _check_not_one_column(rows: list[Row]) -> None:
    """Below one name, `1,5` is as likely a number with a decimal comma as two columns."""
    if all(re.fullmatch(r"-?\d+,\d+", ",".join(row.cells)) for row in rows):
        raise ValueError(
            f"line {rows[0].line} may hold two numbers, or one with a decimal comma. Pass "
            "--no-header for two, or save the file with decimal points."
        )


def _select(body: Body, columns: Columns, options: ReadOptions) -> Samples:
    """Take out the row numbers and spacer columns, which only whole columns reveal."""
    shape = options.shape or options.model_shape
    size = math.prod(shape) if shape else None
    fitted = positions_by_name(columns, options.model_columns)
    counters = [] if options.id_column == "none" else find_counters(columns, body.x, size)
    counters = [position for position in counters if position not in fitted]
    empty = np.isnan(body.x).all(0)
    keep = [
        position
        for position, column in enumerate(columns.numeric)
        if position not in counters
        and not (empty[position] and columns.names and not columns.names[column])
    ]
    if not keep:
        raise ValueError("its only numbers count the rows, so there is nothing to cluster.")
    notes = []
    if fitted and fitted != keep:
        notes.append(f"Took the model's {counted(len(fitted), 'column')} by name.")
        keep = fitted
    x = body.x if keep == [*range(body.x.shape[1])] else body.x[:, keep]
    features = [columns.numeric[position] for position in keep]
    _check_values(x, body.lines, features, columns, options.allow_missing)

    names = [columns.names[column] for column in features] if columns.names else []
    if names and options.model_columns and not fitted:
        notes.append("The columns are not named like the model's, so they were taken in order.")

    ids = None if columns.ids is None else body.labels
    if ids is None and counters:
        position = counters.pop(0)
        ids = body.labels if position == 0 else [f"{value:.0f}" for value in body.x[:, position]]
        if not columns.names:
            notes.append(
                f"Used {columns.label(columns.numeric[position])} as ids, not as a feature."
            )
    left_out = [columns.numeric[position] for position in counters]
    notes += column_notes(columns, features, left_out)
    return Samples(x, ids, notes, names if len(set(names)) == len(features) else None)


def _check_values(
    x: np.ndarray, lines: list[int], features: list[int], columns: Columns, allow_missing: bool
) -> None:
    bad = np.isinf(x) if allow_missing else ~np.isfinite(x)
    if not bad.any():
        return
    row, position = divmod(int(bad.argmax()), x.shape[1])
    place = f"line {lines[row]}, {columns.label(features[position])}"
    if np.isinf(x[row, position]):
        raise ValueError(f"{place}: the value is infinite. Correct it, or leave the cell empty.")
    if np.isnan(x[:, position]).all():
        raise ValueError(
            f"{place}: the whole column is empty. Pass --drop {features[position] + 1}."
        )
    raise ValueError(
        f"{place}: the value is missing ({counted(int(np.isnan(x).sum()), 'cell')} in all). "
        "Fill it in, or pass --missing impute."
    )


def _id_notes(ids: Sequence[str]) -> list[str]:
    repeated = [quoted(id_) for id_, count in Counter(ids).items() if count > 1]
    return [f"Some ids occur more than once: {some(repeated)}."] if repeated else []
