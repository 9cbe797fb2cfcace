"""A copy of a user's `DataLoader` that keeps the dataset's order and its masks."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
)

from .arrays import as_array


def steady_twin(loader: Any) -> tuple[Any, bool]:
    """What to read in place of `loader`, and whether its order is known to repeat."""
    if not isinstance(loader, DataLoader):
        return loader, True
    if type(loader).__name__ == "DataLoaderShard" and not vars(loader).get("skip_batches"):
        # Accelerate's wrapper moves the batches of the loader inside it to the device.
        inner, ordered = steady_twin(vars(loader).get("base_dataloader"))
        if inner is not None:
            twin = object.__new__(type(loader))
            vars(twin).update(vars(loader), base_dataloader=inner)
            return twin, ordered
    batches = loader.batch_sampler
    sampler = loader.sampler if batches is None else getattr(batches, "sampler", batches)
    ordered = isinstance(loader.dataset, IterableDataset) or _repeats(sampler)
    if "sampler" not in vars(loader):  # A wrapper only passes on that of the loader inside it.
        return loader, ordered
    changes: dict[str, Any] = {"in_order": True, "collate_fn": _MaskedAsNan(loader.collate_fn)}
    if _merely_shuffles(sampler) and (batches is None or type(batches) is BatchSampler):
        order, ordered = SequentialSampler(sampler.data_source), True  # type: ignore[union-attr]
        changes |= {"sampler": order, "drop_last": False}
        if isinstance(batches, BatchSampler):
            changes["batch_sampler"] = BatchSampler(order, batches.batch_size, drop_last=False)
        # torch 2.6 fails in `get_default_device` once the default has been set back to None.
        if torch.empty(0).device.type == "cpu":  # Or a pass would advance the global one.
            changes["generator"] = torch.Generator()
    twin = copy.copy(loader)
    vars(twin).update(changes, _iterator=None)
    return twin, ordered


def wraps_a_shuffler(X: Any) -> bool:
    """Whether `X` holds a loader that shuffles, as wrappers for prefetching do."""
    held = () if isinstance(X, DataLoader) else getattr(X, "__dict__", {}).values()
    return any(
        isinstance(getattr(each.batch_sampler, "sampler", each.sampler), RandomSampler)
        for each in held
        if isinstance(each, DataLoader)
    )


def _repeats(sampler: Any) -> bool:
    if type(sampler) is DistributedSampler:
        return not sampler.shuffle
    if type(sampler).__name__ == "BatchSamplerShard":  # Accelerate's, with several processes
        return _repeats(getattr(sampler.batch_sampler, "sampler", None))
    return type(sampler) in (SequentialSampler, list, tuple, range, np.ndarray, torch.Tensor)


def _merely_shuffles(sampler: Any) -> bool:
    # Another subclass than Accelerate's may do anything.
    known = type(sampler) is RandomSampler or type(sampler).__name__ == "SeedableRandomSampler"
    return known and not sampler.replacement and len(sampler) == len(sampler.data_source)


@dataclass(frozen=True)
class _MaskedAsNan:
    """Collating drops NumPy's masks, so NaN is written under them first. Workers can pickle it."""

    collate: Callable[[Any], Any]

    def __call__(self, items: Any) -> Any:
        return self.collate(_nan_under_masks(items))


def _nan_under_masks(item: Any) -> Any:
    """`item` itself, unless it holds a masked array."""
    if isinstance(item, np.ma.MaskedArray) and item.dtype.kind in "biuf" and item.ndim:
        return np.ma.array(as_array(item), mask=item.mask, fill_value=item.fill_value)
    if not isinstance(item, dict | list | tuple) or not item:
        return item
    old = list(item.values()) if isinstance(item, dict) else item
    if isinstance(item, list) and isinstance(old[0], float) and isinstance(old[-1], float):
        return item  # A long list of numbers is not worth a search.
    new = list(map(_nan_under_masks, old))
    if all(a is b for a, b in zip(old, new, strict=True)):
        return item
    if isinstance(item, dict):
        return dict(zip(item, new, strict=True))
    return item._make(new) if hasattr(item, "_make") else type(item)(new)
