"""A data source: the sum of any function over centred chunks."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._kronecker import Dims, Factors, outer
from .._records import map_tensors, take
from .collector import Collector
from .readers import Reader, chunk_rows
from .team import Team
from .transfer import on_device, worth_holding


@dataclass(frozen=True, eq=False)
class Notes:
    """What the user said about each row; all are (n,)."""

    weight: Tensor | None = None
    known: Tensor | None = None  # -1 where unknown
    start: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Placement:
    """How data becomes what a fit sees: (x - center) * the Kronecker product of `units`."""

    center: Tensor  # (p,)
    units: Factors | None = None  # each (pm,)
    radius: Tensor | None = None  # rows further out than this, in those units, get no weight
    scale: float = 1.0  # the factor that all `units` share


@dataclass(frozen=True, eq=False)
class Chunk:
    x: Tensor  # (b, p), centred
    notes: Notes
    rows: slice  # its place among the source's rows

    def weigh(self, values: Tensor) -> Tensor:
        """Multiply (..., b) by the weights of the rows."""
        return values if self.notes.weight is None else values * self.notes.weight

    def add_rows(self, rows: Tensor) -> Tensor:
        """The weighted sum of (b, p) over its rows."""
        return rows.sum(0) if self.notes.weight is None else self.notes.weight @ rows

    def root_weigh(self, rows: Tensor) -> Tensor:
        """Scale (..., b, p) so that its scatter is weighted."""
        return rows if self.notes.weight is None else rows * self.notes.weight.sqrt()[:, None]

    def anchor(self, logits: Tensor) -> Tensor:
        """Rule out, in (R, K, b) logits, every cluster but a row's known one."""
        known = self.notes.known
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
    notes: Notes
    total: float  # the sum of the weights, over all ranks
    batch_size: int | None = None
    team: Team = field(default_factory=Team)
    has_missing: bool = False  # whether any rank has NaN entries
    placement: Placement | None = None
    fill: Callable[[Tensor], Tensor] | None = None  # replaces NaN in uncentred rows
    entries: Tensor | None = None  # the only entries to present; `dims` is then their shape
    held: Tensor | None = None  # (n, p), all rows as presented

    @property
    def p(self) -> int:
        return math.prod(self.dims)

    def placed(self, placement: Placement) -> "Source":
        return replace(self, placement=placement, held=None)

    def narrowed(self, entries: Tensor, dims: Dims) -> "Source":
        """The sub-tensors of shape `dims` at the flat positions `entries`."""
        held = None if self.held is None else self.held.index_select(1, entries)
        return self.team.each(replace(self, entries=entries, dims=dims, held=held)._hold)

    def settled(self) -> "Source":
        """The source ready for many passes: held on the device if it fits, and `total` exact."""
        source = self.team.each(self._hold)
        if self.placement is None or self.placement.radius is None:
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
            if chunk.notes.weight is not None:
                weights.add(chunk.notes.weight)
        notes = replace(self.notes, weight=weights.result() if len(weights) else None)
        return replace(self, held=rows.result().contiguous(), notes=notes)

    def chunks(self, width: int = 0) -> Iterator[Chunk]:
        """Chunks small enough for work that takes `width` numbers a row."""
        if self.held is not None:
            rows = self.batch_size or chunk_rows(self.dims, self.device, width)
            for first in range(0, self.n, rows):
                at = slice(first, min(first + rows, self.n))
                yield Chunk(self.held[at], self._notes(at), at)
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
            if self.team.alone:
                raise
            error = caught
        return self.team.add(sums or function(self._nothing()), error)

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

    def _notes(self, at: slice) -> Notes:
        return self.notes if at == slice(0, self.n) else take(self.notes, at)

    def _present(self, x: Tensor, at: slice) -> Chunk:
        notes, placement = self._notes(at), self.placement
        if self.fill is not None:
            x = self.fill(x)
        if placement is not None:
            x = x - placement.center
            if placement.units is not None:
                x *= outer(placement.units)
            if placement.radius is not None:
                near = (x.norm(dim=1) <= placement.radius).to(x.dtype)
                notes = replace(notes, weight=near if notes.weight is None else near * notes.weight)
            if notes.weight is not None:  # Not even an overflow may come from a weightless row.
                x.masked_fill_(notes.weight[:, None] == 0, 0)
        return Chunk(x if self.entries is None else x.index_select(1, self.entries), notes, at)

    def _nothing(self) -> Chunk:
        """One weightless row, which gives a rank without data sums of the right shapes."""
        x = torch.zeros(1, self.p, dtype=self.dtype, device=self.device)
        notes = map_tensors(lambda note: note.new_zeros(1), self.notes)
        return Chunk(x, replace(notes, weight=x.new_zeros(1)), slice(0, 1))
