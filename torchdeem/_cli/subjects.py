"""`--subjects`: which samples come from one person."""

import numpy as np

from .._readers.participants import Participants
from .._readers.tables.header import names_ids
from .._readers.tables.numbers import is_missing
from .._readers.wording import quoted, some


def read_subjects(table: Participants, column: str | None) -> np.ndarray | None:
    """Return a number (n,) for each sample's subject, or None if no subject has two samples.

    Without a `column`, the subjects are the participants, and a sample without a row is its own.
    """
    ids = table.people if column is None else _ids_in(table, column)
    numbers: dict[str | int, int] = {}
    subjects = [numbers.setdefault(id_ or row, len(numbers)) for row, id_ in enumerate(ids)]
    return np.array(subjects) if len(numbers) < len(ids) else None


def _ids_in(table: Participants, column: str) -> list[str]:
    if column.casefold() not in map(str.casefold, table.cells):
        if names_ids(column):  # The column that matched the samples is not among the cells.
            return table.ids
        known = some([quoted(name) for name in table.cells], 20) or "none"
        raise ValueError(f"{table.path} has no column {column!r} for --subjects. It has: {known}.")
    cells = table.cells[table.heading(column)]
    if blank := [id_ for id_, cell in zip(table.ids, cells, strict=True) if is_missing(cell)]:
        raise ValueError(
            f"{table.path} gives no {column} for {some(blank, 20)}. Each sample needs its subject: "
            "complete the table, or take those samples out."
        )
    return cells
