"""The bounded random sample on which starts are found and candidates compete."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._algebra.records import map_tensors, take
from .collector import Collector
from .inputs import ArrayReader
from .ranks import Ranks
from .source import Chunk, PerRow, Source

_ROWS, _ROWS_A_CLUSTER = 6000, 100
_FEWEST, _FEWEST_A_CLUSTER = 256, 5
_NUMBERS = 2**25
_ANCHORS = 20  # rows of each known class that are sure to be drawn


@dataclass(frozen=True, eq=False)
class Sample:
    """Distinct rows of positive weight; copies of a row are merged into its weight."""

    source: Source  # local and uncentred
    exhaustive: bool  # whether it stands for every row
    complete: bool  # whether those are all this process's own, so that no other pass is needed


def sample_size(p: int, k: int) -> int:
    """The most rows in the sample, for `k` clusters of `p` entries."""
    fewest, most = max(_FEWEST, _FEWEST_A_CLUSTER * k), max(_ROWS, _ROWS_A_CLUSTER * k)
    return max(fewest, min(most, _NUMBERS // p))


def draw_sample(
    source: Source, k: int, generator: torch.Generator, roughly: bool = False, least: int = 0
) -> Sample:
    """Draw rows from every rank, in proportion to its share, for `k` clusters or `roughly` that.

    It has at `least` so many rows, if the data has, however large each is.
    """
    ranks, weight = source.ranks, source.per_row.weight
    usable = (
        torch.arange(source.n, device="cpu") if weight is None else weight.cpu().nonzero()[:, 0]
    )
    counts = ranks.gather(len(usable))
    if sum(counts) < k and not roughly:
        which = "" if weight is None else " of positive weight"
        raise ValueError(
            f"n_clusters={k} is more than the n_samples={sum(counts)}{which} in X. Ask for fewer "
            "clusters, or pass more samples (dimension 0 counts samples)."
        )
    share = min(1.0, max(least, sample_size(source.p, k)) / sum(counts))
    quotas = [min(count, int(count * share + 0.999)) for count in counts]
    if share < 1:
        known, reference = source.per_row.known, source.per_row.reference
        order = _shuffled(usable, known if reference is None else reference.long(), generator)
        usable = order[: quotas[ranks.rank]].sort().values
    local = ranks.each(lambda: _rows(source, usable))
    if not ranks.alone:
        local = _pooled(local, ranks, sum(quotas[: ranks.rank]), sum(quotas))
    if share < 1 or weight is not None:
        weight = local.per_row.weight
        local = replace(local, total=local.n if weight is None else float(weight.sum()))
    return Sample(_merged(local), share == 1, share == 1 and ranks.alone)


def thinned(sample: Source, k: int, generator: torch.Generator) -> Source:
    """Keep enough rows of a sample to describe `k` clusters, far fewer than to find them."""
    most = max(_ROWS, _FEWEST_A_CLUSTER * k)
    if sample.n <= most:
        return sample
    kept = _rows(
        sample, torch.randperm(sample.n, generator=generator, device="cpu")[:most].sort().values
    )
    weight = kept.per_row.weight
    return replace(kept, total=most if weight is None else float(weight.sum()))


def _shuffled(rows: Tensor, known: Tensor | None, generator: torch.Generator) -> Tensor:
    """`rows` in random order, after a few of each known class."""
    rows = rows[torch.randperm(len(rows), generator=generator, device="cpu")]
    if known is None:
        return rows
    classes, order = known.cpu()[rows].sort(stable=True)
    place = torch.arange(len(rows), device="cpu") - torch.searchsorted(classes, classes)
    first = torch.zeros_like(rows).scatter_(0, order, ((classes >= 0) & (place < _ANCHORS)).long())
    return rows[first.argsort(descending=True, stable=True)]


def _rows(source: Source, index: Tensor) -> Source:
    """The rows at the sorted host `index`, as a local source that can be read in any order."""
    reader, per_row = source.reader, source.per_row
    raw = replace(source, regression=None)  # The copy takes the effects out itself.
    if len(index) < source.n:
        per_row = take(per_row, index.to(source.device))
    if isinstance(reader, ArrayReader):
        reader = reader.subset(index) if len(index) < source.n else reader
        if reader.device == source.device and reader.index is None:
            return replace(source, ranks=Ranks())
        if len(index) * source.p > _NUMBERS:  # Too large to copy: read it anew on each pass.
            return replace(source, reader=reader, n=len(index), per_row=per_row, ranks=Ranks())
        parts = (c.x for c in replace(raw, reader=reader, n=len(index), per_row=per_row).chunks())
    else:
        parts = (c.x[_within(index, c.rows).to(source.device)] for c in raw.chunks())
    return _in_memory(source, _joined(source, parts, len(index)), per_row)


def _joined(source: Source, parts: Iterable[Tensor], count: int) -> Tensor:
    rows = Collector(count)
    rows.add(torch.empty(0, source.p, dtype=source.dtype, device=source.device))
    for part in parts:
        rows.add(part)
    return rows.result()


def _within(index: Tensor, rows: slice) -> Tensor:
    return index[(index >= rows.start) & (index < rows.stop)] - rows.start


def _in_memory(source: Source, x: Tensor, per_row: PerRow) -> Source:
    reader = ArrayReader(x, source.dims, source.dtype)
    return replace(source, reader=reader, n=len(x), per_row=per_row, ranks=Ranks(), grid=None)


def _pooled(local: Source, ranks: Ranks, first: int, size: int) -> Source:
    """Every rank's rows: each writes its own into zeros, and one sum joins them."""

    def pooled(own: Tensor) -> Tensor:
        whole = own.new_zeros(size, *own.shape[1:])
        whole[first : first + len(own)] = own
        return ranks.add([whole])[0]

    raw = replace(local, regression=None)
    x = ranks.each(lambda: _joined(local, (chunk.x for chunk in raw.chunks()), local.n))
    return _in_memory(local, pooled(x), map_tensors(pooled, local.per_row))


def _merged(source: Source) -> Source:
    """Merge equal rows, so that repeating a row is exactly the same as weighting it."""
    for stride in dict.fromkeys(
        [source.p // 32 | 1, 1]
    ):  # A few entries usually tell all rows apart.
        keys = source.map(partial(_hash, stride=stride), 4 * source.p // stride).cpu()
        distinct, group = keys.unique(return_inverse=True)
        if len(distinct) == source.n:
            return source
    rows = torch.arange(source.n, device="cpu")
    firsts, order = (
        torch.zeros_like(distinct)
        .scatter_reduce_(0, group, rows, "amin", include_self=False)
        .sort()
    )
    given = source.per_row.weight
    weight = torch.ones_like(rows, dtype=source.dtype) if given is None else given.cpu()
    weight = weight.new_zeros(len(distinct)).index_add_(0, group, weight)[order]
    merged = _rows(source, firsts)
    return replace(merged, per_row=replace(merged.per_row, weight=weight.to(source.device)))


def _hash(chunk: Chunk, stride: int) -> Tensor:
    """A 64-bit key of each row's bits, covariates and labels."""
    x, z = chunk.x[:, ::stride], chunk.per_row.covariates
    x = x if z is None else torch.cat([x, z], 1)
    words = (x + 0.0).contiguous().view(torch.int32).long()  # -0.0 becomes 0.0
    labels = [
        column[:, None]
        for column in (chunk.per_row.known, chunk.per_row.start)
        if column is not None
    ]
    words = torch.cat([words, *labels], 1)
    words += torch.arange(words.shape[1], device=words.device) << 32
    for _ in range(2):  # Multiplication wraps around, and the shift feeds high bits back.
        words *= 0x2545F4914F6CDD1D
        words ^= words >> 29
    return words.sum(1)
