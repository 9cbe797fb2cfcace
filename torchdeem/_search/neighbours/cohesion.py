"""Judge partitions by the edges of the graph that they keep."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._records import join
from ..grouping import Start
from ..prepare.prepared import Prepared
from .graph import Graph

_BLOCK = 2**23  # distances held at once
_BALANCE = 0.35  # the share of the edges that clusters of equal size are worth, over a single one
_SNUG = 0.15  # half of a normal cluster is this near its mean, if the next is 4.5 deviations off
_INCUMBENT = 0.01  # the share of the edges by which a warm start must be beaten


@dataclass(frozen=True, eq=False)
class Partition:
    """A start, after its rows have moved to their neighbours' clusters or to the nearest mean."""

    start: Start
    labels: Tensor  # (n,)
    cut: float  # the normalised cut: the sum of the shares of their edges that clusters lose
    merit: float  # it compares partitions with the same K
    clear: bool  # whether its clusters stand clearly apart
    curved: bool  # whether its borders follow the graph, and so may not be linear

    @property
    def value(self) -> float:
        """It compares different K: a second cluster is worth a cut of 0.2, and a tenth 0.1."""
        return 0.38 * self.start.k**0.65 - self.cut


def judged(prepared: Prepared, graph: Graph, starts: list[Start], free: bool) -> list[Partition]:
    """The `starts` share their K. If they are `free`, their rows may move."""
    per_row, k = prepared.sample.per_row, starts[0].k
    labels, known = torch.stack([start.labels for start in starts]), per_row.known
    curved = free and not prepared.diffuse  # Between diffuse clusters, means know better.
    parts = labels.split(max(1, _BLOCK // (k * prepared.sample.n)))
    nearest, clear = join([_by_nearest_mean(part, prepared.scores, k) for part in parts])
    if free and per_row.start is None:
        if curved or known is not None:
            labels = torch.cat([_smoothed(graph, row, k, known) for row in labels.split(1)])
        labels = torch.where(clear[:, None], nearest, labels)
    kept, volumes = graph.volumes(labels, k)
    cuts = (1 - kept / volumes.clamp_min(1e-9)).sum(1)
    merits = modularity(kept, volumes, k) + clear
    if known is not None:  # Do the neighbours of the known rows agree with them?
        right = (graph.smoothed(labels, k) == known).sum(1).to(cuts.dtype)
        merits = merits + 2 * right / (known >= 0).sum().clamp_min(1)
    figures = torch.stack([cuts, merits, clear], 1).tolist()
    prepared.settings.tick()
    return [
        Partition(
            start, row, cut, merit + _INCUMBENT * start.incumbent, bool(apart), curved and not apart
        )
        for start, row, (cut, merit, apart) in zip(starts, labels, figures, strict=True)
    ]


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


def _by_nearest_mean(labels: Tensor, points: Tensor, k: int) -> tuple[Tensor, ...]:
    """`labels` (R, n) after a few k-means steps, and whether (R,) they stand clearly apart.

    Neighbours can misplace a row far out in a cluster's tail; between such clusters, means cannot.
    """
    clusters = torch.arange(k, device=labels.device)[:, None]
    norms = points.square().sum(1)
    for _ in range(3):
        members = (labels[:, None] == clusters).to(points.dtype)
        sizes = members.sum(2, keepdim=True)
        means = members @ points / sizes.clamp_min(1)
        apart = (means * -2) @ points.T
        apart.add_(norms).add_(means.square().sum(2, keepdim=True))
        left_out = (sizes.clamp_min(1) / (sizes - 1).clamp_min(1)).square().mT
        own = labels[:, None]
        apart.scatter_(1, own, apart.gather(1, own) * left_out.gather(2, own))
        nearest, labels = apart.min(1)
    second, others = apart.scatter_(1, labels[:, None], math.inf).min(1)
    span = torch.cdist(means, means).square().flatten(1).gather(1, labels * k + others)
    # Where a row lies on the line from its nearest mean (0) to the next (1).
    place = (nearest - second + span) / (2 * span)
    snug = members @ (place.abs() < _SNUG).to(members.dtype)[..., None]
    return labels, ((2 * snug > sizes) & (sizes > 2)).all(1)[:, 0]
