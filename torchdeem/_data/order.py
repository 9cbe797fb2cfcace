"""Notice a stream that changes its order, which parts its rows from their labels and arguments."""

import warnings
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .._errors import OrderWarning
from .collector import Collector

_PROJECTIONS = 8
_HEAD = 1024  # rows that are compared where only a warning depends on it
_ROUNDING, _UNRELATED = 1e-3, 0.8  # shares of the distance between two rows taken at random


class OrderCheck:
    """Compares each pass with the first, by a few random projections of the rows.

    A change is an error if an `argument` must be matched with them, and is otherwise only noted.
    """

    def __init__(self, argument: str | None = None) -> None:
        self._argument, self.changed = argument, False
        self._basis: tuple[Tensor, Tensor] | None = None
        self._first: Tensor | None = None

    def watch(self, batches: Iterable[Tensor]) -> Iterator[Tensor]:
        sketches, count = Collector(), 0
        for x in batches:
            if self._argument or count < _HEAD:
                head = x if self._argument else x[: _HEAD - count]
                sketches.add(self._sketch(head.nan_to_num(0, 0, 0).float()))
            count += len(x)
            yield x
        if not len(sketches):
            return
        sketch = sketches.result().cpu()
        if self._first is None:
            self._first = sketch
        elif len(sketch) == len(self._first) and _reordered(self._first, sketch):
            self.changed = True
        if self.changed and self._argument:
            raise ValueError(
                f"{self._argument} cannot be matched with the samples of X, which change their "
                "order from one pass to the next. Turn its shuffling off for the fit."
            )

    def _sketch(self, x: Tensor) -> Tensor:
        if self._basis is None:
            generator, shape = torch.Generator().manual_seed(0), (x.shape[1], _PROJECTIONS)
            directions = torch.randn(shape, generator=generator, dtype=x.dtype, device="cpu")
            self._basis = x[0].clone(), directions.to(x.device)
        with torch.autocast(x.device.type, enabled=False):
            return (x - self._basis[0]) @ self._basis[1]


def warn_of_shuffling() -> None:
    warnings.warn(
        "X may give its samples in another order on each pass, so the results cannot be matched "
        "with them. For results in the dataset's order, pass the dataset or an unshuffled loader.",
        OrderWarning,
        stacklevel=2,
    )


def _reordered(a: Tensor, b: Tensor) -> bool:
    """True for the same rows in other places, and for new rows with no likeness to the old ones.

    So a stream that augments its samples a little, in the same order, passes.
    """
    apart = (a.var(0, correction=0).sum() + b.var(0, correction=0).sum()).sqrt()
    moved = (a - b).norm(dim=1)
    if not moved.max() > _ROUNDING * apart:
        return False
    same_rows = (a.sort(0).values - b.sort(0).values).abs().max() <= _ROUNDING * apart
    return bool(same_rows or moved.square().mean().sqrt() > _UNRELATED * apart)
