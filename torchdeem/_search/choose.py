"""Choose: rank the groupings by their evidence, and keep the others that stand out."""

import torch

from .grouping import Grouping
from .labels import indicators

_EXPLAINED = 0.6  # the share of one grouping that another must explain to contain it
_MOST_ALTERNATIVES = 3


def ranked(groupings: list[Grouping]) -> list[Grouping]:
    """The answer, then its alternatives. K clusters have K - 1 borders, each with the evidence."""
    order = sorted(groupings, key=lambda each: (each.k - 1) * each.evidence, reverse=True)
    evident = [each for each in order if each.evident]
    finest = [
        each
        for each in evident
        if not any(other.k > each.k and _contains(other, each) for other in evident)
    ]
    found: list[Grouping] = []
    for each in finest:
        if not any(_contains(other, each) for other in found):
            found.append(each)
    return found[: 1 + _MOST_ALTERNATIVES] or order[:1]


def _contains(one: Grouping, other: Grouping) -> bool:
    """Whether `one` tells most of what `other` does, by Goodman and Kruskal's tau."""
    rows, columns = (indicators(each.labels, each.k, torch.float32) for each in (one, other))
    table = rows @ columns.T
    table = table / table.sum()
    right = (table.square().sum(1) / table.sum(1).clamp_min(1e-9)).sum()
    chance = table.sum(0).square().sum()
    return bool(right - chance > _EXPLAINED * (1 - chance))
