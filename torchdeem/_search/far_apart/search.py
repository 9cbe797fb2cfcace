"""When to look for clusters that lie far apart, and in which coordinates."""

import math

from ..grouping import Grouping, Start
from ..method import row
from ..prepare.prepared import Prepared
from .separation import Separation, separation

_WHOLE_ROWS = 512  # entries, up to which clusters are separated on the rows, not their components
_FEW = 12  # clusters, up to which the other methods may know better
_FEWEST_UNEVEN = 300  # rows, below which a few clusters cannot differ much in size


def search(prepared: Prepared, starts: list[Start]) -> list[Grouping]:
    """Many clean clusters end the search. Any others are one more start for the next methods."""
    sample, settings, clusters = prepared.sample, prepared.settings, prepared.settings.clusters
    if sample.per_row.known is not None or sample.per_row.start is not None:
        return []
    found, k = None, clusters[0] if len(clusters) == 1 else None
    if prepared.most_clusters > _FEW:
        found = None if settings.overlapping else separated(prepared, k)
    elif sample.n >= _FEWEST_UNEVEN and k and k > 1:
        found = separation(prepared.scores[:, :50].contiguous(), k, sample.per_row.weight)
    if found is None or found.k not in clusters:
        return []
    start = Start("separated", "far apart", found.k, found.labels)
    if not (found.clean and found.k > _FEW):
        return [Grouping(start, found.labels, -math.inf, clear=True, curved=True)]
    tried = [row(found.k, start.name, 0.0, settings.dense_shrinkage, "separation", 1.0, True)]
    return [Grouping(start, found.labels, 1.0, tried, conclusive=True, clear=True, curved=True)]


def separated(prepared: Prepared, k: int | None) -> Separation | None:
    """`k` clusters that lie far apart, or as many as there are."""
    sample = prepared.sample
    if sample.n < 5 * (k or 2):
        return None
    rows = sample.held if sample.p <= min(_WHOLE_ROWS, sample.n // 2) else None
    return separation(prepared.components if rows is None else rows, k, sample.per_row.weight)
