"""Starts: each file is one way to propose labels, as `propose(overview) -> list[Start]`.

A start proposes for every K that is asked for, and declines with an empty list.
"""

from collections.abc import Callable

from ..sample.overview import Overview
from ..start import Start
from . import graph, kmeans, known, previous, scan, wide_entries

STARTS: dict[str, Callable[[Overview], list[Start]]] = {
    "graph": graph.propose,
    "kmeans": kmeans.propose,
    "scan": scan.propose,
    "wide entries": wide_entries.propose,
}


def propose(overview: Overview) -> list[Start]:
    """The user's labels if there are any, and otherwise the starts that `init` allows."""
    sample, init = overview.sample, overview.settings.init
    if (given := sample.per_row.start) is not None:
        return [Start("given labels", "from the given labels", overview.most_clusters, given)]
    ways = STARTS.values() if init == "auto" else [STARTS[init]]
    found = previous.propose(overview) + [start for way in ways for start in way(overview)]
    if declined := set(overview.settings.clusters) - {start.k for start in found}:
        if declined != {1}:
            raise ValueError(
                f"init={init!r} has no start for {max(declined)} clusters in {sample.n} distinct "
                f'samples of shape {sample.dims}. Pass init="auto", or ask for fewer clusters.'
            )
        found += [start for start in kmeans.propose(overview) if start.k == 1]
    return known.respecting_known(found, sample)
