"""Immutable parameter records, and functions over the tensors inside them.

R counts candidates, K clusters and p the entries of a sample.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, is_dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from ._kronecker import Dims, Factors

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Mixture:
    """Tensor normal mixtures of centred data."""

    weights: Tensor  # (R, K)
    means: Tensor  # (R, K, p)
    factors: Factors  # each (R, pm, pm), or (R, K, pm, pm) where clusters have their own

    @property
    def dims(self) -> Dims:
        return tuple(factor.shape[-1] for factor in self.factors)

    @property
    def shared(self) -> bool:
        return self.factors[0].ndim == 3


@dataclass(frozen=True, eq=False)
class Rule:
    """Linear rules for centred data."""

    coef: Tensor  # (R, K, p)
    intercept: Tensor  # (R, K)

    def logits(self, x: Tensor) -> Tensor:
        """(R, K, n) logits of `x` (n, p), from one matrix product."""
        flat = torch.addmm(self.intercept.reshape(-1, 1), self.coef.flatten(0, 1), x.T)
        return flat.view(*self.intercept.shape, x.shape[0])


@dataclass(frozen=True, eq=False)
class Model:
    """One fitted model (R = 1) in the units of the data."""

    center: Tensor  # (p,)
    mixture: Mixture
    rule: Rule | None  # None where clusters have their own covariances


def map_tensors(function: Callable[..., Tensor], record: T, *others: T) -> T:
    """Rebuild `record` with `function` applied to each tensor, and to its twins in `others`."""
    result: Any = record
    if isinstance(record, Tensor):
        result = function(record, *others)
    elif type(record) is tuple:
        twins: Any = (record, *others)
        result = tuple(map_tensors(function, *parts) for parts in zip(*twins, strict=True))
    elif is_dataclass(record):
        fields = (tuple(vars(each).values()) for each in (record, *others))
        result = result.__class__(*map_tensors(function, *fields))
    return result


def take(record: T, index: Tensor | slice) -> T:
    """Some of the candidates in `record`."""
    if isinstance(index, slice):
        return map_tensors(lambda tensor: tensor[index], record)
    return map_tensors(lambda tensor: tensor.index_select(0, index), record)


def join(records: Sequence[T]) -> T:
    """The candidates of all `records`, in one."""
    if len(records) == 1:
        return records[0]
    return map_tensors(lambda *parts: torch.cat(parts), *records)
