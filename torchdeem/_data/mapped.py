"""Present any input as its features, which a module computes one chunk at a time."""

import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain

import numpy as np
import torch
from torch import Tensor, nn

from .._algebra.modes import Dims
from .collector import Collector
from .inputs import ArrayReader, Reader, StreamReader
from .transfer import on_device

_HELD = 2**27  # bytes of features that are kept in memory
_STEP = 2**21  # entries that go through a module at once, on any device


def apply_map(module: nn.Module, x: Tensor) -> Tensor:
    """Return the features of `x` (b, p1, ..., pM), on its device, in its dtype and in its graph.

    The module runs in evaluation mode, where its own weights are and in their dtype.
    """
    weight = next((each for each in module.parameters() if each.is_floating_point()), None)
    with _evaluating(module):
        features = module(x if weight is None else x.to(weight.device, weight.dtype))
    if not isinstance(features, Tensor) or features.ndim < 2 or len(features) != len(x):
        found = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
        raise ValueError(
            f"features gave {found} for samples of shape {tuple(x.shape)}, but must give one "
            "tensor of shape (n, ...). Wrap it in a module that picks the output to cluster."
        )
    return features.to(x.device, x.dtype)


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Dropout and batch statistics would give a sample other features on each pass."""
    training = [each for each in module.modules() if each.training]
    for each in training:
        each.training = False
    try:
        yield
    finally:
        for each in training:
            each.training = True


def map_rows(dims: Dims) -> int:
    """Count the samples that go through a module at once. Its activations are many times larger."""
    return max(1, _STEP // math.prod(dims))


def mapped(
    reader: Reader,
    n: int,
    module: nn.Module,
    device: torch.device,
    dtype: torch.dtype,
    batch_size: int | None = None,
    watch: Callable[[Iterable[Tensor]], Iterable[Tensor]] = iter,
) -> Reader:
    """Return a reader of the features of the `n` samples of `reader`, computed on `device`.

    They are computed once, and kept in memory or else in a temporary file. Only features that are
    too many for memory and no smaller than their samples are computed anew on each pass. Each pass
    over the samples goes through `watch`, which may show progress.
    """
    rows = batch_size or map_rows(reader.dims)

    def parts() -> Iterator[Tensor]:
        for x in watch(on_device(reader.batches(rows, dtype), device)):
            with torch.no_grad():
                features = apply_map(module, x.unflatten(1, reader.dims))
            yield features

    if not n:
        return StreamReader(lambda _: (), (), dtype, reader.device)
    rest = parts()
    first = next(rest)
    dims = tuple(first.shape[1:])
    if n * math.prod(dims) * dtype.itemsize <= _HELD:
        held = Collector(n)
        for part in chain([first], rest):
            held.add(part.to(reader.device).clone())  # A module may reuse its memory.
        return ArrayReader(held.result(), dims, dtype)
    if math.prod(dims) < math.prod(reader.dims):
        return ArrayReader(_on_disk(chain([first], rest)), dims, dtype)
    return StreamReader(lambda _: parts(), dims, dtype, device)


def _on_disk(parts: Iterable[Tensor]) -> np.ndarray:
    """Return a memory map of the joined `parts`, whose file disappears with it."""
    count = 0
    with tempfile.TemporaryFile() as file:
        for part in parts:
            values = part.cpu().contiguous().numpy()
            file.write(values.data)
            count += len(values)
        file.flush()
        return np.memmap(file, values.dtype, "r", shape=(count, *values.shape[1:]))
