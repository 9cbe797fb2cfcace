"""Find clear groups among the rows that lie furthest from their clusters."""

import math

import torch
from torch import Tensor

from .merging import (
    APART,
    agglomerated,
    deviance_costs,
    free_cost,
    group_means,
    grouped,
    squared_distances,
)

_WIDTHS = (1, 2, 4)  # how much wider than the others a new cluster may be
_FEWEST_ROWS = 3
_SURPRISE = 5.0  # the least log-odds against a group that is mere chance
_NEAR = 0.25  # of a group's squared distance from any cluster: within it, other rows must be few
_FEW = 0.25  # of the group's own


def clear_groups(sizes: Tensor, centres: Tensor, x: Tensor, labels: Tensor) -> tuple[Tensor, int]:
    """(m,) each row's group, the clearest first, or -1; and the number of groups.

    The rows `x` (m, d) and the clusters' `centres` (K, d) are whitened.
    """
    d, squares = x.shape[1], (x - centres[labels]).square().sum(1)
    usual = d + 2 * math.sqrt(2 * d) + APART / 3
    for width in _WIDTHS:
        strange = (squares > usual * width**2).nonzero()[:, 0]
        if len(strange) < _FEWEST_ROWS:
            break
        member, count = _groups(sizes, centres / width, x / width, strange)
        if count:
            return member, count
    return torch.full_like(labels, -1), 0


def _groups(sizes: Tensor, centres: Tensor, far: Tensor, at: Tensor) -> tuple[Tensor, int]:
    """The groups among the rows `at`."""
    (k, d), m = centres.shape, len(far)
    member = at.new_full((m,), -1)
    x = far[at]
    every = torch.cat([sizes.clamp_min(1), torch.ones_like(x[:, 0])]), torch.cat([centres, x])
    owners = agglomerated(*every, deviance_costs, 1, free_cost(d))
    labels, count = owners[k:], k + len(at)
    rows, middles = group_means(x, labels, count, None)
    scatter = grouped((x - middles[labels]).square().sum(1, keepdim=True), labels, count, None)[1]
    new = rows >= _FEWEST_ROWS
    new[owners[:k]] = False
    if not len(groups := (new & (scatter[:, 0] > 1e-6 * d)).nonzero()[:, 0]):  # Copies are one row.
        return member, 0
    rows, middles = rows[groups], middles[groups]
    spread = scatter[groups, 0] / (rows - 1)
    distance = squared_distances(middles, centres).amin(1) - spread / rows
    inside = torch.zeros(len(groups), m, dtype=torch.bool, device=x.device)
    inside[:, at] = labels == groups[:, None]
    near = squared_distances(middles, far) < (spread + _NEAR * distance)[:, None]
    others = (near & ~inside).sum(1)
    clear = (distance > (_FEW * spread).clamp_min(APART)) & (others <= _FEW * rows)
    clear &= _surprise(rows, distance / spread, d, len(at)) > _SURPRISE
    order = (distance * rows).where(clear, -1).argsort(descending=True)[: int(clear.sum())]
    if not len(order):
        return member, 0
    # A group near a clearer one may be a piece of it. If not, it will stand out again.
    close = squared_distances(middles[order]) < _NEAR * distance[order, None]
    order = order[~close.tril(-1).any(1)]
    found, place = inside[order].max(0)
    return place.where(found, -1), len(order)


def _surprise(rows: Tensor, contrast: Tensor, d: int, count: int) -> Tensor:
    """Minus the log of the chance that some `rows` of `count` random directions agree so well.

    The share of their squares that lies in their mean has a beta law; this is Chernoff's bound.
    """
    usual = 1 / rows
    rest = (1 - usual) / (1 + contrast.relu())
    divergence = usual * (usual / (1 - rest)).log() + (1 - usual) * ((1 - usual) / rest).log()
    choices = math.lgamma(count + 1) - (rows + 1).lgamma() - (count - rows + 1).lgamma()
    return rows * d / 2 * divergence - choices
