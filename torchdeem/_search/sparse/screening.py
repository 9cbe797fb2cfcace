"""Narrow the rows to the slices whose covariance is worth estimating for each candidate.

This is sure independence screening (Fan and Lv, 2008), by whole slices so that a tensor remains.
"""

import math

import torch
from torch import Tensor

from ..._algebra.labels import group_means
from ..._algebra.modes import Dims, fibres, outer, slice_means
from ..prepare.rows import LinearMap, Rows
from .check import are_uncorrelated

_ALWAYS, _NEVER = 96, 512  # mode sizes that are kept whole, and that never are
_FIBRES = 10  # fibres a slice that a size between the two needs
_FEWEST, _MOST = 32, 128  # slices kept of a mode that is too large
_MOST_ENTRIES = 2**15
_WEAK = 10.0  # the sum of an entry's squared correlations, which is 9.5 under AR(1) with 0.9


def allowances(n: int, dims: Dims) -> Dims:
    """Say how many slices of each mode a search of `n` rows can afford."""
    sizes = []
    for size in dims:
        count = n * math.prod(dims) // size
        large = size > _NEVER or (size > _ALWAYS and count < _FIBRES * size)
        sizes.append(min(size, _MOST, max(_FEWEST, count // 3)) if large else size)
    while math.prod(sizes) > _MOST_ENTRIES:
        sizes[sizes.index(max(sizes))] -= 1
    return tuple(sizes)


def can_be_screened(rows: Rows, labels: Tensor, k: int) -> bool:
    """Tell whether the entries of a vector that is too long are correlated only weakly.

    Screening relies on that, and any few entries of a vector would pass the model check.
    """
    if len(rows.dims) > 1 or allowances(len(rows), rows.dims) == rows.dims:
        return True
    return are_uncorrelated(rows.x, labels, k, _WEAK)


def screened(rows: Rows, labels: Tensor, k: int) -> Rows:
    """Drop constant slices, and the least promising of too many, given some first `labels`."""
    dims, spreads = rows.dims, slice_means(rows.variances, rows.dims)
    live = tuple(torch.stack([spread.count_nonzero() for spread in spreads]).tolist())
    counts = tuple(map(min, live, allowances(len(rows), dims)))
    if counts == dims or not all(live):
        return rows
    promise = None if counts == live else _promise(rows, labels, k, spreads)
    entries = torch.zeros(1, dtype=torch.long, device=labels.device)
    for mode, (size, count, score) in enumerate(zip(dims, counts, spreads, strict=True)):
        if promise is not None:  # A slice has the better of its best entries' two ranks.
            best = fibres(promise[:, None], dims, mode).amax(2)
            ranks = best.argsort(1, descending=True).argsort(1).amin(0)
            score = torch.where(score > 0, -ranks, -size)
        entries = (entries[:, None] * size + score.topk(count).indices.sort().values).flatten()
    return rows.mapped(LinearMap(math.prod(dims), entries), counts)


def _promise(rows: Rows, labels: Tensor, k: int, spreads: list[Tensor]) -> Tensor:
    """Return (2, q): each entry's excess variance, and its share between the clusters."""
    variances, (sizes, means) = rows.variances, group_means(rows.x, labels, k, None)
    # A mode's own variances can only be told from a signal if its slices have several entries.
    units = [s / s.mean() if len(variances) >= 8 * len(s) else torch.ones_like(s) for s in spreads]
    between = sizes @ means.square() / len(rows)
    return torch.stack([variances / outer(units), between / variances]).nan_to_num(0, 0)
