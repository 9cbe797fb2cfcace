"""Cuts of scores in two. Scores are (C, n), and a cut's sides are (C, n) zeros and ones."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._algebra.linalg import standardised
from ..separation import gap, separation

LEAST_SHARE, _LEAST_ROWS = 0.03, 4  # on either side of a cut

_ALIKE = 0.8  # the correlation above which two cuts count as one
_NONE = -9.0  # the merit of a cut that is not allowed


@dataclass(frozen=True, eq=False)
class Cuts:
    """The best threshold on each of C scores."""

    scores: Tensor
    sides: Tensor
    merit: Tensor  # (C,) the log separation, less what a small side gains by chance
    gap: Tensor  # (C,)


def best_cuts(scores: Tensor, inside: Tensor | None = None) -> Cuts:
    """Try every threshold on each score, among all rows or only those `inside` (C, n)."""
    n, scores = scores.shape[1], standardised(scores)
    ordered, order = scores.sort(1)
    counted = torch.ones_like(ordered) if inside is None else inside.gather(1, order)
    below = _running_sums(torch.stack([counted, counted * ordered, counted * ordered.square()]))
    sizes, sums, squares = torch.stack([below, below[..., -1:] - below], 1).to(scores.dtype) / 2**24
    means = sums / sizes
    spreads = (squares / sizes - means.square()).clamp_min(1e-6).sqrt()
    separations, smaller = separation(means[1] - means[0], *spreads), sizes[0].minimum(sizes[1])
    merits = (separations.log() - 2 * smaller.rsqrt()).nan_to_num(_NONE, _NONE, _NONE)
    merits = merits.masked_fill(smaller < max(_LEAST_ROWS, LEAST_SHARE * n), _NONE)
    merit, at = merits.max(1, keepdim=True)
    gaps = gap(*(part.gather(1, at) for part in (separations, sizes[0] - 1, sizes[1] - 1)))
    sides = (scores > ordered.gather(1, at)).to(scores.dtype)
    return Cuts(scores, sides, merit[:, 0], gaps.where(merit > _NONE, -torch.inf)[:, 0])


def two_means(scores: Tensor) -> Tensor:
    """Return the sides that explain most variance, which is steadier where there is no gap yet."""
    n, scores = scores.shape[1], standardised(scores)
    ordered, edge = scores.sort(1).values, max(_LEAST_ROWS, int(2 * LEAST_SHARE * n))
    share = torch.arange(1, n, dtype=scores.dtype, device=scores.device) / n
    explained = _running_sums(ordered)[:, :-1].to(scores.dtype).square() / (share * (1 - share))
    best = explained[:, edge : n - 1 - edge].argmax(1, keepdim=True)
    return (scores > ordered.gather(1, best + edge)).to(scores.dtype)


def distinct(merits: Tensor, sides: Tensor, count: int) -> Tensor:
    """List the places of up to `count` of the best cuts, no two of which are alike."""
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


def _running_sums(values: Tensor) -> Tensor:
    """Sum in units of 2⁻²⁴, because a floating cumulative sum is not repeatable on CUDA."""
    return (values * 2**24).long().cumsum(-1)
