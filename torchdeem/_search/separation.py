"""How well clusters are separated: the one measure by which the methods' answers are compared.

The separation of two clusters is the distance of their means over the sum of their standard
deviations, along the score that tells them apart. A cut through a normal cloud has 1.3, and one
through a flat continuum √3. Only a dip in the density gives more. The *gap* is the logarithm of the
separation over √3, in standard errors.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._algebra.labels import group_sums
from .._algebra.merging import noise_deviance

GAP_ROWS = 600  # Gaps are measured as on at most this many rows, which the gap search sees.

# Squared distances between two means, in standard deviations. The halves of a normal have 7.
BLENDED, APART = 12.0, 36.0

FEWEST_ROWS = 3  # of a cluster whose spread can be judged

_PRIOR_ROWS = 4


def separation(distance: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Divide `distance` by the sum of two standard deviations, leaning to the larger.

    Otherwise a tight lump at the end of a continuum would pass for a cluster with room around it.
    """
    width = first + second + (first - second).abs() / 2
    return distance / width.maximum(distance.abs() / 1e3)


def gap(separations: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Return the gap between clusters of `first` and `second` rows."""
    error = (1 / first + 1 / second).sqrt()
    return (separations.nan_to_num(0).clamp_min(1e-3) / math.sqrt(3)).log() / error


def critical_gap(k: int) -> float:
    """Return the weakest gap among `k` clusters that a search seldom passes by chance.

    On Gaussian, heavy-tailed, skewed and flat data, the gap search stays under four fifths of it.
    """
    return 1.75 / (k - 1)


def weakest_gap(logits: Tensor, members: Tensor) -> Tensor:
    """Return the (R,) least gap between any two clusters, for `logits` and `members` (R, K, n)."""
    return nearest_gaps(logits, members).amin(1)


def nearest_gaps(logits: Tensor, members: Tensor) -> Tensor:
    """Return the (R, K) gap of each cluster to its nearest neighbour."""
    sizes, k = members.sum(2, keepdim=True), members.shape[1]
    margins = (logits * members).sum(1, keepdim=True) - logits  # a row's own logit less the others
    shares = members / sizes.clamp_min(1)
    means = shares @ margins.mT
    spreads = (shares @ margins.square().mT - means.square()).relu().sqrt()
    rows = (sizes - 1).clamp_min(1e-9) * min(1, GAP_ROWS / members.shape[2])
    gaps = gap(separation(means + means.mT, spreads, spreads.mT), rows, rows.mT)
    itself = torch.eye(k, dtype=torch.bool, device=gaps.device)
    return gaps.masked_fill(itself, math.inf).amin(2)


def nearest_borders(
    x: Tensor, labels: Tensor, means: Tensor, coef: Tensor
) -> tuple[Tensor, Tensor]:
    """Find each cluster's neighbour, and their squared distance in the cluster's own deviations.

    This suits thousands of clusters, since a row of `x` (n, d) is scored at one border only. The
    discriminants `coef` (K, d) imply a deviation, which stands in where a cluster has few rows.
    The distance is zero for a row or two that are merely the furthest of their neighbour.
    """
    logits = means @ coef.T
    implied = logits.diagonal() + logits.diagonal()[:, None] - logits - logits.T
    implied.diagonal().fill_(math.inf)
    distances, neighbours = implied.min(1)
    slopes = coef - coef[neighbours]
    residuals = x - means.index_select(0, labels)
    scores = residuals.mul_(normalize(slopes, eps=1e-30).index_select(0, labels)).sum(1)
    sizes, squares = group_sums(scores.square()[:, None], labels, len(means), None)
    squares = squares[:, 0] * slopes.square().sum(1) + _PRIOR_ROWS * distances
    distances = (distances.square() * (sizes + _PRIOR_ROWS) / squares).nan_to_num(0)
    is_stray = (sizes < FEWEST_ROWS) & (distances < noise_deviance(x.shape[1]))
    return neighbours, distances.masked_fill(is_stray, 0)
