"""k-means with greedy k-means++ seeding, batched over views of the data and over starts."""

import math

import torch
from torch import Tensor

from .merging import group_means

_CHECKS = (4, 7, 11, 18)  # the iterations at which the host asks whether all runs have settled
_BLOCK = 2**21  # distances held at once
_SETTLED = 1e-4  # relative gain in explained scatter below which the iterations stop


def kmeans(
    x: Tensor, k: int, generator: torch.Generator, n_init: int = 10, weight: Tensor | None = None
) -> Tensor:
    """Labels (n,) of the best of `n_init` starts on centred `x` of shape (n, d)."""
    labels, explained = kmeans_runs(x[None], k, generator, n_init, weight)
    return best_run(labels, explained)[0]


def best_run(labels: Tensor, explained: Tensor) -> Tensor:
    """Each view's best labels (V, n) among the results of `kmeans_runs`."""
    return labels.take_along_dim(explained.argmax(1)[:, None, None], 1)[:, 0]


def kmeans_runs(
    views: Tensor,
    k: int,
    generator: torch.Generator,
    n_init: int,
    weight: Tensor | None = None,
    max_iter: int = 30,
) -> tuple[Tensor, Tensor]:
    """Labels (V, S, n) and explained scatter (V, S) of S starts on each of `views` (V, n, d)."""
    count, n, _ = views.shape
    weight = views.new_ones(n) if weight is None else weight
    centres = _seed(views, k, generator, n_init, weight)  # (V, S * K, d)
    squares = centres.square().sum(2, keepdim=True)
    before = torch.zeros_like(squares[:, :1, 0])
    for iteration in range(1, max_iter + 1):
        scores = torch.baddbmm(squares, centres, views.mT, beta=-0.5).view(count, n_init, k, n)
        members = torch.eq(scores, scores.amax(2, keepdim=True), out=torch.empty_like(scores))
        members = members.mul_(weight).view(count, -1, n)
        sizes = members.sum(2, keepdim=True)
        centres = torch.where(sizes > 0, members @ views / sizes, centres)
        squares = centres.square().sum(2, keepdim=True)
        if iteration in _CHECKS or iteration + 1 in _CHECKS:
            explained = (sizes * squares).view(count, n_init, k).sum(2)
            if iteration in _CHECKS and bool((explained <= before * (1 + _SETTLED)).all()):
                break
            before = explained
    return scores.max(2).indices, (sizes * squares).view(count, n_init, k).sum(2)


def _seed(views: Tensor, k: int, generator: torch.Generator, n_init: int, weight: Tensor) -> Tensor:
    """Draw centres (V, S * K, d) one by one, each the best of a few by the k-means++ law."""
    count, n, _ = views.shape
    trials = 2 + int(math.log(k))
    draws = torch.rand(
        k, count, n_init, trials, generator=generator, dtype=torch.float32, device="cpu"
    )
    draws, norms = draws.to(views.device), views.square().sum(2)[:, None]
    view = torch.arange(count, device=views.device)[:, None]
    nearest, chosen = None, []
    for draw in draws:
        mass = weight.expand(count, n_init, n) if nearest is None else nearest * weight
        # Integer tickets, because a floating cumulative sum is not repeatable on CUDA.
        tickets = (mass / mass.amax(2, keepdim=True)).nan_to_num_(1).mul_(2**24).long().cumsum(2)
        drawn = draw[..., :1] if nearest is None else draw
        picks = torch.searchsorted(tickets, (drawn * tickets[..., -1:]).long(), right=True)
        flat = picks.clamp_max_(n - 1).flatten(1)
        distance = torch.baddbmm(norms, views[view, flat], views.mT, alpha=-2)
        distance = distance.add_(norms[view, 0, flat][..., None]).relu_().view(count, n_init, -1, n)
        if nearest is not None:
            distance = torch.minimum(distance, nearest[:, :, None])
        best = (distance @ weight).argmin(2, keepdim=True)
        nearest = distance.gather(2, best[..., None].expand(-1, -1, -1, n))[:, :, 0]
        chosen.append(picks.gather(2, best))
    return views[view, torch.cat(chosen, 2).flatten(1)]


def lloyd(x: Tensor, labels: Tensor, k: int, weight: Tensor | None, steps: int) -> Tensor:
    """`labels` (n,) after some k-means steps on `x` (n, d). An empty cluster stays empty."""
    for _ in range(steps):
        sizes, means = group_means(x, labels, k, weight)
        labels = nearest_mean(x, means, (means.square().sum(1) / -2).where(sizes > 0, -math.inf))
    return labels


def nearest_mean(x: Tensor, means: Tensor, offsets: Tensor | None = None) -> Tensor:
    """(n,) among `means` (K, d). `offsets` (K,) stand in for minus half their squared norms."""
    offsets = means.square().sum(1) / -2 if offsets is None else offsets
    blocks = x.split(max(256, _BLOCK // len(means)))
    return torch.cat([torch.addmm(offsets, block, means.T).max(1).indices for block in blocks])


def affordable_runs(view: Tensor, k: int) -> int:
    """Ten starts, or fewer where that many on `view` (..., n, d) would be slow."""
    n, d = view.shape[-2:]
    return max(1, min(10, 2**31 // (n * k * (d + 64)), 2**21 // (n * k)))
