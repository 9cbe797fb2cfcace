"""`--init FILE`: clusters to start from, in a table like labels.csv."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from .._readers import ReadOptions, Samples
from .._readers.formats import blamed, check_file
from .._readers.levels import unify
from .._readers.participants import read_columns, read_participants
from .._readers.tables.numbers import is_missing
from .._readers.wording import counted, quoted, some
from .spreadsheets import guarded
from .study import Study

_CONTROL = ("-1", "-1.0", "-1,0", "−1")


def read_start(
    path: Path, samples: Samples, study: Study, options: ReadOptions, k: object
) -> np.ndarray:
    """Return `(n,)` labels from 0 to `k` - 1. The file may number or name its clusters."""
    ids = np.array([samples.id_of(index) for index in range(len(samples.x))])
    cells = _cells(path, ids.tolist(), samples, options)
    values = np.array(unify("cluster", cells))
    patients = np.ones(len(ids), bool) if study.controls is None else ~study.controls
    lacking = patients & np.array([is_missing(cell) or cell in _CONTROL for cell in cells])
    if lacking.any():
        raise ValueError(
            f"{path} gives no cluster for {some(ids[lacking].tolist())}. --init needs one for "
            "each sample, except for the controls of --reference."
        )
    names = sorted(set(values[patients].tolist()), key=lambda name: (len(name), name))
    if k != len(names):
        raise ValueError(
            f"{path} holds {counted(len(names), 'cluster')} ({some(names)}). Pass -k {len(names)}."
        )
    numbers = {name: number for number, name in enumerate(names)}
    return np.array([numbers.get(value, 0) for value in values])


def _cells(path: Path, ids: list[str], samples: Samples, options: ReadOptions) -> list[str]:
    """Return the column `cluster` in the order of the samples."""
    check_file(path)
    with blamed(path, "a table"):
        columns = read_columns(path)[0]
    heading = next((name for name in columns if name.casefold() == "cluster"), None)
    if heading is None:
        raise ValueError(
            f"{path} has no column 'cluster', only {some([quoted(name) for name in columns])}. "
            "--init takes a table like labels.csv, with the columns id and cluster."
        )
    if columns.get("id") == [*map(guarded, ids)]:  # As written by a fit, where ids may repeat.
        return columns[heading]
    return read_participants(path, samples, replace(options, encoding=None)).cells[heading]
