"""Starts: each file is one way to propose labels, as `propose(overview) -> list[Start]`.

A start proposes for every K that is asked for, and declines with an empty list.
"""

from collections.abc import Callable

from ..sample.overview import Overview
from ..start import Start
from . import diffusion, kmeans, known, previous, scan, separated, smoothing, wide_entries

# Each with the `init` that asks for it alone.
STARTS: list[tuple[str, Callable[[Overview], list[Start]]]] = [
    ("auto", separated.propose),
    ("graph", diffusion.propose),
    ("graph", smoothing.propose),
    ("kmeans", kmeans.propose),
    ("scan", scan.propose),
    ("auto", wide_entries.propose),
]


def propose(overview: Overview) -> list[Start]:
    """The user's labels if there are any, and otherwise the starts that `init` allows."""
    sample, init = overview.sample, overview.settings.init
    if (given := sample.per_row.start) is not None:
        return [Start("given labels", "from the given labels", overview.most_clusters, given)]
    found = previous.propose(overview)
    for way in (way for name, way in STARTS if init in ("auto", name)):
        found += way(overview)
        if found and found[-1].conclusive:
            return found[-1:]
    if declined := set(overview.settings.clusters) - {start.k for start in found}:
        if declined != {1}:
            raise ValueError(
                f"init={init!r} has no start for {max(declined)} clusters in {sample.n} distinct "
                f'samples of shape {sample.dims}. Pass init="auto", or ask for fewer clusters.'
            )
        found += [start for start in kmeans.propose(overview) if start.k == 1]
    return known.respecting_known(found, sample)
