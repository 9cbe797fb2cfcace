"""Choose: rank the groupings, and keep those that differ from the best as alternatives."""

import math

from .grouping import Grouping
from .labels import agreement

_SAME = 0.8  # the share of the rows on which two groupings agree, if they are one
_MOST_ALTERNATIVES = 3


def ranked(groupings: list[Grouping]) -> list[Grouping]:
    """The answer, then its alternatives.

    The widest gap wins. Without any, a grouping that its own method found evident does, first one
    that rests on the data as it is. Of two that agree, the earlier method's is the more precise.
    """
    found: list[Grouping] = []
    for best in sorted(groupings, key=_standing, reverse=True):
        if found and not best.evident:
            break
        if not any(_same(best, other) for other in found):
            found.append(best)
    return found[: 1 + _MOST_ALTERNATIVES]


def _standing(grouping: Grouping) -> tuple[bool, float, bool, bool, bool]:
    gap = grouping.evident * max(grouping.gap, 0) * math.sqrt(grouping.k - 1)
    evident = grouping.evident and grouping.k > 1
    return grouping.conclusive, gap, evident, not grouping.doubtful, grouping.start.broad and bool(grouping.tried)


def _same(one: Grouping, other: Grouping) -> bool:
    both = other.labels.where(one.labels >= 0, -1)
    return agreement(one.labels.clamp_min(0), both, max(one.k, other.k)) > _SAME
