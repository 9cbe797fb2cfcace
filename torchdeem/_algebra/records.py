"""Immutable parameter records, and functions over the tensors inside them.

R counts candidates, K clusters and p the entries of a sample.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, is_dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from .covariance import Covariance, covariance_of
from .modes import Dims, Factors

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Mixture:
    """Tensor normal mixtures of centred data."""

    weights: Tensor  # (R, K)
    means: Tensor  # (R, K, p)
    factors: Factors  # each (R, pm, pm), or (R, K, pm, pm) where clusters have their own

    @property
    def dims(self) -> Dims:
        """The shape of a sample."""
        return tuple(factor.shape[-1] for factor in self.factors)

    @property
    def covariance(self) -> Covariance:
        """The covariance that the factors stand for."""
        return covariance_of(self.factors)

    @property
    def shared(self) -> bool:
        """Whether all clusters have one covariance."""
        return self.factors[0].ndim == 3


@dataclass(frozen=True, eq=False)
class Rule:
    """Linear rules for centred data."""

    coef: Tensor  # (R, K, p)
    intercept: Tensor  # (R, K)

    def logits(self, x: Tensor) -> Tensor:
        """Return the (R, K, n) logits of `x` (n, p), from one matrix product."""
        flat = torch.addmm(self.intercept.reshape(-1, 1), self.coef.flatten(0, 1), x.T)
        return flat.view(*self.intercept.shape, x.shape[0])

    def referenced_like(self, other: "Rule") -> "Rule":
        """Give the first cluster no coefficients, if it has none in `other` or is the only one."""
        if self.intercept.shape[1] > 1 and other.coef[:, 0].any():
            return self
        return Rule(self.coef - self.coef[:, :1], self.intercept)


@dataclass(frozen=True, eq=False)
class Model:
    """One fitted model (R = 1) in the units of the data."""

    center: Tensor  # (p,)
    mixture: Mixture
    rule: Rule | None  # None where clusters have their own covariances


def tensors_in(record: object) -> list[Tensor]:
    """List the tensors in `record`, in the order in which `map_tensors` meets them."""
    found: list[Tensor] = []

    def noted(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(noted, record)
    return found


def with_tensors(record: T, tensors: Sequence[Tensor]) -> T:
    """Rebuild `record` with `tensors` in the places of those that `tensors_in` lists."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), record)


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
    """Select some of the candidates in `record`."""
    if isinstance(index, slice):
        return map_tensors(lambda tensor: tensor[index], record)
    return map_tensors(lambda tensor: tensor.index_select(0, index), record)


def join(records: Sequence[T]) -> T:
    """Put the candidates of all `records` into one."""
    if len(records) == 1:
        return records[0]
    return map_tensors(lambda *parts: torch.cat(parts), *records)
