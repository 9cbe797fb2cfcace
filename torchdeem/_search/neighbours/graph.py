"""A neighbour graph of the sample: a guide to its clusters where the model does not hold."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding, embedding_bag, normalize
from torch.utils.weak import WeakIdKeyDictionary

from ..._linalg import eigvalsh
from ..._steps.bisecting import pieces
from ..._steps.covariance import shrink, whiteners
from ..._steps.merging import group_means, grouped

_NEIGHBOURS, _DIFFUSE_NEIGHBOURS = 12, 25
_WHITENING = 0.15  # the power of their variances by which diffuse components are divided
_BLOCK = 512  # rows compared with the whole sample at once
_CELL, _CANDIDATES = 128, 3000  # rows that share their candidates, where there are too many for all
_CELL_COMPONENTS = 64
_PROBES = 1500  # rows whose neighbourhoods set the metric
_LINKED = WeakIdKeyDictionary()  # graphs live as long as their scores, which two stages may share


@dataclass(frozen=True, eq=False)
class Graph:
    """A symmetric weighted graph, by rows."""

    sources: Tensor  # (edges,)
    targets: Tensor  # (edges,)
    offsets: Tensor  # (n,) where each row's edges begin
    weights: Tensor  # (edges,)
    degree: Tensor  # (n, 1)

    @classmethod
    def of(cls, scores: Tensor, k: int, diffuse: bool) -> "Graph":
        """Link each row of principal `scores` with its neighbours, by how many they share."""
        n = len(scores)
        most = min(_DIFFUSE_NEIGHBOURS, n // 8 + 3) if diffuse else _NEIGHBOURS
        count = min(most, max(3, int(n / k / (1.3 if diffuse else 1.5))), n - 1)
        graphs: dict[tuple[int, bool], Graph] = _LINKED.setdefault(scores, {})
        if (count, diffuse) not in graphs:
            graphs[count, diffuse] = cls._linking(scores, count, diffuse)
        return graphs[count, diffuse]

    @classmethod
    def _linking(cls, scores: Tensor, count: int, diffuse: bool) -> "Graph":
        n = len(scores)
        x = directions(scores) if diffuse else _coordinates(scores, count)
        near = _by_cells(x, count) if diffuse and n > 2 * _CANDIDATES else _neighbours(x, n, count)
        rows = torch.arange(n, device=scores.device)
        common = _shared(torch.cat([rows[:, None], near], 1))
        weights = (common.to(scores.dtype) / (2 * count + 2 - common)).flatten().repeat(2)
        tails, heads = rows.repeat_interleave(count), near.flatten()
        sources, order = torch.cat([tails, heads]).sort(stable=True)
        targets = torch.cat([heads, tails])[order]
        edges = sources, targets, torch.searchsorted(sources, rows), weights[order]
        return cls(*edges, cls(*edges, scores).times(torch.ones_like(scores[:, :1])))

    def times(self, columns: Tensor) -> Tensor:
        """The adjacency matrix times `columns` (n, c)."""
        return embedding_bag(
            self.targets, columns, self.offsets, mode="sum", per_sample_weights=self.weights
        )

    def members(self, labels: Tensor, k: int) -> Tensor:
        """(n, R * K) indicators of `labels` (R, n)."""
        clusters = torch.arange(k, device=labels.device)
        return (labels.T[..., None] == clusters).flatten(1).to(self.degree.dtype)

    def smoothed(self, labels: Tensor, k: int) -> Tensor:
        """Move each row to the cluster from which a short walk is likeliest to reach it."""
        for _ in range(3):
            mass = self.members(labels, k)
            mass /= (mass * self.degree).sum(0).clamp_min(1e-9)
            mass = self.times(self.times(mass) / self.degree)
            labels = mass.unflatten(1, (-1, k)).argmax(2).T
        return labels

    def volumes(self, labels: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """(R, K) the edge weight within each cluster, and that of all its edges."""
        rows, edges = len(self.degree), torch.arange(len(self.targets), device=labels.device)
        tails, heads = (
            labels.gather(1, ends.expand(len(labels), -1)) for ends in (self.sources, self.targets)
        )
        same = (tails == heads).T * self.weights[:, None]
        kept = embedding_bag(edges, same.contiguous(), self.offsets, mode="sum").T
        both = torch.stack([kept, self.degree.T.expand_as(kept)], 2).flatten(0, 1)
        cells = labels + k * torch.arange(len(labels), device=labels.device)[:, None]
        sums = grouped(both, cells.view(len(labels) * rows), len(labels) * k, None)[1]
        return sums[:, 0].view(-1, k), sums[:, 1].view(-1, k)


def directions(scores: Tensor) -> Tensor:
    """Rows of unit length, with the leading components faded a little."""
    variances = scores.square().mean(0)
    least = variances.max() * 1e-6 + torch.finfo(scores.dtype).tiny
    return normalize(scores / (variances + least) ** _WHITENING, eps=1e-30)


def _shared(circles: Tensor) -> Tensor:
    """(n, c) how many of `circles` (n, 1 + c), a row and its neighbours, each neighbour's has."""
    found = []
    for block in circles.split(_BLOCK):
        inside = block.new_zeros(len(block), len(circles), dtype=torch.bool).scatter_(
            1, block, True
        )
        theirs = embedding(block[:, 1:], circles)
        found.append(inside.gather(1, theirs.flatten(1)).view_as(theirs).sum(2))
    return torch.cat(found)


def _by_cells(x: Tensor, count: int) -> Tensor:
    """Each unit row's nearest others, among those nearest to the mean of its k-means cell."""
    labels, cells = pieces(x[:, :_CELL_COMPONENTS].contiguous(), len(x) // _CELL, None)
    sizes, means = group_means(x, labels, cells, None)
    order, closeness, found = labels.argsort(stable=True), [], []
    offered = (means @ x.T).topk(_CANDIDATES, sorted=False).indices
    for rows, candidates in zip(order.split(sizes.long().tolist()), offered, strict=True):
        cosines = x.index_select(0, rows) @ x.index_select(0, candidates).T
        top = cosines.topk(count + 1, sorted=False)  # The row itself is usually among them.
        closeness.append(top.values)
        found.append(candidates[top.indices])
    near = torch.cat(found)
    others = torch.cat(closeness).masked_fill_(near == order[:, None], -2)
    return near.gather(1, others.topk(count, sorted=False).indices)[order.argsort()]


def _coordinates(scores: Tensor, count: int) -> Tensor:
    """Where to look for neighbours: direction and log distance from the centre.

    Directions are taken with the components half whitened, and then again with the differences
    between neighbours whitened, which fades whatever varies within a cluster.
    """
    variances, squares = scores.square().mean(0), scores.square().sum(1, keepdim=True)
    if not variances.sum() > 0:
        return scores
    radius = (squares + _core(variances)).log() / 2
    half = scores / (variances + variances.max() * 1e-8) ** 0.25
    first = _directions(half)
    near = _neighbours(torch.cat([first, radius], 1), _PROBES, count)
    first = first[:, :-1]
    steps = (first[:: math.ceil(len(first) / _PROBES), None] - first[near]).flatten(0, 1)
    local = (
        steps.T @ steps + torch.eye(steps.shape[1], device=steps.device, dtype=steps.dtype) * 1e-9
    )
    second = _directions(first @ whiteners((shrink(local, 0.08),))[0].T)
    return torch.cat([second, radius - radius.mean()], 1)


def _core(variances: Tensor) -> Tensor:
    """The squared radius within which direction means little; it matters in few dimensions."""
    return 0.3 * (variances / variances.sum()) @ variances


def _directions(x: Tensor) -> Tensor:
    values = eigvalsh(x.T @ x / len(x))
    return normalize(torch.cat([x, _core(values).sqrt().expand(len(x), 1)], 1), eps=1e-30)


def _neighbours(x: Tensor, most: int, count: int) -> Tensor:
    """The nearest other rows to at most `most` evenly spaced rows of `x`."""
    rows = torch.arange(0, len(x), math.ceil(len(x) / most), device=x.device)
    squares, found = x.square().sum(1), []
    for block in rows.split(_BLOCK):
        closeness = torch.addmm(squares, x[block], x.T, beta=-0.5)
        closeness.scatter_(1, block[:, None], -torch.inf)
        found.append(closeness.topk(count, sorted=False).indices)
    return torch.cat(found)
