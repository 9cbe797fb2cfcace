"""Which numbers of clusters are worth a search, where the user names none."""

import math
from dataclasses import dataclass

import torch

from .._steps.bisecting import merged, pieces
from .._steps.covariance import add_diagonal, ridge, root
from .._steps.merging import group_means
from .far_apart import separated
from .neighbours.search import graph_of
from .neighbours.smoothing import smoothed
from .prepare.prepared import Prepared

FEW = tuple(range(1, 7))  # the search itself can afford to compare these
_MANY, _ENOUGH = 50, 10  # clusters, of which some may not show; and rows for each, so that all do
_FEWEST_LINKED = 20  # rows, for a graph
_MOST_COMMUNITIES, _ROWS_A_COMMUNITY, _RUNG = 256, 8, 1.15
_COMPONENTS, _STEPS = 32, 9
_SURPRISE = 0.2  # the power of its surprise by which an edge within a cluster counts
_MODULAR = 0.4  # the graph of one large, diffuse cluster has no partition of this modularity
_LARGER = {1: 900, 900: 2700}  # the room of the next sample, if one shows very many clusters
_ROOM_FOR_CLUMPS = 1600


@dataclass(frozen=True)
class Count:
    clusters: tuple[int, ...]  # none, if a larger sample would show more
    room: int = 1  # the next sample is to be as large as for this many clusters
    overlapping: bool = False  # whether they are clumps, which do not lie far apart


def worth_trying(prepared: Prepared, room: int, exhaustive: bool) -> Count:
    """The count of clusters that lie far apart, else of the graph's communities, else a few.

    The sample has `room` for so many clusters, and is `exhaustive` if it holds every row.
    """
    if room == _ROOM_FOR_CLUMPS:  # A smaller sample has shown that they do not lie far apart.
        return Count(_overlapping(prepared), room, overlapping=True)
    apart = separated(prepared, None)
    if apart and apart.k > _MANY and (apart.clean or (apart.even and prepared.diffuse)):
        enough = exhaustive or (apart.clean and prepared.sample.n > _ENOUGH * apart.k)
        return Count((apart.sound,)) if enough or room not in _LARGER else Count((), _LARGER[room])
    if apart and apart.clean and apart.sound > 1:
        return Count((apart.sound,))
    if prepared.clumped and not exhaustive:
        # A clump with fewer sampled rows than a row has neighbours joins another by chance.
        return Count((), _ROOM_FOR_CLUMPS)
    return Count(_overlapping(prepared), overlapping=prepared.clumped)


def _overlapping(prepared: Prepared) -> tuple[int, ...]:
    n = prepared.sample.n
    few = tuple(k for k in FEW if k <= max(1, n // 4))
    if n < _FEWEST_LINKED:
        return few
    most = n
    if not prepared.diffuse:  # In few dimensions, a graph sees communities in any cloud.
        most = _normal_clusters(prepared)
        apart = separated(prepared, most) if most > 1 else None
        if apart and apart.clean:
            return (most,)
        if most in few:
            return few
    k, modularity = _communities(prepared)
    if modularity < _MODULAR + n**-0.5:
        return few
    return (k,) if prepared.diffuse else tuple(sorted({*few, min(k, most)}))


def _normal_clusters(prepared: Prepared) -> int:
    """The count with the best classification BIC, for normal clusters of the leading components."""
    x, weight = prepared.scores[:, :_COMPONENTS], prepared.sample.per_row.weight
    weight = torch.ones_like(x[:, 0]) if weight is None else (weight > 0).to(x.dtype)
    (n, d), values = x.shape, []
    most = min(n // 4, _MANY)
    labels, count = pieces(x, min(n // 4, 2 * most), weight)
    for k in range(most, 0, -1):
        labels, count = merged(x, labels, count, k, weight, 2), k
        sizes, means = group_means(x, labels, k, weight)
        residuals = (x - means[labels]) * weight[:, None]
        within = residuals.T @ residuals / n
        lower = root(add_diagonal(within, ridge(within) + x.square().mean() * 1e-8))
        entropy = torch.special.entr(sizes / sizes.sum()).sum()
        values.append(2 * n * (lower.diagonal().log().sum() + entropy) + k * (d + 1) * math.log(n))
    return most - int(torch.stack(values).nan_to_num(math.inf).argmin())


def _communities(prepared: Prepared) -> tuple[int, float]:
    """Merge small pieces rung by rung: the best rung's count, and the highest modularity."""
    graph, weight = graph_of(prepared), prepared.sample.per_row.weight
    x = smoothed(graph, prepared.denoised, (_STEPS,))[0]
    labels, count = pieces(x, min(len(x) // _ROWS_A_COMMUNITY, _MOST_COMMUNITIES), weight)
    k, counts, figures = count, [], []
    while k > 1:
        labels, count = merged(x, labels, count, k, weight, 2), k
        kept, volumes = (part[0] for part in graph.volumes(labels[None], k))
        total = volumes.sum().clamp_min(1e-9)
        kept, chance = kept / total, volumes / total
        surprise = -chance.clamp(1e-9, 1).log()
        figures.append(torch.stack([kept @ surprise**_SURPRISE, kept.sum() - chance @ chance]))
        counts.append(k)
        k = min(k - 1, round(k / _RUNG))
        prepared.settings.tick()
    merits, modularities = torch.stack(figures, 1).tolist()
    return counts[merits.index(max(merits))], max(modularities)
