"""Cuts of scores in two. Scores are (C, n), and a cut's sides are (C, n) zeros and ones."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..evidence import gap, width

LEAST_SHARE, LEAST_ROWS = 0.03, 4  # on either side of a cut
_ALIKE = 0.8  # the correlation above which two cuts count as one


@dataclass(frozen=True, eq=False)
class Cuts:
    scores: Tensor
    sides: Tensor
    merit: Tensor  # (C,) the log separation, less what a small side gains by chance
    gap: Tensor  # (C,)


def standardised(scores: Tensor) -> Tensor:
    scores = scores - scores.mean(-1, keepdim=True)
    norms = scores.norm(dim=-1, keepdim=True).clamp_min(1e-18)
    return scores.mul_(scores.shape[-1] ** 0.5 / norms)


def best_cuts(scores: Tensor, inside: Tensor | None = None) -> Cuts:
    """The best threshold for each score, among all rows or only those `inside` (C, n)."""
    n, scores = scores.shape[1], standardised(scores)
    ordered, order = scores.sort(1)
    counted = torch.ones_like(ordered) if inside is None else inside.gather(1, order)
    powers = torch.stack([counted, counted * ordered, counted * ordered.square()])
    # Summed as integers, because a floating cumulative sum is not repeatable on CUDA.
    below = (powers * 2**24).long().cumsum(2)
    both = torch.stack([below, below[..., -1:] - below], 1).to(scores.dtype) / 2**24
    sizes, means = both[0], both[1] / both[0]
    spreads = (both[2] / sizes - means.square()).clamp_min(1e-6).sqrt()
    separation = (means[1] - means[0]) / width(spreads[0], spreads[1])
    smaller = sizes[0].minimum(sizes[1])
    merits = (separation.log() - 2 * smaller.rsqrt()).nan_to_num(-9, -9, -9)
    merit, at = merits.masked_fill(smaller < max(LEAST_ROWS, LEAST_SHARE * n), -9).max(1, True)
    found = gap(*(part.gather(1, at) for part in (separation, sizes[0] - 1, sizes[1] - 1)))
    sides = (scores > ordered.gather(1, at)).to(scores.dtype)
    return Cuts(scores, sides, merit[:, 0], found.where(merit > -9, -torch.inf)[:, 0])


def two_means(scores: Tensor) -> Tensor:
    """The sides of the cuts that explain most variance: steadier where there is no gap yet."""
    n, scores = scores.shape[1], standardised(scores)
    ordered, edge = scores.sort(1).values, max(LEAST_ROWS, int(2 * LEAST_SHARE * n))
    share = torch.arange(1, n, dtype=scores.dtype, device=scores.device) / n
    sums = (ordered * 2**24).long().cumsum(1)[:, :-1].to(scores.dtype)
    best = (sums.square() / (share * (1 - share)))[:, edge : n - 1 - edge].argmax(1, keepdim=True)
    return (scores > ordered.gather(1, best + edge)).to(scores.dtype)


def distinct(merits: Tensor, sides: Tensor, count: int) -> Tensor:
    """The places of up to `count` of the best cuts, no two of which are alike."""
    order = merits.argsort(descending=True, stable=True)
    unit = standardised(sides[order])
    repeats = ((unit @ unit.T).abs() > _ALIKE * sides.shape[1]).cpu().numpy()
    kept: list[int] = []
    free = np.ones(len(repeats), bool)
    while free.any() and len(kept) < count:
        kept.append(place := int(free.argmax()))
        free &= ~repeats[place]
        free[place] = False
    return order[torch.tensor(kept, device=order.device)]
