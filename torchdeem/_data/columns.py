"""The columns of a pandas, polars or Arrow frame, whose names matter more than their order."""

import warnings
from typing import Any

import numpy as np
from torch import Tensor


def is_frame(X: Any) -> bool:
    return hasattr(X, "columns") and hasattr(X, "__array__")


def column_labels(frame: Any) -> list[Any]:
    return list(frame.column_names if _is_arrow(frame) else frame.columns)


def column_names(X: Any) -> list[str] | None:
    """The names of the features. As in scikit-learn, they count only if all are strings."""
    names = column_labels(X) if is_frame(X) and not _list_columns(X) else []
    return names if names and all(isinstance(name, str) for name in names) else None


def by_name(X: Any, names: list[str] | None) -> Any:
    """The columns `names` of a frame, in that order. Anything else stays as it is."""
    if names is None or not is_frame(X) or (given := column_labels(X)) == names:
        return X
    present = set(given)
    missing = [name for name in names if name not in present]
    if not missing and len(present) == len(given):
        return X.select(names) if _is_arrow(X) else X[names]
    more = f" and {len(missing) - 10} more" if missing[10:] else ""
    problem = f"lacks the fitted columns {missing[:10]}{more}" if missing else "repeats a name"
    warnings.warn(
        f"X {problem}, so its columns are taken in order and not by name. Rename them, or pass an "
        "array if that order is right.",
        stacklevel=4,
    )
    return X


def samples_in(frame: Any, key: str | int | None) -> Any:
    """The column that has a sample in each cell, if there is one, or else the whole frame."""
    lists = _list_columns(frame)
    if not lists:
        return frame
    if key in lists:
        return frame[key]
    if key is not None or lists[1:]:
        raise ValueError(
            f"X has lists of numbers in the columns {lists[:8]}. Name the one to cluster with "
            "batch_key=."
        )
    if others := [name for name in column_labels(frame) if name != lists[0]]:
        warnings.warn(
            f"The samples are the lists in the column {lists[0]!r} of X, so {others[:8]} are left "
            f"out. Pass X[{lists[0]!r}] to say so.",
            stacklevel=2,
        )
    return frame[lists[0]]


def _is_arrow(frame: Any) -> bool:
    return hasattr(type(frame), "column_names")


def _list_columns(frame: Any) -> list[Any]:
    cells = zip(column_labels(frame), _first_row(frame), strict=False)
    return [name for name, cell in cells if _is_sample(cell)]


def _first_row(frame: Any) -> Any:
    if _is_arrow(frame):
        return [column[0].as_py() for column in frame.columns if len(column)]
    if not hasattr(frame, "head"):
        return ()
    head = frame.head(1)
    return next(iter(head.rows() if hasattr(type(head), "rows") else np.asarray(head)), ())


def _is_sample(cell: Any) -> bool:
    if not isinstance(cell, Tensor | np.ndarray | list | tuple):
        return False
    if getattr(cell, "ndim", 1) == 0 or not len(cell):
        return False
    return isinstance(cell[0], int | float | np.number | Tensor) or _is_sample(cell[0])
