"""k-means: Lloyd's algorithm, batched over views of the data and over starts.

Starts come from greedy k-means++ (Arthur and Vassilvitskii, 2007), or from bisection.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .labels import group_means, group_sums

_CHECK_EVERY = 4  # iterations between the waits for the device
_SETTLED = 1e-3  # the relative gain in explained scatter below which the iterations stop


def kmeans(
    views: Tensor,
    k: int,
    generator: torch.Generator,
    runs: int = 10,
    weight: Tensor | None = None,
    max_iter: int = 32,
) -> Tensor:
    """Return the (V, runs, n) labels of k-means on each of `views` (V, n, d), the best run first.

    The views are centred.
    """
    weight = torch.ones_like(views[0, :, 0]) if weight is None else weight
    shape = k, len(views), runs, seeding_trials(k)
    draws = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
    centres = seeds(views, draws.to(views.device), weight)
    labels, explained = lloyd(views, centres, weight, max_iter)
    return labels.take_along_dim(
        explained.argsort(dim=1, descending=True, stable=True)[..., None], 1
    )


def affordable_runs(views: Tensor, k: int, most: int = 10) -> int:
    """Return `most`, or fewer where that many runs on `views` (..., n, d) would be slow."""
    n, d = views.shape[-2:]
    return max(1, min(most, 2**31 // (n * k * (d + 64)), 2**21 // (n * k)))


def lloyd(
    views: Tensor, centres: Tensor, weight: Tensor | None, max_iter: int, stop: bool = True
) -> tuple[Tensor, Tensor]:
    """Run Lloyd's iterations on `views` (V, n, d) from `centres` (V, S, K, d).

    Returns the (V, S, n) labels, and the (V, S) scatter that the means explain. An empty cluster
    keeps its centre. `weight` is (n,) or (V, 1, n). Unless the iterations may `stop` early, the
    host does not wait.
    """
    count, starts, k, _ = centres.shape
    centres = centres.flatten(1, 2)
    squares, before = centres.square().sum(2, keepdim=True), None
    for iteration in range(1, max_iter + 1):
        scores = torch.baddbmm(squares, centres, views.mT, beta=-0.5).view(count, starts, k, -1)
        members = scores.clone().eq_(scores.amax(2, keepdim=True)).flatten(1, 2)
        members = members if weight is None else members.mul_(weight)
        sizes = members.sum(2, keepdim=True)
        centres = torch.where(sizes > 0, members @ views / sizes, centres)
        squares = centres.square().sum(2, keepdim=True)
        explained = (sizes * squares).view(count, starts, k).sum(2)
        due = stop and iteration % _CHECK_EVERY == 0 and iteration < max_iter
        if due and before is not None and (explained <= before * (1 + _SETTLED)).all():
            break
        before = explained
    return scores.max(2).indices, explained


def nearest(x: Tensor, slopes: Tensor, offsets: Tensor) -> Tensor:
    """Return the (n,) cluster with the largest score x · slope + offset for each row of `x`."""
    blocks = x.split(max(256, 2**20 // len(slopes)))
    return torch.cat([torch.addmm(offsets, block, slopes.T).max(1).indices for block in blocks])


def reassigned(x: Tensor, labels: Tensor, k: int, weight: Tensor | None, steps: int) -> Tensor:
    """Take `steps` of Lloyd's iterations from `labels` (n,), in time that suits a large `k`."""
    for _ in range(steps):
        sizes, means = group_means(x, labels, k, weight)
        labels = nearest(x, means, (means.square().sum(1) / -2).where(sizes > 0, -math.inf))
    return labels


def bisected(x: Tensor, labels: Tensor, k: int, weight: Tensor | None, steps: int = 4) -> Tensor:
    """Cut each of `k` clusters at its mean, across its widest direction, into 2k and 2k + 1.

    That direction comes from `steps` of the power method, which start from the furthest rows.
    """
    residuals = x - group_means(x, labels, k, weight)[1].index_select(0, labels)
    along = residuals.norm(dim=1)
    along = (along / along.amax().clamp_min(1e-30)) ** 4
    for _ in range(steps):
        pull = group_sums(residuals, labels, k, along if weight is None else along * weight)[1]
        along = normalize(pull, eps=1e-30).index_select(0, labels).mul_(residuals).sum(1)
    return 2 * labels + (along > 0)


def bisecting_kmeans(x: Tensor, least: int, weight: Tensor | None) -> tuple[Tensor, int]:
    """Bisect until there are at `least` so many clusters. Returns the labels, and their number."""
    labels, count = torch.zeros(len(x), dtype=torch.long, device=x.device), 1
    while count < least:
        labels, count = bisected(x, labels, count, weight), 2 * count
        labels = reassigned(x, labels, count, weight, 2)
    return labels, count


def seeding_trials(k: int) -> int:
    """Say among how many rows each of `k` first centres is chosen."""
    return 2 + int(math.log(k))


def seeds(views: Tensor, draws: Tensor, weight: Tensor) -> Tensor:
    """Draw centres (V, runs, K, d) one by one, each the best of a few by the k-means++ law.

    `draws` (K, V, runs, trials) are uniform numbers, and `weight` is (n,) or (V, 1, n).
    """
    (count, n, _), (k, _, runs, _) = views.shape, draws.shape
    norms = views.square().sum(2)[:, None]
    view = torch.arange(count, device=views.device)[:, None]
    column, closest, chosen = weight.reshape(-1, n, 1), None, []
    for draw in draws:
        mass = weight.expand(count, runs, n) if closest is None else closest * weight
        # Integer tickets, because a floating cumulative sum is not repeatable on CUDA.
        tickets = (mass / mass.amax(2, keepdim=True)).nan_to_num_(1).mul_(2**24).long().cumsum(2)
        drawn = draw[..., :1] if closest is None else draw
        picks = torch.searchsorted(tickets, (drawn * tickets[..., -1:]).long(), right=True)
        flat = picks.clamp_max_(n - 1).flatten(1)
        distance = torch.baddbmm(norms, views[view, flat], views.mT, alpha=-2)
        distance = distance.add_(norms[view, 0, flat][..., None]).relu_().view(count, runs, -1, n)
        if closest is not None:
            distance = torch.minimum(distance, closest[:, :, None])
        best = (distance.flatten(1, 2) @ column).view(count, runs, -1).argmin(2, keepdim=True)
        closest = distance.gather(2, best[..., None].expand(-1, -1, -1, n))[:, :, 0]
        chosen.append(picks.gather(2, best))
    return views[view, torch.cat(chosen, 2).flatten(1)].unflatten(1, (runs, k))
