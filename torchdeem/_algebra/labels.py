"""Labels: their indicators, sums by label, and comparisons of two labellings."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

_FEW = 32  # clusters, up to which a product with their indicators is the faster sum


def indicators(labels: Tensor, k: int, dtype: torch.dtype) -> Tensor:
    """Turn `labels` (..., n) into (..., K, n) zeros and ones. A label of -1 is in no cluster."""
    return (labels[..., None, :] == torch.arange(k, device=labels.device)[:, None]).to(dtype)


def group_sums(x: Tensor, labels: Tensor, k: int, weight: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the sizes (K,) and the sums (K, d) of the rows of `x` (n, d) by label.

    Neither way uses `index_add`, which is not repeatable on CUDA.
    """
    if k <= _FEW:
        members = indicators(labels, k, x.dtype)
        members = members if weight is None else members * weight
        return members.sum(1), members @ x
    ordered, order = labels.sort(stable=True)
    offsets = torch.searchsorted(ordered, torch.arange(k, device=labels.device))
    shares = None if weight is None else weight[order]
    sizes, sums = (
        embedding_bag(order, columns, offsets, mode="sum", per_sample_weights=shares)
        for columns in (torch.ones_like(x[:, :1]), x)
    )
    return sizes[:, 0], sums


def group_means(x: Tensor, labels: Tensor, k: int, weight: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the sizes (K,) and the means (K, d) by label. An empty cluster's mean is zero."""
    sizes, sums = group_sums(x, labels, k, weight)
    return sizes, sums / sizes.clamp_min(torch.finfo(x.dtype).tiny)[:, None]


def compacted(labels: Tensor) -> tuple[Tensor, int]:
    """Number `labels` from 0 without holes, and count them."""
    used, labels = labels.unique(return_inverse=True)
    return labels, len(used)


def matching(labels: Tensor, reference: Tensor, k: int) -> Tensor:
    """Find (R, K): for each row of `labels` (R, n), the cluster that fits each of `reference`.

    This is the Hungarian algorithm. Rows whose `reference` is -1 have no say.
    """
    from scipy.optimize import linear_sum_assignment

    given = reference.cpu()
    pairs = (given * k + labels.cpu())[:, given >= 0]
    tables = [row.bincount(minlength=k * k).view(k, k).numpy() for row in pairs]
    orders = [linear_sum_assignment(table, maximize=True)[1].tolist() for table in tables]
    return torch.tensor(orders, device=labels.device)


def renumbered(labels: Tensor, reference: Tensor, k: int) -> Tensor:
    """Give `labels` (R, n) the cluster numbers of `reference` (n,)."""
    return matching(labels, reference, k).argsort(1).gather(1, labels)


def adjusted_rand_indices(members: Tensor) -> Tensor:
    """Return the (S, S) adjusted Rand indices between S partitions `members` (S, K, n)."""
    count, k, n = members.shape
    table = (members.flatten(0, 1) @ members.flatten(0, 1).T).view(count, k, count, k)
    both = (table * (table - 1)).sum((1, 3)) / (n * (n - 1))  # the share of pairs together in both
    own = both.diagonal()
    chance = own * own[:, None]
    return (both - chance) / ((own + own[:, None]) / 2 - chance).clamp_min(1e-9)


def explained_share(given: Tensor, told: Tensor) -> float:
    """Return Goodman and Kruskal's τ: the share of the labels `told` that `given` explain.

    Both are (K, n) indicators, each with its own K.
    """
    table = given @ told.T
    table = table / table.sum()
    right = (table.square().sum(1) / table.sum(1).clamp_min(1e-9)).sum()
    chance = table.sum(0).square().sum()
    return float((right - chance) / (1 - chance).clamp_min(1e-9))
