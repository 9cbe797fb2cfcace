"""Shared-nearest-neighbour graphs (Jarvis and Patrick, 1973), for several views of the same rows.

The graphs of all views are the blocks of one sparse matrix, so one operation serves them all.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

_BLOCK = 2**21  # distances held at once


def nearest_neighbours(points: Tensor, count: int, most: int | None = None) -> Tensor:
    """Find the `count` nearest other rows in each view of `points` (V, n, d), as (V, m, count).

    They are found for all rows, or for the first `most`.
    """
    views, n, _ = points.shape
    m, step = min(n, most or n), max(1, _BLOCK // (views * n))
    squares, found = points.square().sum(2)[:, None], []
    for first in range(0, m, step):
        block = points[:, first : min(m, first + step)]
        closeness = torch.baddbmm(squares, block, points.mT, beta=-0.5)
        closeness.diagonal(first, 1, 2).fill_(-torch.inf)
        found.append(closeness.topk(count, sorted=False).indices)
    return torch.cat(found, 1)


@dataclass(frozen=True, eq=False)
class Graphs:
    """V symmetric weighted graphs on n nodes each, in compressed sparse rows."""

    targets: Tensor  # (edges,) numbered through all V * n nodes
    offsets: Tensor  # (V * n,) where each node's edges begin
    weights: Tensor  # (edges,)
    degree: Tensor  # (V, n, 1)

    @classmethod
    def of(cls, points: Tensor, count: int) -> "Graphs":
        """Link each row of `points` (V, n, d) with its `count` nearest neighbours.

        An edge weighs the Jaccard index of the neighbourhoods of its two ends.
        """
        views, n, _ = points.shape
        near = nearest_neighbours(points, count)
        nodes = torch.arange(views * n, device=points.device).view(views, n, 1)
        heads = (near + nodes[:, :1]).flatten(0, 1)
        common = _in_common(torch.cat([nodes % n, near], 2).flatten(0, 1), heads, n)
        weights = (common.to(points.dtype) / (2 * count + 2 - common)).flatten().repeat(2)
        tails, heads = nodes.expand_as(near).flatten(), heads.flatten()
        sources, order = torch.cat([tails, heads]).sort(stable=True)
        offsets = torch.searchsorted(sources, nodes.flatten())
        edges = torch.cat([heads, tails])[order], offsets, weights[order]
        ones = torch.ones_like(points[..., :1])
        return cls(*edges, cls(*edges, ones).times(ones))

    def only(self, view: int) -> "Graphs":
        """Keep the graph of one view. All views have the same number of edges."""
        views, n, _ = self.degree.shape
        edges = len(self.targets) // views
        own = slice(view * edges, (view + 1) * edges)
        offsets = self.offsets[view * n : (view + 1) * n] - own.start
        return Graphs(
            self.targets[own] - view * n, offsets, self.weights[own], self.degree[view, None]
        )

    def times(self, columns: Tensor) -> Tensor:
        """Multiply `columns` (V, n, c) by each view's adjacency matrix."""
        flat = columns.flatten(0, 1).contiguous()
        sums = embedding_bag(
            self.targets, flat, self.offsets, mode="sum", per_sample_weights=self.weights
        )
        return sums.view(columns.shape)

    def volumes(self, members: Tensor) -> tuple[Tensor, Tensor]:
        """Measure the clusters whose indicators are `members` (V, S, K, n).

        Returns two (V, S, K) shares of a graph's weight: that of the edges within each cluster,
        and that of all edges from it.
        """
        columns = members.flatten(1, 2).mT
        total = self.degree.sum(1)
        within = (self.times(columns) * columns).sum(1) / total
        touching = (self.degree.mT @ columns)[:, 0] / total
        return within.view(members.shape[:3]), touching.view(members.shape[:3])


def _in_common(circles: Tensor, heads: Tensor, n: int) -> Tensor:
    """Count the rows that each of `circles` (a row and its neighbours) shares with its `heads`'."""
    found, step = [], max(1, _BLOCK // n)
    for own, others in zip(circles.split(step), heads.split(step), strict=True):
        inside = own.new_zeros(len(own), n, dtype=torch.bool).scatter_(1, own, True)
        theirs = circles.index_select(0, others.flatten()).view(len(own), -1)
        found.append(inside.gather(1, theirs).view(*others.shape, -1).sum(2))
    return torch.cat(found)
