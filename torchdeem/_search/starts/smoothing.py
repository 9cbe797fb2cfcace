"""The neighbour-graph start for embeddings: average each row with its neighbours, then k-means.

A long walk gathers a large topic into one place, so that clusters of very uneven size show.
"""

from ..._steps.bisecting import halved, merged, pieces
from ..sample.overview import Overview
from ..start import Start

_STEPS = (3, 5, 32)


def propose(overview: Overview) -> list[Start]:
    sample, settings = overview.sample, overview.settings
    wanted = [k for k in settings.clusters if 1 < k < sample.n // 2 - 1]
    if not wanted or not overview.wants_neighbours or not overview.diffuse:
        return []
    weight, found, most = sample.per_row.weight, [], max(wanted)
    for steps, x in zip(_STEPS, overview.smoothed(_STEPS), strict=True):
        labels, count = pieces(x, max(most, min(sample.n // 6, 3 * most + 16)), weight)
        for k in sorted(wanted, reverse=True):
            labels, count = merged(x, labels, count, k, weight, 3), k
            again = merged(x, halved(x, labels, k, weight), 2 * k, k, weight, 3)
            found.append(Start(f"smoothed {steps}", "from neighbours", k, again))
        settings.tick()
    return found
