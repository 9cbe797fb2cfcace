"""First labels for each problem: k-means on all entries, and on a few that are too wide."""

import torch
from torch import Tensor

from ..._algebra.covariance import Kronecker
from ..._algebra.kmeans import lloyd, seeding_trials, seeds
from ..._algebra.linalg import cholesky, identity_like, invert_triangle, mean_diagonal
from ..._algebra.modes import submatrix
from ..._algebra.random import hashed_uniform
from .problems import Problems

import os
P = eval(os.environ.get("P", "{}"))
_RUNS, _LLOYD_STEPS = P.get("runs", 10), P.get("ll", 10)
_SPARE = P.get("spare", 8)  # components beyond the K - 1 that the means span
_WIDEST = 16  # entries in a view


def dense_labels(problems: Problems, x: Tensor, k: int, seed: int) -> Tensor:
    """Return the (B, n) labels of k-means on the leading components of `x` (B, n, p)."""
    width = k - 1 + _SPARE
    scores = x
    if min(x.shape[1:]) > width:
        axes = hashed_uniform((width, x.shape[2]), seed, x.device).to(x.dtype) - 0.5
        for _ in range(P.get("pw", 3)):
            axes = _orthonormal(axes @ x.mT @ x)
        scores = x @ axes.mT
    return _kmeans(scores, problems.weight, k, seed, _RUNS, _LLOYD_STEPS)


def sparse_labels(problems: Problems, covariance: Kronecker, k: int, seed: int) -> Tensor:
    """Return (B, V, n) labels, from the K - 1 leading components of each of V views."""
    views = _views(problems, covariance)
    count = views.shape[1]
    views, weight = views.flatten(0, 1), problems.weight.repeat_interleave(count, 0)
    gram = views.mT @ views
    for _ in range(P.get("sq", 2)):
        gram = gram / mean_diagonal(gram).clamp_min(1e-12)
        gram = gram @ gram
    gram = gram / mean_diagonal(gram).clamp_min(1e-12)
    axes = hashed_uniform((min(k - 1, gram.shape[1]), gram.shape[1]), seed, gram.device) - 0.5
    axes = axes.to(gram.dtype)
    for _ in range(4):
        axes = _orthonormal(axes @ gram)
    scores = views @ axes.mT
    if k == 2:  # EM soon moves the cut.
        return (scores[..., 0] > 0).long().unflatten(0, (-1, count))
    return _kmeans(scores, weight, k, seed, P.get("sr", 3), 6).unflatten(0, (-1, count))


def _kmeans(views: Tensor, weight: Tensor, k: int, seed: int, runs: int, steps: int) -> Tensor:
    """Return the labels of the best run on each of `views`, all with the same random numbers."""
    draws = hashed_uniform((k, 1, runs, seeding_trials(k)), seed, views.device)
    centres = seeds(views, draws.expand(-1, len(views), -1, -1), weight)
    labels, explained = lloyd(views, centres, weight, steps, stop=False)
    return labels.take_along_dim(explained.argmax(1)[:, None, None], 1)[:, 0]


def _orthonormal(rows: Tensor) -> Tensor:
    """Orthonormalise by a Cholesky factor, which unlike QR does not wait for the device."""
    rows = torch.nn.functional.normalize(rows, dim=-1, eps=1e-30)
    gram = rows @ rows.mT
    return invert_triangle(cholesky(gram + identity_like(gram) * 1e-5)) @ rows


def _views(problems: Problems, covariance: Kronecker) -> Tensor:
    """Return (B, V, n, w): the few entries that depart most from the covariance, whitened."""
    x, n, dims = problems.x, problems.n[:, 0], problems.dims
    width = min(_WIDEST, x.shape[2])

    def whitened(score: Tensor, rows: Tensor = x, own: Kronecker = covariance) -> Tensor:
        top = score.topk(width).indices
        values = rows.gather(2, top[:, None].expand(-1, rows.shape[1], -1))
        if len(dims) == 1:  # One factor fits any covariance, the clusters' included.
            return values / own.variances().gather(1, top).sqrt()[:, None]
        return values @ invert_triangle(cholesky(submatrix(own.factors, top))).mT

    second = torch.linalg.vecdot(x, x, dim=1) / n
    excess = second / covariance.variances() if len(dims) > 1 else second
    wide = whitened(excess)
    views = [(4, wide), (width, wide)]
    if len(dims) > 1:  # Given all others, an entry shows a shift that correlated noise hides.
        inverse = Kronecker(covariance.precisions)
        partial = inverse.times(x)
        given = torch.linalg.vecdot(partial, partial, dim=1) / inverse.variances()
        grid = (excess - 1).unflatten(1, dims)
        fibres = [grid.sum(m, keepdim=True).expand_as(grid) / dims[m - 1] ** 0.5 for m in range(1, grid.ndim)]
        pooled = (grid + torch.stack(fibres).amax(0)).flatten(1)
        views += [(8, whitened(given, partial, inverse)), (8, whitened(pooled))]
    # Whitening by a Cholesky factor is nested: the first columns whiten the first entries.
    columns = torch.arange(width, device=x.device)
    return torch.stack([white * (columns < size) for size, white in views], 1)
