"""The start for clusters that lie far apart. Where many are clean, no other is needed."""

from ..sample.overview import Overview
from ..start import Start


def propose(overview: Overview) -> list[Start]:
    found = overview.separation
    if found is None:
        return []
    return [Start("separated", "far apart", found.k, found.labels, conclusive=overview.settled)]
