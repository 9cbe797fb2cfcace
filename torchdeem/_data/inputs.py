"""Read any supported input as batches of flat rows, as often as needed."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    TensorDataset,
)

from .._kronecker import Dims
from .arrays import Array, as_array, sample_dims, to_tensor, working_dtype


@dataclass(frozen=True, eq=False)
class ArrayReader:
    """A tensor, an array or a memory map; with `index`, only those rows of it."""

    array: Array
    dims: Dims
    dtype: torch.dtype
    index: Tensor | None = None
    ordered = True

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
    """Anything that yields batches anew on each pass."""

    loader: Iterable[Any]
    dims: Dims  # empty if the loader is
    dtype: torch.dtype
    device: torch.device
    ordered: bool  # whether each pass is taken to have the same order
    gives_numpy = False

    def batches(self, rows: int, dtype: torch.dtype) -> Iterator[Tensor]:
        """Batches of `rows` rows, whatever the loader's own batch size."""
        waiting: list[Tensor] = []
        count = 0
        for number, batch in enumerate(_arrays(self.loader)):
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


def open_reader(X: Any) -> Reader:
    """Check the kind and shape of `X`."""
    if type(X) is TensorDataset:
        X = X.tensors[0]
    if isinstance(X, Iterator):
        raise TypeError(
            "X is a one-shot iterator, but it must be read several times. Pass a DataLoader, a "
            "Dataset or an array, or give its batches one by one to partial_fit (or to predict)."
        )
    array_like = isinstance(X, list | tuple | str | bytes | Mapping) or hasattr(X, "shape")
    if isinstance(X, Dataset):
        # A generator of its own, or iterating would advance the global one.
        X = DataLoader(X, 32, generator=torch.Generator(), collate_fn=_collate)
    elif array_like or not isinstance(X, Iterable):
        array = as_array(X)
        return ArrayReader(array, sample_dims(tuple(array.shape)), working_dtype(array))
    loader, ordered = _in_dataset_order(X)
    first = next(_arrays(loader), None)
    if first is None:
        return StreamReader(loader, (), torch.float32, torch.device("cpu"), ordered)
    head = ArrayReader(first, sample_dims(tuple(first.shape)), working_dtype(first))
    return StreamReader(loader, head.dims, head.dtype, head.device, ordered)


def chunk_rows(dims: Dims, device: torch.device, width: int = 0) -> int:
    """Rows in a chunk whose work takes `width` numbers a row, if that is more than the row."""
    budget = 2**21 if device.type == "cpu" else 2**26
    return max(1, budget // max(width, math.prod(dims)))


def _in_dataset_order(loader: Any) -> tuple[Iterable[Any], bool]:
    """`loader`, unshuffled if it merely shuffles, and whether its order is repeatable."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return loader, True
    batches = loader.batch_sampler
    sampler = loader.sampler if batches is None else getattr(batches, "sampler", None)
    if type(sampler) is SequentialSampler:
        return loader, True
    plain = type(loader) is DataLoader and type(batches) is BatchSampler
    if not (plain and type(sampler) is RandomSampler and not sampler.replacement):
        return loader, False
    if len(sampler) != len(sampler.data_source):
        return loader, False
    assert isinstance(batches, BatchSampler)
    unshuffled = DataLoader(
        loader.dataset,
        batches.batch_size,
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        generator=torch.Generator(),
    )
    return unshuffled, True


def _collate(items: list[Any]) -> Array:
    return as_array([item[0] if isinstance(item, tuple | list) else item for item in items])


def _arrays(loader: Iterable[Any]) -> Iterator[Array]:
    """The data of each batch. The user's code runs outside inference mode, to keep its tensors."""
    with torch.inference_mode(False), torch.no_grad():
        batches = iter(loader)
    while True:
        with torch.inference_mode(False), torch.no_grad():
            batch = next(batches, None)
        if batch is None:
            return
        if isinstance(batch, Mapping):
            raise TypeError(
                f"The loader yields dicts with keys {list(batch)}. Make it yield tensors, or "
                "tuples with the tensor first, for example with a collate_fn."
            )
        yield as_array(batch[0] if isinstance(batch, tuple | list) else batch, "A batch")
