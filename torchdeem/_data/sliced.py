"""Arrays that read only the slice that is asked for, such as those of h5py, Zarr and Dask."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from .arrays import Array, as_array

_MOST = 2**24  # numbers read at once in order to take a stored chunk whole


def is_sliced(X: Any) -> bool:
    if isinstance(X, Tensor | np.ndarray) or hasattr(X, "tocsr") or hasattr(X, "columns"):
        return False
    return hasattr(X, "dtype") and hasattr(X, "__getitem__") and len(getattr(X, "shape", ())) > 1


def slices(X: Any, rows: int) -> Iterator[Array]:
    """All of `X`, at least `rows` samples at a time, with NaN for its `_FillValue`."""
    n, stored = int(X.shape[0]), (getattr(X, "chunks", None) or (1,))
    if isinstance(stored, tuple) and isinstance(stored[0], int):  # Decompress each chunk once.
        most = max(rows, _MOST // math.prod(X.shape[1:]))
        rows = min(most, math.ceil(rows / stored[0]) * stored[0])
    for first in range(0, n, rows):
        yield read(X, slice(first, min(first + rows, n)))


def read(X: Any, rows: slice) -> Array:
    part, fill = as_array(X[rows]), getattr(X, "attrs", {}).get("_FillValue")
    if fill is None or isinstance(part, Tensor):
        return part
    fill = np.ravel(fill)[0]
    fill = part.dtype.type(fill) if part.dtype.kind == "f" else fill  # Rounded as it was stored.
    return np.where(part == fill, np.float32("nan"), part)
