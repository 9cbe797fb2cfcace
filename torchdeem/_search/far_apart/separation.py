"""Split and merge on the sample: clusters that lie far apart, however uneven their sizes.

k-means cuts a large cluster in two sooner than it gives a small one a mean. The mixture's own
deviance does not. So the rows that fit worst become clusters, and the cheapest merges follow.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._steps.bisecting import cut_in_two
from ..._steps.covariance import add_diagonal, shrink, whiteners
from ..._steps.kmeans import lloyd, nearest_mean
from ..._steps.merging import (
    APART,
    compacted,
    deviance_costs,
    free_cost,
    group_means,
    merged_numbers,
    residuals_from,
    squared_distances,
)

_ROUNDS = 8
_MOST_SEEDS = 1500  # where K is not given
_SCRAMBLE = 2654435761  # Fibonacci hashing: seeds from all over, and the same for any random_state
_FEWEST_PULLED = 64
_SETTLED = 2e-4  # the gain in scatter below which the rounds end
_SOUND = 0.9  # the share of the clusters that must be sound, if they are to be clean
_ALIKE = 2.0  # the spread of the residuals' squared norms, over a normal's, of one clean cluster


@dataclass(frozen=True, eq=False)
class Separation:
    labels: Tensor  # (n,)
    k: int
    sound: int  # those that have three rows, and a gap to the next
    clean: bool  # whether the clusters are far apart and nearly normal, so that no more is in them
    even: bool  # whether they spread alike, but for rows that may belong to smaller ones


def separation(x: Tensor, k: int | None, weight: Tensor | None) -> Separation | None:
    """`k` clusters of `x` (n, d), or as many as it shows, unless most of them overlap."""
    n, d = x.shape
    weight = torch.ones_like(x[:, 0]) if weight is None else weight
    count = min(n // 4, 2 * k + 8 if k else _MOST_SEEDS)
    seeds = (torch.arange(n, device=x.device) * _SCRAMBLE % 2**32).argsort()[:count]
    labels, count = compacted(lloyd(x, nearest_mean(x, x[seeds]), count, weight, 1))
    z, scatter = x, torch.inf
    for step in range(_ROUNDS):
        if step < 2:  # The first residuals still hold some of the clusters' differences.
            z = _whitened(x, labels, count, weight)
            residuals = residuals_from(z, group_means(z, labels, count, weight)[1], labels)
            scatter = float(residuals.norm(dim=1).square() @ weight)
        if step:
            labels, count = cut_in_two(residuals, labels, count, weight), 2 * count
        labels, count = _moved(z, labels, count, weight, residuals.norm(dim=1), k)
        sizes, means = group_means(z, labels, count, weight)
        residuals = residuals_from(z, means, labels)
        squares, apart = residuals.norm(dim=1).square(), _nearest(sizes, means)[0] > APART
        figures = [squares @ weight, sizes @ apart.to(sizes.dtype) / sizes.sum()]
        before, (scatter, share) = scatter, torch.stack(figures).tolist()
        if step and share < 0.5:
            return None
        if step and before - scatter < free_cost(d) + _SETTLED * scatter:
            break
    if k is not None and count != k:
        return None
    return _judged(_whitened(x, labels, count, weight), labels, count, weight)


def _judged(z: Tensor, labels: Tensor, count: int, weight: Tensor) -> Separation | None:
    sizes, means = group_means(z, labels, count, weight)
    residuals, own, d = residuals_from(z, means, labels), sizes[labels], z.shape[1]
    squares = residuals.norm(dim=1).square()
    squares = (squares * own / (own - 1).clamp_min(1))[(weight > 0) & (own > 1)]
    if not len(squares):
        return None
    spread = (squares / squares.mean()).var() * d / 2
    sound = (_gapped(residuals, labels, sizes, means, weight) & (sizes > 2)).sum()
    least, typical = squares.sort().values[[len(squares) // 20, len(squares) // 2]]
    lower_spread = ((1 - least / typical) / 1.645).square() * d / 2
    flags = torch.stack(
        [(sound > _SOUND * count) & (spread < _ALIKE), lower_spread < 2 * _ALIKE]
    ).tolist()
    return Separation(labels, count, int(sound), *flags)


def _moved(
    z: Tensor, labels: Tensor, count: int, weight: Tensor, misfit: Tensor, k: int | None
) -> tuple[Tensor, int]:
    """Make a cluster of each of the rows that fit worst, merge, and let all rows settle."""
    pulled = min(len(z) // 4, max(_FEWEST_PULLED, count // 4))
    singles = torch.arange(count, count + pulled, device=z.device)
    labels = labels.index_copy(0, (misfit * (weight > 0)).topk(pulled).indices, singles)
    sizes, means = group_means(z, labels, count + pulled, weight)
    limit = torch.inf if k else free_cost(z.shape[1])
    owners, count = merged_numbers(sizes, means, deviance_costs, k or 1, limit)
    labels = owners[labels]
    # A mean of few rows is mostly their noise, which would keep the rest of their cluster away.
    sizes, means = group_means(z, labels, count, weight)
    offsets = (z.shape[1] / sizes.clamp_min(1) - means.square().sum(1)) / 2 + sizes.log()
    return compacted(nearest_mean(z, means, offsets))


def _whitened(x: Tensor, labels: Tensor, count: int, weight: Tensor) -> Tensor:
    means = group_means(x, labels, count, weight)[1]
    residuals = residuals_from(x, means, labels).mul_(weight.sqrt()[:, None])
    free = max(1, len(x) - count)
    within = shrink(residuals.T @ residuals / free, min(0.5, x.shape[1] / free))
    least = x.square().mean() * 1e-6 + torch.finfo(x.dtype).tiny ** 0.5
    return x @ whiteners((add_diagonal(within, least),))[0].T


def _nearest(sizes: Tensor, means: Tensor) -> tuple[Tensor, Tensor]:
    """(K,) each mean's squared distance to the next, beyond their sampling noise, and that one."""
    noise = means.shape[1] / sizes
    distances = squared_distances(means) - noise - noise[:, None]
    distances.diagonal().fill_(torch.inf)
    least, nearest = distances.min(1)
    return least, nearest


def _gapped(
    residuals: Tensor, labels: Tensor, sizes: Tensor, means: Tensor, weight: Tensor
) -> Tensor:
    """(K,) whether each is far from the next in its own deviations too, as a cut half is not."""
    distances, nearest = _nearest(sizes, means)
    along = (residuals * normalize(means[nearest] - means, eps=1e-30)[labels]).sum(1, keepdim=True)
    variances = group_means(along.square(), labels, len(sizes), weight)[1][:, 0]
    return distances > APART * variances.clamp_min(1)
