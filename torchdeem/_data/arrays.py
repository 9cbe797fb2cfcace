"""Check what users pass as an array, without copying it."""

import math
from collections.abc import Sequence, ValuesView
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._algebra.modes import Dims

Array = Tensor | np.ndarray

MAX_MODES = 8
MAX_MODE_SIZE = 16384
MAX_VECTOR_SIZE = 1_000_000


def is_sparse(X: Any) -> bool:
    """Whether `X` is one of SciPy's sparse arrays, or one of torch's."""
    if isinstance(X, Tensor):
        return X.layout in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)
    return hasattr(X, "tocsr")


def as_array(X: Any, name: str = "X") -> Array:
    """`X` as a dense, real tensor or NumPy array of any shape."""
    if is_sparse(X):
        X = X.to_dense() if isinstance(X, Tensor) else X.toarray()
    if isinstance(X, (Sequence, ValuesView)) and not isinstance(X, (str, bytes)):
        X = _stack(list(X), name)
    if isinstance(X, Tensor):
        if X.is_nested:
            raise ValueError(f"{name} is a ragged (nested) tensor. Pad its samples to one shape.")
        if X.layout != torch.strided or X.is_quantized or X.is_meta:
            raise TypeError(
                f"{name} is a block-sparse, quantised or meta tensor. Pass a dense one of numbers."
            )
        X = _plain(X)
    else:
        X = _as_numpy(X, name)
    if X.is_complex() if isinstance(X, Tensor) else X.dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported: {name} is {X.dtype}. Pass its magnitude, or its real and "
            "imaginary parts as one more mode (torch.view_as_real)."
        )
    return X


def _plain(X: Tensor) -> Tensor:
    """`X` in its graph, without whatever a subclass adds to it."""
    if isinstance(X, torch.masked.MaskedTensor):
        return torch.where(X.get_mask(), X.get_data(), torch.nan)
    return X if type(X) is Tensor else X.as_subclass(Tensor)


def _stack(items: Sequence[Any], name: str) -> Array:
    if items and is_sparse(items[0]):
        items = [as_array(item, name) for item in items]
    if not _holds_arrays(items):
        try:
            return np.asarray(items)
        except ValueError as error:
            raise ValueError(
                f"{name} is ragged: its rows differ in length. Resize or pad them to one shape."
            ) from error
    nested = (Tensor, np.ndarray, list, tuple)
    parts: list[Any] = [
        as_array(x, name) if isinstance(x, nested) else np.asarray(x) for x in items
    ]
    for index, part in enumerate(parts):
        if tuple(part.shape) != tuple(parts[0].shape):
            raise ValueError(
                f"{name} is ragged: sample 0 has shape {tuple(parts[0].shape)} and sample {index} "
                f"has {tuple(part.shape)}. Resize or pad the samples to one shape."
            )
    if all(isinstance(part, Tensor) for part in parts):
        return torch.stack(parts)
    return np.stack(
        [part.numpy(force=True) if isinstance(part, Tensor) else part for part in parts]
    )


def _holds_arrays(items: Sequence[Any]) -> bool:
    if any(isinstance(item, (Tensor, np.ndarray)) for item in items):
        return True
    return len(items) > 0 and isinstance(items[0], list | tuple) and _holds_arrays(items[0])


def _as_numpy(X: Any, name: str) -> Array:
    if isinstance(X, np.ma.MaskedArray) and X.dtype.kind in "biuf":
        return np.where(np.ma.getmaskarray(X), np.float32("nan"), X.data)
    if not hasattr(X, "__array__"):
        raise TypeError(
            f"{name} is a {type(X).__name__}. Pass a tensor or an array of numbers instead."
        )
    array = np.asarray(X)
    if array.dtype.kind == "O":
        if array.ndim and array.size and _is_array_like(array.flat[0]):
            return _stacked_cells(array, name)
        try:
            if hasattr(X, "isna"):  # pandas marks missing values with an object of its own.
                array = np.where(np.asarray(X.isna()), np.nan, array)
            array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} is ragged or holds values that are not numbers ({error}). Drop text "
                "columns, and give all samples one shape."
            ) from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} holds {array.dtype} values. Convert them to numbers first.")
    return array


def _is_array_like(cell: Any) -> bool:
    return isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) > 0


def _stacked_cells(cells: np.ndarray, name: str) -> Array:
    """Stack a column with a sample in each cell, or sktime's frame with a series in each."""
    if cells.ndim > 1:
        return _stack([_stacked_cells(row, name) for row in cells], name)
    return _stack(list(cells), name)


def sample_dims(shape: tuple[int, ...]) -> Dims:
    """The shape of one sample in a batch of `shape`."""
    if len(shape) < 2:
        raise ValueError(
            f"X has shape {shape}, but needs a batch dimension and at least one mode: (n, p1, ...)."
            " Reshape your data: X[None] for one sample, or X[:, None] for samples of one entry."
        )
    if not math.prod(shape[1:]):
        raise ValueError(
            f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required. Give every mode "
            "at least one slice."
        )
    return tuple(shape[1:])


def check_limits(dims: Dims) -> None:
    """Refuse samples whose covariance factors could not be held."""
    if len(dims) > MAX_MODES:
        raise ValueError(
            f"Samples of shape {dims} have {len(dims)} modes; the limit is {MAX_MODES}. Merge "
            "small modes with reshape, and drop those of size 1 with squeeze."
        )
    if len(dims) == 1 and dims[0] > MAX_VECTOR_SIZE:
        raise ValueError(
            f"Samples are vectors of {dims[0]:,} entries; the limit is {MAX_VECTOR_SIZE:,}. Do not "
            "flatten: reshape to the natural modes, such as (n, x, y, z), or keep fewer entries."
        )
    if len(dims) > 1 and MAX_MODE_SIZE < max(dims) == math.prod(dims):
        raise ValueError(
            f"Samples of shape {dims} are long vectors with spare modes of size 1. Drop those "
            "with squeeze, or pass X.reshape(len(X), -1)."
        )
    if len(dims) > 1 and (size := max(dims)) > MAX_MODE_SIZE:
        raise ValueError(
            f"Samples of shape {dims} have a mode of size {size}, whose covariance would take "
            f"{4 * size**2 / 1e9:.1f} GB; the limit is {MAX_MODE_SIZE}. Split that mode into its "
            f"natural modes, or pass flat vectors, which may have {MAX_VECTOR_SIZE:,} entries."
        )


def working_dtype(array: Array) -> torch.dtype:
    """float64 for float64 and for integers that float32 would round; float32 otherwise."""
    if isinstance(array, Tensor):
        floating, signed = array.is_floating_point(), array.dtype.is_signed
    else:
        floating, signed = array.dtype.kind == "f", True
    if floating:
        wide = array.itemsize >= 8
    elif array.itemsize < 4 or not math.prod(array.shape):
        wide = False
    else:  # torch cannot reduce its wide unsigned types.
        wide = not signed or max(int(array.max()), -int(array.min())) > 2**24
    return torch.float64 if wide else torch.float32


def to_tensor(array: Array, dtype: torch.dtype) -> Tensor:
    """A tensor of `dtype` that shares memory with `array` where it can. Never write to it."""
    if isinstance(array, Tensor):
        return array.detach().to(dtype)
    native = {torch.float32: np.float32, torch.float64: np.float64, torch.int64: np.int64}[dtype]
    array = np.require(array, native, ["C", "A", "W", "E"])
    return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)


def to_numpy(values: Any) -> np.ndarray:
    """An array of any values, from any device and outside any graph."""
    return np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values)
