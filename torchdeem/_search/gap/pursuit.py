"""Projection pursuit: directions along which the rows are flat-topped or skewed.

Even clusters make a flat top, and a rare one a skew. This is FastICA's fixed-point iteration among
the leading whitened components, for every view, rank and start at once.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .cuts import best_cuts
from .views import Spectra

_RANKS = (4, 8, 16, 32, 64)
_STARTS, _KEPT, _STEPS = 12, 3, 20  # for each view, rank and kind


def pursued(spectra: Spectra, generator: torch.Generator) -> Tensor:
    """The sides (C, n) of the best cuts along such directions."""
    views, n = spectra.values.shape
    ranks = [rank for rank in _RANKS if rank <= max(_RANKS[0], n / 3)]
    components = spectra.vectors[..., : ranks[-1]] * n**0.5
    columns = torch.arange(ranks[-1], device=components.device)
    allowed = torch.stack([columns < rank for rank in ranks]).repeat_interleave(_STARTS, 0)
    draws = torch.randn(
        2, views, *allowed.shape, generator=generator, dtype=torch.float32, device="cpu"
    )
    flat, skewed = draws.to(components.device, components.dtype)
    for _ in range(_STEPS):
        flat, skewed = normalize(flat * allowed, dim=2), normalize(skewed * allowed, dim=2)
        bent = (flat @ components.mT).mul_(2).tanh_()
        # Newton's step would subtract 2 here. Less than that keeps it from heavy tails.
        flat = bent @ components / n - 1.4 * (1 - bent.square().mean(2, keepdim=True)) * flat
        skewed = (skewed @ components.mT).clamp_(-4, 4).square_() @ components
    cuts = best_cuts(
        (torch.cat([flat, skewed], 1).mul_(allowed.repeat(2, 1)) @ components.mT).flatten(0, 1)
    )
    best = cuts.merit.view(-1, _STARTS).topk(_KEPT).indices
    return cuts.sides.view(-1, _STARTS, n).take_along_dim(best[..., None], 1).flatten(0, 1)
