"""Make samples and ids of a table's converted columns."""

import math
import re
from collections import Counter

import numpy as np

from ..records import ReadOptions, Samples
from ..wording import counted, quoted, some
from .body import Body
from .columns import Columns, column_notes, find_counters, positions_by_name

_LIKE_A_LIST = re.compile(r"(?s)\[.*\]|(?:[-+]?\d[\d.eE+-]*[ ,;|]+){2,}[-+]?\d[\d.eE+-]*")


def select_features(body: Body, columns: Columns, options: ReadOptions) -> Samples:
    """Return the samples: the column of lists, or else the numbers that are measurements."""
    if columns.listed is None:
        x, features, ids, notes = _measurements(body, columns, options)
    else:
        x, features, ids = body.x, columns.features, None if columns.ids is None else body.labels
        notes = column_notes(columns, [], [])
    if (
        columns.listed is None
        and columns.ids is not None
        and _LIKE_A_LIST.fullmatch(body.labels[0])
    ):
        notes.append(
            f"Used {columns.label(columns.ids)} as ids. If it holds the samples, write each as a "
            "list of several plain numbers, such as [0.1, 0.2]."
        )
    names = [columns.names[column] for column in features] if columns.names else []
    if names and options.model_columns not in (None, tuple(names)):
        notes.append("The columns are not named like the model's, so they were taken in order.")
    if repeated := [quoted(id_) for id_, count in Counter(ids or ()).items() if count > 1]:
        notes.append(f"Some ids occur more than once: {some(repeated)}.")

    def place(sample: int, entry: int) -> str:
        column = features[entry if columns.listed is None else 0]
        return f"{body.unit} {body.lines[sample]}, {columns.label(column)}"

    distinct = names if len(set(names)) == len(features) else None
    return Samples(x, ids, [*body.notes, *notes], distinct, place=place)


def _measurements(
    body: Body, columns: Columns, options: ReadOptions
) -> tuple[np.ndarray, list[int], list[str] | None, list[str]]:
    """Take out the row numbers and spacer columns, which only whole columns reveal.

    Return the values, their columns, the ids and notes.
    """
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

    ids = None if columns.ids is None else body.labels
    if ids is None and counters:
        position = counters.pop(0)
        ids = body.labels if position == 0 else [f"{value:.0f}" for value in body.x[:, position]]
        if not columns.names:
            notes.append(
                f"Used {columns.label(columns.numeric[position])} as ids, not as a feature."
            )
    left_out = [columns.numeric[position] for position in counters]
    return x, features, ids, notes + column_notes(columns, features, left_out)
