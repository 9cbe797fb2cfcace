"""Find the data in what a dataset or a loader gives, among labels, names and other company."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from numbers import Number
from typing import Any

import torch
from torch import Tensor

from .arrays import Array, as_array
from .columns import is_frame, samples_in
from .names import Names, arranged_batch, arranged_sample, batch_names, sample_names

Key = str | int | None


class Picker:
    """Takes the entry that `key` names: by default a dict's one floating array, a tuple's first.

    Named entries come in the order of `names`, or else in that of the first item that has any.
    """

    def __init__(self, key: Key, names: Names | None = None) -> None:
        self.key, self.names = key, names or Names()
        self.collated = False  # whether by torch's default function
        self._found: Any = None

    def sample(self, item: Any) -> Any:
        data = self._data(item, 1)
        if isinstance(data, Tensor):
            return data
        self.names = self.names or sample_names(data)
        return arranged_sample(data, self.names)

    def batch(self, item: Any) -> Array:
        return as_array(self.arranged(self._data(item, 2)), "A batch")

    def arranged(self, data: Any) -> Any:
        """The samples in `data`, which is a batch and nothing more."""
        if isinstance(data, Tensor):
            return data
        self.names = self.names or batch_names(data)
        data = arranged_batch(data, self.names)
        return samples_in(data, self.key) if is_frame(data) else data

    def _data(self, item: Any, ndim: int) -> Any:
        item = self._restored(_as_mapping(item) if isinstance(self.key, str) else item)
        if isinstance(item, (tuple, list)) and item:
            if isinstance(self.key, int):
                return self._named(item, self.key)
            if ndim > 1 or _has_company(item):
                item = self._restored(item[0])
        if not isinstance(item, Mapping):
            return item
        if self._found is None:
            self._found = self._floating(item, ndim) if self.key is None else self.key
        return self._named(item, self._found)

    def _named(self, item: Any, key: Any) -> Any:
        keys = list(item.keys() if isinstance(item, Mapping) else range(-len(item), len(item)))
        if key not in keys:
            held = keys if isinstance(item, Mapping) else f"{len(item)} entries"
            raise ValueError(
                f"There is no entry {key!r} in an item of X: it has {held}. Check batch_key."
            )
        return self._restored(item[key])

    def _floating(self, item: Mapping[Any, Any], ndim: int) -> Any:
        found = []
        for key, value in item.items():
            try:
                array = as_array(self._restored(value))
            except (TypeError, ValueError):
                continue
            real = (
                array.is_floating_point() if isinstance(array, Tensor) else array.dtype.kind == "f"
            )
            found += [key] * (real and array.ndim >= ndim)
        if len(found) != 1:
            count = f"several ({found[:8]})" if found else "none"
            raise TypeError(
                f"X gives dicts with the keys {list(item.keys())[:8]}, of which {count} could hold "
                "floating-point samples. Name the one to cluster with batch_key=."
            )
        return found[0]

    def _restored(self, value: Any) -> Any:
        return _restacked(value) if self.collated else value


def is_record(item: Any, key: Key) -> bool:
    """Whether an item of a list holds its sample among other things, as that of a dataset may."""
    if isinstance(item, Mapping) or (isinstance(key, str) and _as_mapping(item) is not item):
        return True
    return isinstance(item, tuple) and len(set(map(_length, item))) > 1


def _length(part: Any) -> int | None:
    sized = isinstance(part, list | tuple) or getattr(part, "ndim", 0) > 0
    return len(part) if sized else None


def _as_mapping(item: Any) -> Any:
    """The fields of a named tuple or a data class. Anything else stays as it is."""
    if hasattr(item, "_asdict"):
        return item._asdict()
    return {f.name: getattr(item, f.name) for f in fields(item)} if is_dataclass(item) else item


def _has_company(item: tuple[Any, ...] | list[Any]) -> bool:
    """Whether `item` is a sample and more, rather than a sample written as (nested) lists."""
    first = item[0]
    if isinstance(first, list) and isinstance(item, list):
        return not all(isinstance(row, list) and len(row) == len(first) for row in item)
    return not (first is None or isinstance(first, Number))


def _restacked(value: Any) -> Any:
    """torch collates samples that are plain lists into a list with one (b,) tensor an entry."""
    if not isinstance(value, list) or not value:
        return value
    if all(isinstance(part, list) for part in value):
        parts = list(map(_restacked, value))
    else:
        parts = [part if getattr(part, "ndim", None) == 1 else None for part in value]
    if (
        all(isinstance(part, Tensor) for part in parts)
        and len({(p.shape, p.dtype) for p in parts}) == 1
    ):
        return torch.stack(parts, 1)
    return value
