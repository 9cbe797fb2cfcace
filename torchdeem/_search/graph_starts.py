"""The starts that compete on the neighbour graph, and the criterion by which they do."""

from dataclasses import dataclass
from statistics import median_low

import torch
from torch import Tensor

from .graph import Diffusion, Graph
from .pilot import Pilot
from .settings import Settings
from .starts import Starts, respecting_known, warm_labels

_FEWEST_ROWS = 20  # below this, neighbours are no better a guide than means
_SNUG = 0.15  # half of a normal cluster is this near its mean, if the next is 4.5 deviations off
# On a tie, the graph knows nothing that distances do not; a warm start gives way to a clear gain.
_FAVOUR = {"diffusion": -1e-4, "previous fit": 0.01}


@dataclass(frozen=True, eq=False)
class Contest:
    """The starts with one number of clusters."""

    k: int
    starts: Starts
    values: list[float]  # their cohesion: a reward for K, less the normalised cut
    best: int
    clear: bool  # whether the best one's clusters stand clearly apart


def contests(pilot: Pilot, settings: Settings) -> list[Contest]:
    """One for each number of clusters."""
    sample, generator = pilot.sample, settings.generator
    graph = Graph.of(pilot.scores, median_low(settings.clusters)) if sample.n > 3 else None
    free = not settings.only_kmeans and sample.per_row.start is None
    free &= sample.n >= _FEWEST_ROWS
    diffusion = Diffusion.of(graph, max(settings.clusters), generator) if graph and free else None
    found = []
    for k in settings.clusters:
        if sample.per_row.start is not None:
            starts = Starts(["given labels"], sample.per_row.start[None])
        else:
            starts = pilot.kmeans(k)
            if diffusion and 1 < k < sample.n // 2 - 1:
                starts = (
                    Starts(["diffusion"], diffusion.labels(k, generator, sample.per_row.weight))
                    + starts
                )
            if (warm := warm_labels(sample, settings)) is not None:
                starts += Starts(["previous fit"], warm[None])
            starts = respecting_known(starts, sample, k)
        found.append(_judged(pilot, starts, k, graph, free))
        settings.tick()
    return found


def _judged(pilot: Pilot, starts: Starts, k: int, graph: Graph | None, free: bool) -> Contest:
    """`free` starts may be improved first: by their means if they are clear, else by the graph."""
    labels, known = starts.labels, pilot.sample.per_row.known
    clear = torch.zeros_like(labels[:, 0], dtype=torch.bool)
    if graph is None:
        return Contest(k, starts, [_reward(k)] * len(labels), 0, False)
    if free and k > 1:
        for _ in range(1 if known is None else 3):  # Known labels need time to spread.
            smooth = graph.smoothed(labels, k)
            # Smoothing can swallow a cluster that has fewer rows than a row has neighbours.
            whole = graph.members(smooth, k).any(0).view(-1, k).all(1, keepdim=True)
            smooth = torch.where(whole, smooth, labels)
            labels = smooth if known is None else torch.where(known < 0, smooth, known)
    if k > 1:
        nearest, clear = _by_nearest_mean(starts.labels, pilot.scores, k)
        labels = torch.where(clear[:, None], nearest, labels) if free else labels
    held = graph.cohesion(labels, k)
    merits = held.mean(1) + clear
    if known is not None:  # Do the neighbours of the known rows agree with them?
        right = (graph.smoothed(labels, k) == known).sum(1).to(held.dtype)
        merits = merits + 2 * right / (known >= 0).sum().clamp_min(1)
    values, scores, flags = torch.stack([_reward(k) - (1 - held).sum(1), merits, clear]).tolist()
    scores = [s + _FAVOUR.get(name, 0) for name, s in zip(starts.names, scores, strict=True)]
    best = scores.index(max(scores))
    return Contest(k, Starts(starts.names, labels), values, best, bool(flags[best]))


def _reward(k: int) -> float:
    """The normalised cut that K clusters are worth: about 0.2 for a second, 0.1 for a tenth."""
    return 0.38 * k**0.65


def _by_nearest_mean(labels: Tensor, points: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """`labels` (R, n) after a few k-means steps, and whether (R,) they stand clearly apart.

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
    return labels, ((2 * snug > sizes) & (sizes > 2)).all(1)[:, 0]
