"""The test's files that do not go back into the input's format: edges, and maps as NumPy arrays."""

from functools import partial
from pathlib import Path

import numpy as np

from .edges import edge_columns
from .files import Writers
from .results import Results
from .spreadsheets import save_csv

_EDGES, _EFFECTS, _DIFFERENCES = "edges.csv", "effects.npy", "differences.npy"


def evidence_files(out: Path, data: Path, results: Results) -> Writers:
    test, differences = results.test, results.differences
    writers: Writers = {}
    if test is None or differences is None:
        return writers
    if test.symmetric:
        writers[out / _EDGES] = partial(save_csv, edge_columns(differences, results.samples))
    # Within the folder of the data, the next run would read the arrays as samples.
    if results.samples.maps is None and not out.resolve().is_relative_to(data.resolve()):
        writers[out / _EFFECTS] = partial(_save_array, np.asarray(test.effects, np.float32))
        writers[out / _DIFFERENCES] = partial(_save_array, differences.numbers.astype(np.int32))
    return writers


def stale_evidence(out: Path, current: list[Path]) -> list[str]:
    """Return notes on those of these files in `out` that this run does not replace."""
    paths = [out / name for name in (_EDGES, _EFFECTS, _DIFFERENCES)]
    return [
        f"{path} is from an earlier run." for path in paths if path.exists() and path not in current
    ]


def _save_array(values: np.ndarray, path: Path) -> None:
    with path.open("wb") as file:  # Given a temporary name, NumPy would add a suffix to it.
        np.save(file, values)
