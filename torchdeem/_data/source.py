"""A data source: the sum of any function over centred chunks."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._algebra.modes import Dims, Factors, outer
from .._algebra.records import map_tensors, take
from .collector import Collector
from .covariates import Regression
from .grid import Grid
from .inputs import Reader, chunk_rows
from .ranks import Ranks
from .transfer import on_device, worth_holding

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class PerRow:
    """What the user said about each row."""

    weight: Tensor | None = None  # (n,)
    known: Tensor | None = None  # (n,), -1 where unknown
    start: Tensor | None = None  # (n,)
    covariates: Tensor | None = None  # (n, q), which a source holds centred
    reference: Tensor | None = None  # (n,), true for controls


@dataclass(frozen=True, eq=False)
class Scaling:
    """How data becomes what a fit sees: (x - center) * the Kronecker product of `units`."""

    center: Tensor  # (p,)
    units: Factors | None = None  # each (pm,)
    radius: Tensor | None = None  # rows further out than this, in those units, get no weight
    scale: float = 1.0  # the factor that all `units` share


@dataclass(frozen=True, eq=False)
class Chunk:
    x: Tensor  # (b, p), centred
    per_row: PerRow
    rows: slice  # its place among the source's rows

    def weigh(self, values: Tensor) -> Tensor:
        """Multiply (..., b) by the weights of the rows."""
        return values if self.per_row.weight is None else values * self.per_row.weight

    def add_rows(self, rows: Tensor) -> Tensor:
        """The weighted sum of (b, p) over its rows."""
        return rows.sum(0) if self.per_row.weight is None else self.per_row.weight @ rows

    def root_weigh(self, rows: Tensor) -> Tensor:
        """Scale (..., b, p) so that its scatter is weighted."""
        return rows if self.per_row.weight is None else rows * self.per_row.weight.sqrt()[:, None]

    def anchor(self, logits: Tensor) -> Tensor:
        """Rule out, in (R, K, b) logits, every cluster but a row's known one."""
        known = self.per_row.known
        if known is None:
            return logits
        clusters = torch.arange(logits.shape[1], device=logits.device)[:, None]
        return logits.masked_fill((known >= 0) & (known != clusters), -torch.inf)


@dataclass(frozen=True, eq=False)
class Source:
    """This rank's rows, and how to present them."""

    reader: Reader
    n: int
    dims: Dims
    dtype: torch.dtype
    device: torch.device
    per_row: PerRow
    total: float  # the sum of the weights, over all ranks
    batch_size: int | None = None
    ranks: Ranks = field(default_factory=Ranks)
    has_missing: bool = False  # whether any rank has NaN entries
    grid: Grid | None = None  # where the reader's entries go, unless they are there already
    regression: Regression | None = None  # the rows are presented less its effects
    scaling: Scaling | None = None
    fill: Callable[[Tensor], Tensor] | None = None  # replaces NaN in uncentred rows
    entries: Tensor | None = None  # the only entries to present; `dims` is then their shape
    held: Tensor | None = None  # (n, p), all rows as presented

    @property
    def p(self) -> int:
        return math.prod(self.dims)

    @property
    def sure_scaling(self) -> Scaling:
        """The scaling, where the source is known to have one."""
        assert self.scaling is not None
        return self.scaling

    def only(self, kept: Tensor) -> "Source":
        """The local source with no weight on the rows that are not `kept` (n,)."""
        given = self.per_row.weight
        weight = kept.to(self.dtype) * (1 if given is None else given)
        return replace(
            self, per_row=replace(self.per_row, weight=weight), total=float(weight.sum())
        )

    def scaled(self, scaling: Scaling) -> "Source":
        return replace(self, scaling=scaling, held=None)

    def regressed(self, regression: Regression) -> "Source":
        return replace(self, regression=regression, held=None)

    def narrowed(self, entries: Tensor, dims: Dims) -> "Source":
        """The sub-tensors of shape `dims` at the flat positions `entries`."""
        held = None if self.held is None else self.held.index_select(1, entries)
        return self.ranks.each(replace(self, entries=entries, dims=dims, held=held)._hold)

    def settled(self) -> "Source":
        """The source ready for many passes: held on the device if it fits, and `total` exact."""
        source = self.ranks.each(self._hold)
        if self.scaling is None or self.scaling.radius is None:
            return source
        total = source.sum(lambda chunk: [chunk.weigh(torch.ones_like(chunk.x[:, 0])).sum()])[0]
        return replace(source, total=float(total))

    def _hold(self) -> "Source":
        size = self.n * self.p * self.dtype.itemsize
        if (
            self.held is not None
            or not self.n
            or not worth_holding(size, self.reader.device, self.device)
        ):
            return self
        rows, weights = Collector(self.n), Collector(self.n)
        for chunk in self.chunks():
            rows.add(chunk.x)
            if chunk.per_row.weight is not None:
                weights.add(chunk.per_row.weight)
        per_row = replace(self.per_row, weight=weights.result() if len(weights) else None)
        return replace(self, held=rows.result().contiguous(), per_row=per_row)

    def chunks(self, width: int = 0) -> Iterator[Chunk]:
        """Chunks small enough for work that takes `width` numbers a row."""
        if self.held is not None:
            rows = self.batch_size or chunk_rows(self.dims, self.device, width)
            for first in range(0, self.n, rows):
                at = slice(first, min(first + rows, self.n))
                yield Chunk(self.held[at], self._per_row(at), at)
            return
        rows, first = self.batch_size or chunk_rows(self.reader.dims, self.device, width), 0
        for x in on_device(self.reader.batches(rows, self.dtype), self.device):
            at, first = slice(first, first + len(x)), first + len(x)
            if first > self.n:
                break
            yield self._present(x, at)
        if first != self.n:
            raise ValueError(
                f"X gave {self.n} samples on one pass and {'more' if first > self.n else first} on "
                "another. Every pass must give the same samples; for a one-shot stream, use "
                "partial_fit."
            )

    def sum(
        self, function: Callable[[Chunk], Sequence[Tensor]], width: int = 0
    ) -> tuple[Tensor, ...]:
        """Add up the new tensors that `function` makes of each chunk, over all ranks."""
        sums: Sequence[Tensor] = ()
        error = None
        try:
            for chunk in self.chunks(width):
                parts = function(chunk)
                sums = [a.add_(b) for a, b in zip(sums, parts, strict=True)] if sums else parts
        except Exception as caught:
            if self.ranks.alone:
                raise
            error = caught
        return self.ranks.add(sums or function(self._nothing()), error)

    def pooled(self, function: Callable[[Chunk], T], width: int = 0) -> T:
        """Add up, with their own `+`, the records that `function` makes of all ranks' chunks."""
        total: Any = None
        error = None
        try:
            for chunk in self.chunks(width):
                total = function(chunk) if total is None else total + function(chunk)
        except Exception as caught:
            if self.ranks.alone:
                raise
            error = caught
        return reduce(operator.add, self.ranks.records(total or function(self._nothing()), error))

    def variances(self) -> Tensor:
        """Return the (p,) mean squares about the centre."""
        return self.sum(lambda chunk: [chunk.add_rows(chunk.x.square())])[0] / self.total

    def combine(self, coefficients: Tensor) -> Tensor:
        """`coefficients` (..., n) times the rows, as (..., p)."""
        return self.sum(lambda chunk: [coefficients[..., chunk.rows] @ chunk.x])[0]

    def map(self, function: Callable[[Chunk], Tensor], width: int = 0, dim: int = 0) -> Tensor:
        """Join what `function` makes of each of this rank's chunks."""
        parts = Collector(self.n)
        for chunk in self.chunks(width):
            part = function(chunk)
            if len(chunk.x) == self.n:
                return part
            parts.add(part.movedim(dim, 0))
        return parts.result().movedim(0, dim).contiguous()

    def _per_row(self, at: slice) -> PerRow:
        return self.per_row if at == slice(0, self.n) else take(self.per_row, at)

    def _present(self, x: Tensor, at: slice) -> Chunk:
        per_row, scaling = self._per_row(at), self.scaling
        if self.grid is not None:
            x = self.grid.place(x)
        if self.regression is not None and per_row.covariates is not None:
            x = self.regression.residuals(x, per_row.covariates)
        if self.fill is not None:
            x = self.fill(x)
        if scaling is not None:
            x = x - scaling.center
            if scaling.units is not None:
                x *= outer(scaling.units)
            if scaling.radius is not None:
                near = (x.norm(dim=1) <= scaling.radius).to(x.dtype)
                per_row = replace(
                    per_row, weight=near if per_row.weight is None else near * per_row.weight
                )
            if per_row.weight is not None:  # Not even an overflow may come from a weightless row.
                x.masked_fill_(per_row.weight[:, None] == 0, 0)
        return Chunk(x if self.entries is None else x.index_select(1, self.entries), per_row, at)

    def _nothing(self) -> Chunk:
        """One weightless row, which gives a rank without data sums of the right shapes."""
        x = torch.zeros(1, self.p, dtype=self.dtype, device=self.device)
        per_row = map_tensors(lambda column: column.new_zeros(1, *column.shape[1:]), self.per_row)
        return Chunk(x, replace(per_row, weight=x.new_zeros(1)), slice(0, 1))
