"""Arrays that read only the slice that is asked for, such as those of h5py, Zarr and Dask."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor

from .arrays import Array, as_array

_MOST = 2**24  # numbers read at once in order to take a stored chunk whole


class SparseRows:
    """A sparse array whose rows can be sliced, so that only a chunk is ever dense."""

    def __init__(self, X: Any) -> None:
        self.shape, self.dtype = tuple(X.shape), X.dtype
        if isinstance(X, Tensor):
            self._rows = X.detach().to_sparse_coo().coalesce()
        else:
            self._rows = X.tocsr() if len(X.shape) == 2 else X

    def __getitem__(self, rows: slice) -> Any:
        if not isinstance(self._rows, Tensor):
            return self._rows[rows]
        first, last, _ = rows.indices(self.shape[0])
        return self._rows.narrow_copy(0, first, last - first)


def is_sliced(X: Any) -> bool:
    if isinstance(X, Tensor | np.ndarray) or hasattr(X, "tocsr") or hasattr(X, "columns"):
        return False
    return hasattr(X, "dtype") and hasattr(X, "__getitem__") and len(getattr(X, "shape", ())) > 1


def slices(X: Any, rows: int) -> Iterator[Array]:
    """All of `X`, at least `rows` samples at a time, with NaN for its marks of missing values."""
    n, stored = int(X.shape[0]), (getattr(X, "chunks", None) or (1,))
    if isinstance(stored, tuple) and isinstance(stored[0], int):  # Decompress each chunk once.
        most = max(rows, _MOST // math.prod(X.shape[1:]))
        rows = min(most, math.ceil(rows / stored[0]) * stored[0])
    for first in range(0, n, rows):
        yield read(X, slice(first, min(first + rows, n)))


def read(X: Any, rows: slice) -> Array:
    part = X[rows]
    part = as_array(part.compute() if hasattr(part, "compute") else part)  # So Dask keeps a mask.
    if isinstance(part, Tensor) or not (fills := fill_values(getattr(X, "attrs", {}), part.dtype)):
        return part
    return np.where(np.isin(part, fills), np.float32("nan"), part)


def fill_values(attributes: Any, dtype: np.dtype) -> list[Any]:
    """Return the marks for missing values as they are stored. One that cannot be marks nothing."""
    fills = []
    for name in ("_FillValue", "missing_value"):
        for mark in np.ravel(attributes.get(name, [])):
            with suppress(ValueError), np.errstate(invalid="ignore", over="ignore"):
                number = np.array(float(mark) if isinstance(mark, str | bytes) else mark)
                stored = number.astype(dtype)
                # netCDF-3 has only signed types, and writes an unsigned byte's 255 as -1.
                alike = number.dtype.kind in "iu" and number.itemsize == dtype.itemsize
                if stored == number or alike or (dtype.kind == "f" and np.isfinite(stored)):
                    fills.append(stored)
    return fills
