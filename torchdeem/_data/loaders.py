"""Passes over a dataset, a loader or any other iterable, in an order that users can rely on."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from itertools import chain, islice
from numbers import Number
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from .._algebra.precision import callers_precision
from .arrays import Array, as_array
from .items import Picker
from .twins import steady_twin, wraps_a_shuffler

_GROUP = 32  # samples stacked at a time
_END = object()


class Passes:
    """Iterates over the data of `X` as arrays of samples.

    `first` is the first of them. The pass that it began is the next one, so looking at it costs a
    stream that can be read only once nothing.
    """

    def __init__(self, X: Any, picker: Picker) -> None:
        self._source, self.ordered = steady_twin(X)
        dataset = X.dataset if type(X) is DataLoader else X if isinstance(X, Dataset) else None
        self.indexed = is_indexed(dataset)  # whether its order is beyond doubt
        self.shuffled = not self.ordered or (not self.indexed and wraps_a_shuffler(X))
        self._picker = picker
        picker.collated = getattr(X, "collate_fn", None) is default_collate
        items = self._items()
        head = list(islice(items, 1))
        self._arrays = self._reading(X, head[0]) if head else self._batches
        arrays = self._arrays(chain(head, items))
        self.first = next(arrays, None)
        self._begun: Iterator[Array] | None = arrays

    def __iter__(self) -> Iterator[Array]:
        if self._begun is None:
            return self._arrays(self._items())
        begun, self._begun = self._begun, None
        return begun if self.first is None else chain([self.first], begun)

    def _items(self) -> Iterator[Any]:
        source = self._source
        items = _as_the_caller(lambda: _iterator(source))
        while (item := _as_the_caller(lambda: next(items, _END))) is not _END:
            yield item

    def _reading(self, X: Any, first: Any) -> Callable[[Iterator[Any]], Iterator[Array]]:
        """Whether the items of `X` are samples, lists of samples or batches."""
        if isinstance(X, DataLoader) and X.batch_sampler is not None:
            listed = not self._picker.collated and _lists_samples(X, first)
            return self._lists if listed else self._batches
        plain = isinstance(first, list) and first and isinstance(first[0], Number)
        vector = plain or getattr(first, "ndim", None) == 1
        return self._samples if vector or _holds_samples(X) else self._batches

    def _batches(self, items: Iterator[Any]) -> Iterator[Array]:
        return map(self._picker.batch, items)

    def _lists(self, items: Iterator[Any]) -> Iterator[Array]:
        return (as_array([self._picker.sample(item) for item in group]) for group in items)

    def _samples(self, items: Iterator[Any]) -> Iterator[Array]:
        return self._lists(iter(lambda: list(islice(items, _GROUP)), []))


def is_indexed(X: Any) -> bool:
    return (
        hasattr(X, "__getitem__") and hasattr(X, "__len__") and not isinstance(X, IterableDataset)
    )


def _holds_samples(X: Any) -> bool:
    """Whatever has an index is a dataset, unless it shows that its items are batches."""
    if isinstance(X, Dataset) or hasattr(X, "column_name"):  # The second is Hugging Face's column.
        return True
    if not is_indexed(X) or hasattr(X, "batch_size"):
        return False
    ends = _as_the_caller(lambda: (X[0], X[len(X) - 1]))
    first, last = ([*getattr(e[0] if isinstance(e, tuple) else e, "shape", [])] for e in ends)
    return not (len(first) > 1 and first[1:] == last[1:] and last[0] < first[0])


def _lists_samples(loader: DataLoader[Any], first: Any) -> bool:
    """Whether a `collate_fn` left the samples in a list, and did not make (data, labels, ...)."""
    size = loader.batch_size
    if size is None or not isinstance(first, list | tuple):
        return False
    size = min(size, len(loader.dataset)) if is_indexed(loader.dataset) else size  # type: ignore[arg-type]
    return len(first) == size and (size > 3 or getattr(first[0], "shape", (size,))[:1] != (size,))


def _iterator(X: Any) -> Iterator[Any]:
    if is_indexed(X) and (isinstance(X, Dataset) or not isinstance(X, Iterable)):
        return _by_index(X)
    # A DataLoader draws its seed on the default device, which must be that of its generator.
    on_host = isinstance(X, DataLoader) and (not X.generator or X.generator.device.type == "cpu")
    with torch.device("cpu") if on_host else nullcontext():
        return iter(X)


def _by_index(dataset: Any) -> Iterator[Any]:
    several = getattr(dataset, "__getitems__", None) or (lambda at: [dataset[i] for i in at])
    for first in range(0, len(dataset), _GROUP):
        yield from several(list(range(first, min(first + _GROUP, len(dataset)))))


def _as_the_caller(work: Callable[[], Any]) -> Any:
    """The user's code runs under the user's autocast, and makes tensors that they can keep."""
    with torch.inference_mode(False), torch.no_grad(), callers_precision():
        return work()
