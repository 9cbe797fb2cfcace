"""First guesses at a gap: projection pursuit in the dense views, and a scan of the filters."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._algebra.linalg import standardised
from ..._algebra.random import normal_like
from ..._algebra.ridge import restored
from .cuts import Cuts, best_cuts, two_means
from .filters import Filters

_RANKS = (4, 8, 16, 32, 64)
_STARTS, _KEPT, _PURSUIT_STEPS = 8, 2, 16  # for each view, rank and index
_SEEDS, _NEIGHBOURS, _SCAN_STEPS = 96, 24, 6


def pursued(white: Tensor, generator: torch.Generator) -> Tensor:
    """Return the sides (C, n) of cuts along which `white` components (V, n, r) are not normal.

    Even clusters make a flat top, and a rare one a skew. This is FastICA's fixed-point iteration
    (Hyvärinen, 1999) for both indices, in every view, rank and start at once.
    """
    views, n, _ = white.shape
    ranks = [rank for rank in _RANKS if rank <= max(_RANKS[0], min(n / 3, 2 * white.shape[2] - 1))]
    white = white[..., : ranks[-1]]
    columns = torch.arange(white.shape[2], device=white.device)
    allowed = torch.stack([columns < rank for rank in ranks]).repeat_interleave(_STARTS, 0)
    flat, skewed = normal_like(white, (2, views, *allowed.shape), generator)
    for _ in range(_PURSUIT_STEPS):
        flat, skewed = normalize(flat * allowed, dim=2), normalize(skewed * allowed, dim=2)
        bent = (flat @ white.mT).mul_(2).tanh_()
        # Newton's step would subtract 2 here. Less than that keeps it from heavy tails.
        flat = bent @ white / n - 1.4 * (1 - bent.square().mean(2, keepdim=True)) * flat
        skewed = (skewed @ white.mT).clamp_(-4, 4).square_() @ white
    directions = torch.cat([flat, skewed], 1) * allowed.repeat(2, 1)
    cuts = best_cuts((directions @ white.mT).flatten(0, 1))
    best = cuts.merit.view(-1, _STARTS).topk(_KEPT).indices
    return cuts.sides.view(-1, _STARTS, n).take_along_dim(best[..., None], 1).flatten(0, 1)


def scanned(filters: Filters) -> Cuts:
    """Run EM for two clusters around each promising filter, on left-out predictions.

    One filter seldom has a gap, because neither model of the background is right at its place. A
    regression on its neighbours learns the background there, and the shape of the difference.
    """
    seeds, design = _promising(filters), filters.rows.design
    ridge = filters.regressions(seeds, _NEIGHBOURS)
    shares = two_means(filters.responses[seeds])
    for _ in range(_SCAN_STEPS):
        scores = standardised(restored(ridge.left_out(shares[:, None])[:, 0], shares, design))
        shares = _responsibilities(scores, shares)
    return best_cuts(scores)


def _promising(filters: Filters) -> Tensor:
    """List the filters at which the variance between the two sides of the mean has a peak."""
    between = filters.responses.abs().mean(1).square().clamp(1e-3, 1 - 1e-3)
    promise = filters.peaks_first(filters.excess + between.logit())
    return promise.topk(min(_SEEDS, len(promise))).indices


def _responsibilities(scores: Tensor, shares: Tensor) -> Tensor:
    """Take one EM step for two normals of equal variance, on each row of standardised `scores`."""
    weight = shares.mean(1, keepdim=True).clamp(1e-3, 1 - 1e-3)
    covariance = (shares * scores).mean(1, keepdim=True)
    high, low = covariance / weight, -covariance / (1 - weight)
    variance = (1 + high * low).clamp_min(1e-2)
    return ((high - low) / variance * (scores - (high + low) / 2) + weight.logit()).sigmoid()
