"""First guesses from the scan: each promising filter, sharpened by the filters around it.

One filter seldom has a gap, because neither model of the background is right at its place. A
regression on its neighbours learns the background there, and the shape of the difference.
"""

import torch
from torch import Tensor

from .cuts import Cuts, best_cuts, standardised, two_means
from .predictor import WINDOW_RIDGE, restored
from .scan import Filters

_SEEDS, _NEIGHBOURS, _STEPS = 256, 24, 6


def local_cuts(filters: Filters, design: Tensor) -> Cuts:
    """EM for two clusters in the window around each seed, on leave-one-out predictions."""
    seeds = _seeds(filters)
    scores, n = filters.responses[seeds], design.shape[1]
    windows = filters.responses[filters.around(seeds, min(_NEIGHBOURS, n // 4))]
    gram = windows @ windows.mT
    gram.diagonal(dim1=1, dim2=2).add_(WINDOW_RIDGE * n)
    basis = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, windows, upper=False)
    leverage = basis.square().sum(1) + design.square().sum(0)
    shares = two_means(scores)
    for _ in range(_STEPS):
        free = shares - shares @ design.T @ design
        residuals = free - (free[:, None] @ basis.mT @ basis)[:, 0]
        scores = free - residuals / (1 - leverage).clamp_min(1e-3)
        scores = standardised(restored(scores, shares, design))
        shares = _responsibilities(scores, shares)
    return best_cuts(scores)


def _seeds(filters: Filters) -> Tensor:
    """The filters where the variance between two halves peaks, as a multiple of the usual one.

    That is a filter's excess variance times the ratio between and within the sides of its mean.
    """
    between = filters.responses.abs().mean(1).square().clamp(1e-3, 1 - 1e-3)
    promise = filters.peaks_first(filters.excess + between.logit())
    return promise.topk(min(_SEEDS, len(promise))).indices


def _responsibilities(scores: Tensor, shares: Tensor) -> Tensor:
    """One EM step for two normals of equal variance, on each row of standardised `scores`."""
    weight = shares.mean(1, keepdim=True).clamp(1e-3, 1 - 1e-3)
    covariance = (shares * scores).mean(1, keepdim=True)
    high, low = covariance / weight, -covariance / (1 - weight)
    variance = (1 + high * low).clamp_min(1e-2)
    return ((high - low) / variance * (scores - (high + low) / 2) + weight.logit()).sigmoid()
