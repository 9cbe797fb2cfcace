"""Narrow the sample to the slices whose covariance is worth estimating for each candidate."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._data.source import Source
from ..._kronecker import Dims, outer, slice_means

_ALWAYS, _NEVER = 96, 512  # mode sizes that are kept whole, and that never are
_FIBRES = 10  # fibres a slice that a size between the two needs
_FEWEST, _MOST = 32, 128  # slices kept of a mode that is too large
_MOST_ENTRIES = 2**15  # entries in which the candidates search


def allowances(sample: Source) -> list[int]:
    """How many slices of each mode the search can afford."""
    sizes = []
    for size in sample.dims:
        fibres = sample.n * sample.p // size
        large = size > _NEVER or (size > _ALWAYS and fibres < _FIBRES * size)
        sizes.append(min(size, _MOST, max(_FEWEST, fibres // 3)) if large else size)
    while math.prod(sizes) > _MOST_ENTRIES:
        sizes[sizes.index(max(sizes))] -= 1
    return sizes


def screened(sample: Source, variances: Tensor, between: Callable[[], Tensor]) -> Source:
    """The sample without constant slices, and only the most promising if it is too large.

    `variances` (p,) are the entries', and `between()` is the part between some first clusters.
    """
    dims = sample.dims
    spreads, allowed = slice_means(variances, dims), allowances(sample)
    live = torch.stack([spread.count_nonzero() for spread in spreads]).tolist()
    counts = tuple(map(min, live, allowed))
    if counts == dims or not all(live):
        return sample
    promise = _promise(variances, between(), spreads) if counts != tuple(live) else None
    entries = torch.zeros(1, dtype=torch.long, device=sample.device)
    for mode, (size, count, score) in enumerate(zip(dims, counts, spreads, strict=True)):
        if promise is not None:  # A slice has the better of its best entries' two ranks.
            best = torch.stack([_by_slice(each, dims, mode).amax(1) for each in promise])
            ranks = best.argsort(1, descending=True).argsort(1).amin(0)
            score = torch.where(score > 0, -ranks, -size)
        entries = (entries[:, None] * size + score.topk(count).indices.sort().values).flatten()
    return sample.narrowed(entries, counts)


def _promise(variances: Tensor, between: Tensor, spreads: list[Tensor]) -> Tensor:
    """(2, p): each entry's excess variance, and the share of it between the clusters."""
    # A mode's own variances can only be told from a signal if its slices have several entries.
    units = [s / s.mean() if len(variances) >= 8 * len(s) else torch.ones_like(s) for s in spreads]
    return torch.stack([variances / outer(units), between / variances]).nan_to_num(0, 0)


def _by_slice(values: Tensor, dims: Dims, mode: int) -> Tensor:
    """(p,) as (pm, p / pm)."""
    return values.view(math.prod(dims[:mode]), dims[mode], -1).transpose(0, 1).flatten(1)
