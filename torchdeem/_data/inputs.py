"""Read any supported input as batches of flat rows, as often as needed."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, ValuesView
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, TensorDataset

from .._algebra.modes import Dims
from . import sliced
from .arrays import Array, as_array, is_sparse, sample_dims, to_tensor, working_dtype
from .items import Key, Picker, is_record
from .loaders import Passes, is_indexed
from .names import Names, is_epochs, sample_names
from .order import OrderCheck


@dataclass(frozen=True, eq=False)
class ArrayReader:
    """A tensor, an array or a memory map; with `index`, only those rows of it."""

    array: Array
    dims: Dims
    dtype: torch.dtype
    index: Tensor | None = None
    names: Names = field(default_factory=Names)

    @property
    def device(self) -> torch.device:
        return self.array.device if isinstance(self.array, Tensor) else torch.device("cpu")

    @property
    def gives_numpy(self) -> bool:
        return not isinstance(self.array, Tensor)

    def __len__(self) -> int:
        return len(self.array if self.index is None else self.index)

    def subset(self, index: Tensor) -> "ArrayReader":
        """The rows at `index`, a host tensor. Nothing is copied until they are read."""
        return replace(self, index=index if self.index is None else self.index[index])

    def batches(self, rows: int, dtype: torch.dtype) -> Iterator[Tensor]:
        for first in range(0, len(self), rows):
            at: Any = slice(first, first + rows)
            if self.index is not None:
                at = self.index[at].numpy() if self.gives_numpy else self.index[at].to(self.device)
            yield to_tensor(self.array[at], dtype).flatten(1)


@dataclass(frozen=True, eq=False)
class StreamReader:
    """Anything that is read from its start on each pass."""

    arrays: Callable[[int], Iterable[Array]]  # one pass, given the rows that are wanted at a time
    dims: Dims  # empty if a loader is
    dtype: torch.dtype
    device: torch.device
    gives_numpy: bool = False
    ordered: bool = True  # whether each pass is taken to have the same order
    indexed: bool = True  # whether that is beyond doubt
    shuffled: bool = False  # whether its order is known to be none that the user can follow
    order_check: OrderCheck | None = None
    names: Names = field(default_factory=Names)

    def batches(self, rows: int, dtype: torch.dtype) -> Iterator[Tensor]:
        """Batches of at most `rows` rows, whatever the loader's own batch size."""
        batches = self._regrouped(rows, dtype)
        return batches if self.order_check is None else self.order_check.watch(batches)

    def _regrouped(self, rows: int, dtype: torch.dtype) -> Iterator[Tensor]:
        waiting: list[Tensor] = []
        count = 0
        for number, batch in enumerate(self.arrays(rows)):
            if tuple(batch.shape[1:]) != self.dims:
                raise ValueError(
                    f"Batch {number} holds samples of shape {tuple(batch.shape[1:])}, but the first"
                    f" had {self.dims}. Resize or pad the samples to one shape."
                )
            for first in range(0, len(batch), rows):
                if count + min(rows, len(batch) - first) > rows:
                    yield torch.cat(waiting)
                    waiting, count = [], 0
                # Copied, since a loader may reuse its memory for the next batch.
                waiting.append(to_tensor(batch[first : first + rows], dtype).flatten(1).clone())
                count += len(waiting[-1])
        if waiting:
            yield torch.cat(waiting)


Reader = ArrayReader | StreamReader


def open_reader(X: Any, key: Key = None, once: bool = False, names: Names | None = None) -> Reader:
    """Check the kind and shape of `X`, which may be an iterator if it is read only `once`.

    Named entries come in the order of `names`, or else in their own, which the reader reports.
    """
    if isinstance(X, Iterator) and not (once or isinstance(X, Dataset) or is_epochs(X)):
        raise TypeError(
            "X is a one-shot iterator, but it must be read several times. Pass a DataLoader, a "
            "Dataset or an array, or give its batches one by one to partial_fit."
        )
    picker = Picker(key, names)
    reader = _reader(unpacked(X, picker), picker)
    return replace(reader, names=picker.names)


def unpacked(X: Any, picker: Picker) -> Any:
    """The samples in a container that is at hand as a whole: a dict, a frame, a list of items."""
    if type(X) is TensorDataset:
        return picker.batch(X.tensors)
    if isinstance(X, Mapping) and not is_sparse(X):  # One of SciPy's formats is a dict.
        return picker.batch(X)
    if isinstance(X, (ValuesView, deque)) and len({getattr(x, "shape", ()) for x in X}) < 2:
        X = list(X)
    if isinstance(X, (list, tuple)) and X and (is_record(X[0], picker.key) or _is_named(X[0])):
        return list(map(picker.sample, X))
    return picker.arranged(X)


def _is_named(sample: Any) -> bool:
    return not isinstance(sample, Tensor) and bool(sample_names(sample))


def _reader(X: Any, picker: Picker) -> Reader:
    if is_sparse(X) and len(X.shape) > 1:
        return _sliced_reader(sliced.SparseRows(X))
    if not isinstance(X, Dataset) and sliced.is_sliced(X):
        return _sliced_reader(X)
    whole = isinstance(X, (list, tuple, str, bytes)) or hasattr(X, "__array__") or is_sparse(X)
    if isinstance(X, Dataset) or (not whole and (isinstance(X, Iterable) or is_indexed(X))):
        return _stream_reader(X, picker)
    return _array_reader(as_array(X))


def _array_reader(array: Array) -> ArrayReader:
    return ArrayReader(array, sample_dims(tuple(array.shape)), working_dtype(array))


def _sliced_reader(X: Any) -> StreamReader:
    head = _array_reader(sliced.read(X, slice(0, 1)))
    arrays, dtype = partial(sliced.slices, X), head.dtype
    if getattr(X.dtype, "kind", "f") in "iu" and X.dtype.itemsize >= 4:  # The values decide.
        found = map(working_dtype, arrays(chunk_rows(head.dims, head.device)))
        dtype = torch.float64 if torch.float64 in found else dtype
    return StreamReader(arrays, head.dims, dtype, head.device, head.gives_numpy)


def _stream_reader(X: Any, picker: Picker) -> StreamReader:
    passes = Passes(X, picker)
    reader = partial(StreamReader, lambda _: passes, shuffled=passes.shuffled)
    reader = partial(reader, ordered=passes.ordered, indexed=passes.indexed)
    if passes.first is None:
        return reader((), torch.float32, torch.device("cpu"))
    head = _array_reader(passes.first)
    return reader(head.dims, head.dtype, head.device)


def chunk_rows(dims: Dims, device: torch.device, width: int = 0) -> int:
    """Rows in a chunk whose work takes `width` numbers a row, if that is more than the row."""
    budget = 2**21 if device.type == "cpu" else 2**26
    return max(1, budget // max(width, math.prod(dims)))
