"""k-means by cutting every cluster in two and merging back. Nothing in it is random."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .kmeans import lloyd
from .merging import Groups, group_means, merged_in_each, residuals_from, ward_costs

_POWER_STEPS = 4


def cut_in_two(residuals: Tensor, labels: Tensor, k: int, weight: Tensor | None) -> Tensor:
    """Labels (n,) of 2K clusters: each is cut at its mean, across its widest direction."""
    along = residuals.norm(dim=1) ** 4  # The furthest rows give a first direction.
    groups = Groups(labels, k)
    for _ in range(_POWER_STEPS):
        pull = groups.sums(along if weight is None else along * weight, residuals)[0]
        along = normalize(pull, eps=1e-30).index_select(0, labels).mul_(residuals).sum(1)
    return 2 * labels + (along > 0)


def halved(x: Tensor, labels: Tensor, k: int, weight: Tensor | None) -> Tensor:
    """`cut_in_two`, after which the rows settle."""
    residuals = residuals_from(x, group_means(x, labels, k, weight)[1], labels)
    return lloyd(x, cut_in_two(residuals, labels, k, weight), 2 * k, weight, 2)


def pieces(x: Tensor, least: int, weight: Tensor | None) -> tuple[Tensor, int]:
    """Labels of at least `least` clusters, of which some may be empty, and their number."""
    labels, count = torch.zeros(len(x), dtype=torch.long, device=x.device), 1
    while count < least:
        labels, count = halved(x, labels, count, weight), 2 * count
    return labels, count


def merged(
    x: Tensor, labels: Tensor, count: int, k: int, weight: Tensor | None, steps: int
) -> Tensor:
    """From `count` clusters down to `k` by Ward's criterion, and then `steps` of k-means."""
    return merged_views([x], [labels], count, k, weight, steps)[0]


def merged_views(
    views: list[Tensor],
    labels: list[Tensor],
    count: int,
    k: int,
    weight: Tensor | None,
    steps: int,
) -> list[Tensor]:
    """`merged` for several views of the rows, each with its own labels."""
    pairs = list(zip(views, labels, strict=True))
    sizes, means = zip(*(group_means(x, own, count, weight) for x, own in pairs), strict=True)
    owners = merged_in_each(torch.stack(sizes), torch.stack(means), ward_costs, k)
    return [
        lloyd(x, owner[own], k, weight, steps)
        for (x, own), owner in zip(pairs, owners, strict=True)
    ]
