"""Line up per-sample arguments with the samples, where both carry a pandas index."""

import warnings
from collections.abc import Mapping
from typing import Any

from .names import is_anndata, is_xarray


def by_row_id(values: Any, X: Any, name: str) -> Any:
    """The argument `name` in the order of the rows of `X`, if both hold the same ids.

    An index of 0, 1, 2, ... may be ids or mere places, so it never reorders anything.
    """
    if isinstance(values, Mapping):
        if _index(X) is None:
            _warn_if_columns_differ(values, name)
        return {key: by_row_id(values[key], X, f"{name}[{key!r}]") for key in values}
    wanted, own = _index(X), _index(values)
    if wanted is None or own is None or len(own) != len(wanted) or own.equals(wanted):
        return values
    shared = own.isin(wanted) if own.nlevels == wanted.nlevels else None
    if shared is None or not shared.any():
        return values
    numbered = _counts_rows(own) or _counts_rows(wanted)
    if shared.all() and own.is_unique and not numbered:
        places = own.get_indexer(wanted)
        return values[places] if is_xarray(values) else values.iloc[places]
    if shared.all() or not numbered:
        warnings.warn(
            f"{name} has another index than X, so its rows are taken in order and not by index. "
            "Line them up with .loc[X.index], or reset both indexes if that order is right.",
            stacklevel=2,
        )
    return values


def _index(values: Any) -> Any:
    if is_anndata(values):
        return values.obs_names
    if is_xarray(values):
        return values.indexes.get(values.dims[0]) if values.ndim else None
    return values.index if hasattr(type(values), "iloc") else None


def _counts_rows(index: Any) -> bool:
    return index.name is None and index.dtype.kind in "iu" and (index == range(len(index))).all()


def _warn_if_columns_differ(columns: Mapping[Any, Any], name: str) -> None:
    indexes = [index for index in map(_index, columns.values()) if index is not None]
    if any(not index.equals(indexes[0]) and set(index) == set(indexes[0]) for index in indexes):
        warnings.warn(
            f"The columns of {name} have one index in different orders, and each is taken in its "
            "own. Put them into one frame, in the order of X.",
            stacklevel=2,
        )
