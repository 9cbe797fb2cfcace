"""Agglomerative clustering of clusters, by their sizes and means alone, many pairs at a time."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .labels import group_means

Costs = Callable[[Tensor, Tensor], Tensor]  # (m, m) of merges, from sizes (m,) and means (m, d)

_HOST_WORK = 2**24  # products in a round, up to which launching them is most of a GPU's time


def squared_distances(points: Tensor, others: Tensor) -> Tensor:
    """Return the (m, r) squared distances from `points` (m, d) to `others` (r, d)."""
    table = torch.addmm(others.square().sum(1), points, others.T, alpha=-2)
    return table.add_(points.square().sum(1, keepdim=True)).relu_()


def ward_costs(sizes: Tensor, means: Tensor) -> Tensor:
    """Return the scatter that each merge adds, which is Ward's criterion."""
    inverse = sizes.reciprocal()
    return squared_distances(means, means).div_(inverse + inverse[:, None])


def deviance_costs(sizes: Tensor, means: Tensor) -> Tensor:
    """Return what each merge adds to a mixture's classification deviance, for whitened `means`.

    A merge saves the entropy of telling the two apart. So, unlike by Ward's criterion, the halves
    of one normal cluster cost less than nothing, however large they are.
    """
    total, own, both = sizes.sum(), torch.special.entr(sizes), sizes + sizes[:, None]
    entropy = (both + torch.finfo(both.dtype).tiny).log_().mul_(both).add_(own).add_(own[:, None])
    return ward_costs(sizes, means).div_(total).log1p_().mul_(total).sub_(entropy, alpha=2)


def noise_deviance(d: int) -> float:
    """Return the deviance that a further mean of `d` whitened entries may gain on noise alone."""
    return 2.0 * d + 10


def agglomerated(
    sizes: Tensor, means: Tensor, costs: Costs, k: int, limit: float = math.inf
) -> Tensor:
    """Merge until `k` clusters are left, or no merge costs less than `limit`.

    Returns the (m,) cluster that each one has joined. The larger of two keeps its number.
    """
    device = sizes.device
    if len(sizes) * means.numel() <= _HOST_WORK:  # Each round would wait for the device.
        both = torch.cat([sizes[:, None], means], 1).cpu()
        sizes, means = both[:, 0].contiguous(), both[:, 1:].contiguous()
    numbers = place = torch.arange(len(sizes), device=sizes.device)
    while len(sizes) > k:
        targets = _cheapest_moves(sizes, costs(sizes, means), len(sizes) - k, limit)
        stays = targets == torch.arange(len(sizes), device=sizes.device)
        staying = stays.nonzero()[:, 0]
        if len(staying) == len(sizes):
            break
        new = (stays.cumsum(0) - 1)[targets]
        sizes, means = group_means(means, new, len(staying), sizes)
        numbers, place = numbers[staying], new[place]
    return numbers[place].to(device)


def _cheapest_moves(sizes: Tensor, table: Tensor, most: int, limit: float) -> Tensor:
    """Choose, for at `most` so many clusters, a larger one to join. The others name themselves."""
    own = torch.arange(len(sizes), device=sizes.device)
    table = table.minimum(table.T)
    table.diagonal().fill_(math.inf)
    best, partner = table.min(1)
    cheap = best <= best.sort().values[math.ceil(most * 2 / 3) - 1]
    smaller = (sizes < sizes[partner]) | ((sizes == sizes[partner]) & (own > partner))
    moves = cheap & smaller & (best < limit)
    moves &= ~moves[partner]
    moves &= moves.cumsum(0) <= most  # Ties may offer more than are needed.
    return torch.where(moves, partner, own)
