"""First labels for each problem: k-means on all entries, and on a few that are too wide."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._algebra.covariance import Kronecker
from ..._algebra.kmeans import lloyd, seeding_trials, seeds
from ..._algebra.linalg import cholesky, identity_like, invert_triangle, mean_diagonal
from ..._algebra.modes import submatrix, with_best_fibre
from ..._algebra.random import hashed_uniform
from .problems import Frame, Problems

_RUNS, _LLOYD_STEPS = 10, 10  # of k-means on all entries
_VIEW_RUNS, _VIEW_STEPS = 3, 6  # of k-means on a view, which EM then refines
_SPARE = 12  # components beyond the K - 1 that the means span
_POWER_STEPS = 3
_FEW, _SOME, _MANY = 4, 8, 16  # entries in the views


def dense_labels(problems: Problems, k: int, seed: int) -> Tensor:
    """Return the (B, n) labels of k-means on the leading components, and then on all entries."""
    x = scores = problems.x
    if min(x.shape[1:]) > (width := k - 1 + _SPARE):
        scores = x @ _leading_axes(lambda axes: axes @ x.mT @ x, width, x, seed).mT
    labels = _kmeans(scores, problems.weight, k, seed, _RUNS, _LLOYD_STEPS)
    means = problems.summarize(problems.members(labels[:, None], k)).means
    return lloyd(x, means, problems.weight, 2, stop=False)[0][:, 0]


def sparse_labels(problems: Problems, frame: Frame, k: int, seed: int) -> Tensor:
    """Return (B, V, n) labels, from the K - 1 leading components of each of V views."""
    views = _views(problems, frame)
    count = views.shape[1]
    views, weight = views.flatten(0, 1), problems.weight.repeat_interleave(count, 0)
    power = views.mT @ views
    for _ in range(2):  # A small matrix is cheaper to square than to apply twice.
        power = power / mean_diagonal(power).clamp_min(1e-12)
        power = power @ power
    width = min(k - 1, views.shape[2])
    scores = views @ _leading_axes(lambda axes: axes @ power, width, views, seed).mT
    if k == 2:  # EM soon moves the cut.
        return (scores[..., 0] > 0).long().unflatten(0, (-1, count))
    return _kmeans(scores, weight, k, seed, _VIEW_RUNS, _VIEW_STEPS).unflatten(0, (-1, count))


def _kmeans(views: Tensor, weight: Tensor, k: int, seed: int, runs: int, steps: int) -> Tensor:
    """Return the labels of the best run on each of `views`, all with the same random numbers."""
    draws = hashed_uniform((k, 1, runs, seeding_trials(k)), seed, views.device)
    centres = seeds(views, draws.expand(-1, len(views), -1, -1), weight)
    labels, explained = lloyd(views, centres, weight, steps, stop=False)
    return labels.take_along_dim(explained.argmax(1)[:, None, None], 1)[:, 0]


def _leading_axes(times: Callable[[Tensor], Tensor], width: int, like: Tensor, seed: int) -> Tensor:
    """Return (B, width, d) rows near the leading eigenvectors of the matrices that `times` applies.

    This is subspace iteration. A Cholesky factor keeps the rows orthonormal, since QR and `eigh`
    would wait for the device.
    """
    axes = hashed_uniform((width, like.shape[2]), seed, like.device).to(like.dtype) - 0.5
    axes = axes.expand(len(like), -1, -1)
    for _ in range(_POWER_STEPS):
        axes = normalize(times(axes), dim=2, eps=1e-30)
        gram = axes @ axes.mT
        ridge = 4 * width * torch.finfo(torch.float32).eps
        axes = invert_triangle(cholesky(gram.add(identity_like(gram), alpha=ridge))) @ axes
    return axes


def _views(problems: Problems, frame: Frame) -> Tensor:
    """Return (B, V, n, w): the few entries that depart most from the covariance, whitened."""
    covariance, dims = frame.covariance, problems.dims
    width = min(_MANY, problems.x.shape[2])

    def whitened(score: Tensor, rows: Problems = problems, own: Kronecker = covariance) -> Tensor:
        top = score.topk(width).indices
        if len(dims) == 1:  # One factor fits any covariance, that of the means included.
            return rows.columns(top) / own.variances().gather(1, top).sqrt()[:, None]
        return rows.columns(top) @ invert_triangle(cholesky(submatrix(own.factors, top))).mT

    variances = problems.squares() / problems.n[:, 0]
    excess = variances / covariance.variances() if len(dims) > 1 else variances
    wide = whitened(excess)
    views = [(_FEW, wide), (_MANY, wide)]
    if len(dims) > 1:  # Given all others, an entry shows a shift that correlated noise hides.
        inverse = Kronecker(covariance.precisions)
        given = whitened(frame.partial.squares() / inverse.variances(), frame.partial, inverse)
        views += [(_SOME, given), (_SOME, whitened(with_best_fibre(excess - 1, dims)))]
    # Whitening by a Cholesky factor is nested: the first columns whiten the first entries.
    columns = torch.arange(width, device=wide.device)
    return torch.stack([white * (columns < size) for size, white in views], 1)
