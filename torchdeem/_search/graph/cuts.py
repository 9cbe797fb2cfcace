"""Ways to cut V graphs into K clusters, and the modularity of a cut."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._algebra.kmeans import affordable_runs, bisected, bisecting_kmeans, kmeans, reassigned
from ..._algebra.labels import compacted, group_means, indicators
from ..._algebra.linalg import eigh, orthonormal
from ..._algebra.merging import agglomerated, ward_costs
from ..._algebra.neighbours import Graphs
from ..._algebra.random import normal_like

MOST_DIFFUSED = 64  # clusters, beyond which a diffusion map has too many dimensions to be worth it

_BALANCE = 0.35  # the share of the edges that clusters of equal size are worth, over a single one


def diffusion_map(graphs: Graphs, k: int, generator: torch.Generator) -> Tensor:
    """Return (V, n, c) points that lie close where a random walk links their rows.

    These are the leading eigenvectors of the walk (Coifman and Lafon, 2006), after as many steps
    as leave about `k` of them, on the unit sphere.
    """
    scale = graphs.degree.rsqrt()
    views, n, _ = scale.shape
    width = min(n, 2 * k + 6)

    def walk(columns: Tensor) -> Tensor:
        return graphs.times(columns * scale).mul_(scale)

    block = normal_like(scale, (1, n, width), generator).expand(views, -1, -1)
    for _ in range(3):  # Subspace iteration, with a Chebyshev filter that damps -0.6 to 0.8.
        before, block = block, walk(block).mul_(1.4).sub_(block, alpha=0.15)
        for _ in range(9 if n > 10 * width else 2):
            before, block = block, walk(block).mul_(2.8).sub_(block, alpha=0.3).sub_(before)
        block = orthonormal(block).contiguous()
    values, turn = eigh(block.mT @ walk(block))
    edge = values[:, min(k, width - 1), None].clamp_min(0.05)
    fading = (values.relu() / edge) ** (0.75 / (1 - edge).clamp_min(1e-3))
    return normalize(block @ (turn * fading[:, None]), dim=2, eps=1e-30)


def by_kmeans(points: Tensor, k: int, generator: torch.Generator, runs: int) -> Tensor:
    """Return the (V, n) labels of the best of a few `runs` on `points` (V, n, d)."""
    points = points - points.mean(1, keepdim=True)
    return kmeans(points, k, generator, affordable_runs(points, k, runs), max_iter=16)[:, 0]


def smoothed(graphs: Graphs, points: Tensor, steps: tuple[int, ...]) -> list[Tensor]:
    """Average `points` (V, n, d) with their neighbours' so many times, and give their directions.

    A long walk gathers a large cluster into one place, so that very uneven sizes show.
    """
    found = []
    for step in range(1, max(steps) + 1):
        points = graphs.times(points).div_(graphs.degree)
        if step in steps:
            found.append(normalize(points, dim=2, eps=1e-30))
    return found


def by_ward(smooth: list[Tensor], k: int) -> Tensor:
    """Return (S, n) labels for S `smooth` versions (n, d) of the rows, the smoothest last.

    All merge the same small pieces by Ward's criterion: those of the smoothest, whose cuts noise
    moves least. Each cluster is then cut in two and merged once more.
    """
    most = max(k, min(len(smooth[-1]) // 6, 3 * k + 16))
    first, count = bisecting_kmeans(smooth[-1], most, None)
    found = []
    for x in smooth:
        halves = bisected(x, merged(x, first, count, k), k, None)
        found.append(merged(x, reassigned(x, halves, 2 * k, None, 2), 2 * k, k))
    return torch.stack(found)


def merged(x: Tensor, labels: Tensor, count: int, k: int) -> Tensor:
    """Merge `count` clusters of `x` (n, d) down to `k` by Ward's criterion, and let rows settle."""
    owners = compacted(agglomerated(*group_means(x, labels, count, None), ward_costs, k))[0]
    return reassigned(x, owners[labels], k, None, 3)


def settled(graphs: Graphs, labels: Tensor, k: int, known: Tensor | None = None) -> Tensor:
    """Move each row of `labels` (V, S, n) to the cluster from which a short walk reaches it best.

    A cut that would lose a cluster that way stays as it is.
    """
    first = labels
    for _ in range(2 if known is None else 8):  # Known labels need time to spread.
        labels = labels if known is None else torch.where(known < 0, labels, known)
        mass = indicators(labels, k, graphs.degree.dtype).flatten(1, 2).mT
        mass = mass / (graphs.degree.mT @ mass).clamp_min(1e-9)
        mass = graphs.times(graphs.times(mass) / graphs.degree)
        labels = mass.unflatten(2, (-1, k)).max(3).indices.mT
    whole = indicators(labels, k, torch.bool).any(3).all(2, keepdim=True)
    return torch.where(whole, labels, first)


def volumes(graphs: Graphs, labels: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the (V, S, K) shares of the edges within each cluster, and of those from it."""
    return graphs.volumes(indicators(labels, k, graphs.degree.dtype))


def modularity(within: Tensor, touching: Tensor) -> Tensor:
    """Return Newman's modularity: the share of edges within clusters, less that of chance."""
    return within.sum(-1) - touching.square().sum(-1)


def log_modularity(within: Tensor, touching: Tensor) -> Tensor:
    """Charge for the logarithm of the share that chance gives, which does not vanish with K."""
    chance = touching.square().sum(-1).clamp_min(1e-9)
    return within.sum(-1) - _BALANCE * chance.log() / math.log(within.shape[-1])
