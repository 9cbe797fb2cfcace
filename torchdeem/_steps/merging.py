"""Merge clusters by their sizes and means alone, many pairs at a time."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

APART = 36.0  # the squared distance, in deviations, at which two clusters are far apart
_HOST_WORK = 2**24  # products in a round of merges, up to which launching them is most of its time
Costs = Callable[[Tensor, Tensor], Tensor]  # (m, m) of merges, from sizes (m,) and means (m, d)


class Groups:
    """Rows sorted by label, for sums in time that does not grow with K."""

    def __init__(self, labels: Tensor, k: int) -> None:
        ordered, self.order = labels.sort(stable=True)  # `index_add` is not repeatable on CUDA.
        self.offsets = torch.searchsorted(ordered, torch.arange(k, device=labels.device))

    def sums(self, weight: Tensor | None, *columns: Tensor) -> list[Tensor]:
        """(K, d) for each of `columns` (n, d)."""
        shares = None if weight is None else weight[self.order]
        return [
            embedding_bag(self.order, x, self.offsets, mode="sum", per_sample_weights=shares)
            for x in columns
        ]


def grouped(x: Tensor, labels: Tensor, k: int, weight: Tensor | None) -> tuple[Tensor, Tensor]:
    """Sizes (K,) and sums (K, d) of `x` (n, d) by label."""
    sizes, sums = Groups(labels, k).sums(weight, torch.ones_like(x[:, :1]), x)
    return sizes[:, 0], sums


def group_means(x: Tensor, labels: Tensor, k: int, weight: Tensor | None) -> tuple[Tensor, Tensor]:
    """Sizes and means. An empty cluster's mean is zero."""
    sizes, sums = grouped(x, labels, k, weight)
    return sizes, sums.div_(sizes.clamp_min(torch.finfo(x.dtype).tiny)[:, None])


def residuals_from(x: Tensor, means: Tensor, labels: Tensor) -> Tensor:
    """(n, d) each row less the mean of its cluster."""
    own = means.index_select(0, labels)  # Several times faster than `means[labels]` on a CPU.
    return torch.sub(x, own, out=own)


def squared_distances(means: Tensor, others: Tensor | None = None) -> Tensor:
    """(m, m), or (m, r) to `others` (r, d)."""
    others = means if others is None else others
    table = torch.addmm(others.square().sum(1), means, others.T, alpha=-2)
    return table.add_(means.square().sum(1, keepdim=True)).relu_()


def ward_costs(sizes: Tensor, means: Tensor) -> Tensor:
    """The scatter that each merge adds."""
    inverse = sizes.reciprocal()
    return squared_distances(means).div_(inverse + inverse[:, None])


def deviance_costs(sizes: Tensor, means: Tensor) -> Tensor:
    """What each merge adds to a mixture's classification deviance, for whitened `means`.

    It saves the entropy of telling the two apart, so that the halves of one normal cluster cost
    less than nothing, however large they are.
    """
    total, own, both = sizes.sum(), torch.special.entr(sizes), sizes + sizes[:, None]
    entropy = (both + torch.finfo(both.dtype).tiny).log_().mul_(both).add_(own).add_(own[:, None])
    return ward_costs(sizes, means).div_(total).log1p_().mul_(total).sub_(entropy, alpha=2)


def free_cost(d: int) -> float:
    """The deviance that a further mean of `d` entries may gain on noise."""
    return 2.0 * d + 10


def agglomerated(
    sizes: Tensor, means: Tensor, costs: Costs, k: int, limit: float = math.inf
) -> Tensor:
    """(m,) the cluster that each joins, until `k` are left or no merge costs less than `limit`.

    The larger of two keeps its number.
    """
    return _merges(*_where_cheapest(sizes, means), costs, k, limit).to(sizes.device)


def merged_numbers(
    sizes: Tensor, means: Tensor, costs: Costs, k: int, limit: float = math.inf
) -> tuple[Tensor, int]:
    """The same, numbered from 0 without gaps, and how many are left."""
    owners, count = compacted(_merges(*_where_cheapest(sizes, means), costs, k, limit))
    return owners.to(sizes.device), count


def merged_in_each(sizes: Tensor, means: Tensor, costs: Costs, k: int) -> Tensor:
    """`merged_numbers` (V, m) for each of V views, with one trip to the host for all."""
    views = zip(*_where_cheapest(sizes, means), strict=True)
    owners = [compacted(_merges(*view, costs, k, math.inf))[0] for view in views]
    return torch.stack(owners).to(sizes.device)


def _where_cheapest(sizes: Tensor, means: Tensor) -> tuple[Tensor, Tensor]:
    """A few means go to the host, since each round of merges would wait for their device."""
    count, d = means.shape[-2:]
    if count * count * d > _HOST_WORK:
        return sizes, means
    both = torch.cat([sizes[..., None], means], -1).cpu()
    return both[..., 0].contiguous(), both[..., 1:].contiguous()


def _merges(sizes: Tensor, means: Tensor, costs: Costs, k: int, limit: float) -> Tensor:
    numbers = torch.arange(len(sizes), device=sizes.device)
    place = numbers
    while (m := len(sizes)) > k:
        table, own = costs(sizes, means), torch.arange(m, device=sizes.device)
        table = table.minimum(table.T)
        table.diagonal().fill_(math.inf)
        best, partner = table.min(1)
        cheap = best <= best.kthvalue(math.ceil((m - k) * 2 / 3)).values
        smaller = (sizes < sizes[partner]) | ((sizes == sizes[partner]) & (own > partner))
        moves = cheap & smaller & (best < limit)
        moves &= ~moves[partner]
        moves &= moves.cumsum(0) <= m - k  # Ties may offer more than are needed.
        staying = (~moves).nonzero()[:, 0]
        if len(staying) == m:
            break
        new = ((~moves).cumsum(0) - 1)[torch.where(moves, partner, own)]
        sizes, means = group_means(means, new, len(staying), sizes)
        numbers, place = numbers[staying], new[place]
    return numbers[place]


def compacted(labels: Tensor) -> tuple[Tensor, int]:
    """`labels` numbered from 0 without gaps, and how many there are."""
    used, labels = labels.unique(return_inverse=True)
    return labels, len(used)
