"""Narrow the sample to the slices whose covariance is worth estimating for each candidate."""

import math

import torch
from torch import Tensor

from .._data.source import Source
from .._kronecker import Dims
from .moments import Posterior, cluster_means
from .pilot import Pilot
from .placement import slice_means

_ALWAYS, _NEVER = 96, 512  # mode sizes that are kept whole, and that never are
_FIBRES = 10  # fibres a slice that a size between the two needs
_FEWEST, _MOST = 32, 128  # slices kept of a mode that is too large


def oversized(sample: Source) -> list[bool]:
    """For each mode, whether it is too large for the sample."""
    return [
        size > _NEVER or (size > _ALWAYS and sample.n * sample.p < _FIBRES * size**2)
        for size in sample.dims
    ]


def screened(pilot: Pilot, k: int) -> Source:
    """The sample without constant slices, and with only the most promising of oversized modes."""
    sample, dims = pilot.sample, pilot.sample.dims
    spreads, large = slice_means(pilot.variances, dims), oversized(sample)
    live = torch.stack([spread.count_nonzero() for spread in spreads]).tolist()
    if (tuple(live) == dims and not any(large)) or not all(live):
        return sample
    kept = []
    for mode, (size, count) in enumerate(zip(dims, live, strict=True)):
        score = spreads[mode]
        if large[mode]:
            count = min(count, _MOST, max(_FEWEST, sample.n * sample.p // size // 3))
            score = torch.where(score > 0, _promise(pilot, k, mode), -size)
        kept.append(score.topk(count).indices.sort().values)
    entries = kept[0]
    for index, size in zip(kept[1:], dims[1:], strict=True):
        entries = (entries[:, None] * size + index).flatten()
    return sample.narrowed(entries, tuple(map(len, kept)))


def _promise(pilot: Pilot, k: int, mode: int) -> Tensor:
    """Minus each slice's better rank: by an entry's excess variance, or its share between clusters."""
    sample, labels = pilot.sample, pilot.kmeans(k).labels[:1]
    weights, means = cluster_means(sample, Posterior.from_labels(labels, k))
    variances = _by_slice(pilot.variances, sample.dims, mode)
    between = _by_slice(weights[0] @ means[0].square(), sample.dims, mode)
    scores = torch.stack([variances / variances.mean(0), between / variances]).nan_to_num(0).amax(2)
    return -scores.argsort(1, descending=True).argsort(1).amin(0)


def _by_slice(values: Tensor, dims: Dims, mode: int) -> Tensor:
    """(p,) as (pm, p / pm)."""
    return values.view(math.prod(dims[:mode]), dims[mode], -1).transpose(0, 1).flatten(1)
