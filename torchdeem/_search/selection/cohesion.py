"""Where the model does not hold: judge partitions by a neighbour graph."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._records import join
from ..sample.graph import Graph
from ..sample.overview import Overview
from ..start import Start

_BLOCK = 2**23  # distances held at once
_BALANCE = 0.35  # the share of the edges that clusters of equal size are worth, over a single one
_SNUG = 0.15  # half of a normal cluster is this near its mean, if the next is 4.5 deviations off
_BORDER, _FEW_ROWS = 0.35, 0.08  # a cut through a normal cluster leaves 0.19 of it this near
_FEW_EDGES = 0.04  # the share of a cluster's edges that may leave it, if it is to stand out
_INCUMBENT = 0.01  # the share of the edges by which a warm start must be beaten


@dataclass(frozen=True, eq=False)
class Partition:
    """A start, after its rows have moved to their neighbours' clusters or to the nearest mean."""

    start: Start
    labels: Tensor  # (n,)
    criterion: str
    value: float  # higher is better; it compares different K
    merit: float = 0.0  # it compares partitions with the same K
    clear: bool = False  # whether its clusters stand clearly apart
    curved: bool = False  # whether its borders follow the graph, and so may not be linear
    stands_out: bool = False  # whether they are clear, or next to no edges cross those borders
    gapped: bool = False  # whether few rows lie between them


def most_cohesive(overview: Overview, starts: list[Start]) -> tuple[Partition, list[Partition]]:
    """The best partition, and all of them."""
    groups = [
        _judged(overview, [start for start in starts if start.k == k], k)
        for k in dict.fromkeys(start.k for start in starts)
    ]
    best = (max(group, key=lambda each: each.merit) for group in groups)
    return max(best, key=lambda each: each.value), [each for group in groups for each in group]


def _judged(overview: Overview, starts: list[Start], k: int) -> list[Partition]:
    per_row = overview.sample.per_row
    if k == 1 or overview.sample.n <= 3:
        return [Partition(start, start.labels, "cohesion", _reward(k)) for start in starts]
    labels = given = torch.stack([start.labels for start in starts])
    graph, known = overview.graph, per_row.known
    free = overview.wants_neighbours
    curved = free and not overview.diffuse  # Between diffuse clusters, means know better.
    parts = given.split(max(1, _BLOCK // (k * overview.sample.n)))
    nearest, clear, gap = join([_by_nearest_mean(part, overview.scores, k) for part in parts])
    if free and per_row.start is None:
        if curved or known is not None:
            labels = torch.cat([_smoothed(graph, row, k, known) for row in labels.split(1)])
        labels = torch.where(clear[:, None], nearest, labels)
    kept, volumes = graph.volumes(labels, k)
    held = kept / volumes.clamp_min(1e-9)
    merits = modularity(kept, volumes, k) + clear
    if known is not None:  # Do the neighbours of the known rows agree with them?
        right = (graph.smoothed(labels, k) == known).sum(1).to(held.dtype)
        merits = merits + 2 * right / (known >= 0).sum().clamp_min(1)
    figures = torch.stack([(1 - held).sum(1), merits, clear, gap], 1).tolist()
    overview.settings.tick()
    found = []
    for start, row, (cut, merit, apart, gapped) in zip(starts, labels, figures, strict=True):
        merit += _INCUMBENT * start.incumbent
        flags = bool(apart), curved and not apart, bool(apart) or cut < _FEW_EDGES * k, bool(gapped)
        found.append(Partition(start, row, "cohesion", _reward(k) - cut, merit, *flags))
    return found


def _smoothed(graph: Graph, labels: Tensor, k: int, known: Tensor | None) -> Tensor:
    for _ in range(1 if known is None else 3):  # Known labels need time to spread.
        smooth = graph.smoothed(labels, k)
        # Smoothing can swallow a cluster that has fewer rows than a row has neighbours.
        whole = graph.members(smooth, k).any(0).view(-1, k).all(1, keepdim=True)
        smooth = torch.where(whole, smooth, labels)
        labels = smooth if known is None else torch.where(known < 0, smooth, known)
    return labels


def modularity(kept: Tensor, volumes: Tensor, k: int) -> Tensor:
    """(R,) the share of edges within clusters, less a charge for the share that chance would give.

    Newman's charge is that share itself, and vanishes for many clusters. This one is its log.
    """
    total = volumes.sum(1, keepdim=True).clamp_min(1e-9)
    chance = (volumes / total).square().sum(1).clamp_min(1e-9)
    return (kept / total).sum(1) - _BALANCE * chance.log() / math.log(k)


def _reward(k: int) -> float:
    """The normalised cut that K clusters are worth: about 0.2 for a second, 0.1 for a tenth."""
    return 0.38 * k**0.65


def _by_nearest_mean(labels: Tensor, points: Tensor, k: int) -> tuple[Tensor, ...]:
    """`labels` (R, n) after a few k-means steps, whether (R,) they stand clearly apart, and
    whether at least there is a gap between them.

    Neighbours can misplace a row far out in a cluster's tail; between such clusters, means cannot.
    """
    clusters = torch.arange(k, device=labels.device)[:, None]
    for _ in range(3):
        members = (labels[:, None] == clusters).to(points.dtype)
        sizes = members.sum(2, keepdim=True)
        means = members @ points / sizes.clamp_min(1)
        apart = torch.cdist(means, points.expand(len(labels), -1, -1))
        apart *= sizes.clamp_min(1) / (sizes - members).clamp_min(1)  # Leave one out.
        near, nearest = apart.square_().topk(2, 1, largest=False)
        labels = nearest[:, 0]
    span = torch.cdist(means, means).square().flatten(1).gather(1, labels * k + nearest[:, 1])
    # Where a row lies on the line from its nearest mean (0) to the next (1).
    place = (near[:, 0] - near[:, 1] + span) / (2 * span)
    snug = (members * (place.abs() < _SNUG)[:, None]).sum(2, keepdim=True)
    gap = ((place > _BORDER).to(points.dtype).mean(1) < _FEW_ROWS) & (sizes > 2).all(1)[:, 0]
    return labels, ((2 * snug > sizes) & (sizes > 2)).all(1)[:, 0], gap
