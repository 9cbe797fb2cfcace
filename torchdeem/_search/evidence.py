"""The one measure by which the methods' groupings are compared: the gap at their weakest border.

The separation of two clusters is the distance of their means over their `width`, along the score
that tells them apart. A cut through a flat continuum has at most √3, and one through a normal cloud
1.3. The gap is the log of the separation over √3, in standard errors.

A grouping's evidence is its gap less the `luck` of the search that found it. Clusters can be real
and have no gap, because they overlap or curve. So a method that has a null test of its own, and
passes it, gets a credit instead: a gap must then be well beyond luck to displace its answer.
"""

import math

import torch
from torch import Tensor

from .._steps.discriminant import linear_discriminant

ROWS = 600  # a gap is measured as on at most this many rows, which is all that the gap search sees


def luck(k: int) -> float:
    """The gap that the best of a search's many tries reaches in data without clusters.

    On Gaussian, heavy-tailed, skewed and flat data, the gap search stays under four fifths of this.
    """
    return 1.75 / (k - 1)


def credited(gap: float, k: int, credit: float) -> float:
    """The evidence of a grouping that has passed its method's own test, which is worth `credit`."""
    return max(gap, 0) + credit * luck(k)


def width(first: Tensor, second: Tensor) -> Tensor:
    """The sum of two standard deviations, leaning to the larger.

    Else a tight lump at the end of a continuum would pass for a cluster with room around it.
    """
    return first + second + (first - second).abs() / 2


def gap(separation: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Of two clusters with `first` and `second` rows."""
    error = (1 / first + 1 / second).sqrt()
    return (separation.clamp_min(1e-3) / math.sqrt(3)).log() / error


def weakest_gap(logits: Tensor, members: Tensor) -> Tensor:
    """(R,) the least gap between any two clusters, for `logits` and `members` (R, K, n)."""
    sizes, k = members.sum(2, keepdim=True), members.shape[1]
    margins = (logits * members).sum(1, keepdim=True) - logits  # own logit less each other one
    shares = members / sizes.clamp_min(1)
    means = shares @ margins.mT
    spreads = (shares @ margins.square().mT - means.square()).relu().sqrt()
    distances = means + means.mT
    separations = distances / width(spreads, spreads.mT).maximum(distances.abs() / 1e3)
    rows = (sizes - 1).clamp_min(1e-9) * min(1, ROWS / members.shape[2])
    gaps = gap(separations.nan_to_num(0), rows, rows.mT)
    diagonal = torch.eye(k, dtype=torch.bool, device=gaps.device)
    return gaps.masked_fill(diagonal, math.inf).amin((1, 2))


def left_out_gap(components: Tensor, members: Tensor) -> Tensor:
    """(R,) the weakest gap on principal `components` (n, d), by leave-one-out ridge regression."""
    squares = components.square().sum(0)
    ridge = squares.median() + squares.max() * 1e-6 + torch.finfo(squares.dtype).tiny
    basis = components * (squares + ridge).rsqrt()
    targets = members - members.mean(2, keepdim=True)
    leverage = basis.square().sum(1) + 1 / len(basis)
    scores = targets - (targets - targets @ basis @ basis.T) / (1 - leverage).clamp_min(0.01)
    return weakest_gap(linear_discriminant(scores, members).logits(scores), members)
