"""Choose: rank the groupings by their evidence, and keep the others that stand out."""

import torch

from .grouping import Grouping
from .labels import indicators

# The share of one grouping that another must explain to contain it, and to be the same.
_CONTAINS, _SAME = 0.6, 0.9
_MOST_ALTERNATIVES = 3


def ranked(groupings: list[Grouping]) -> list[Grouping]:
    """The answer, then its alternatives. K clusters have K - 1 borders, each with the evidence."""
    evident = [each for each in groupings if each.evident]
    order = sorted(groupings, key=lambda each: (each.k - 1) * each.evidence, reverse=True)
    found: list[Grouping] = []
    for each in (each for each in order if each.evident):
        finer = (other for other in evident if each.divisible and other.k > each.k)
        if not any(_explains(other, each) > _CONTAINS for other in (*found, *finer)):
            # Where methods agree, the earliest has the simplest rule.
            peers = (other for other in evident if other.k == each.k)
            found.append(next(o for o in peers if o is each or _explains(o, each) > _SAME))
    return found[: 1 + _MOST_ALTERNATIVES] or order[:1]


def _explains(one: Grouping, other: Grouping) -> float:
    """The share of `other` that `one` tells, by Goodman and Kruskal's tau."""
    rows, columns = (indicators(each.labels, each.k, torch.float32) for each in (one, other))
    table = rows @ columns.T
    table = table / table.sum()
    right = (table.square().sum(1) / table.sum(1).clamp_min(1e-9)).sum()
    chance = table.sum(0).square().sum()
    return float((right - chance) / (1 - chance).clamp_min(1e-9))
