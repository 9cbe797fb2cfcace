"""Search: run each method that applies, in order, until one is conclusive."""

from collections.abc import Callable
from dataclasses import replace

from . import far_apart, gap, neighbours, sparse_em
from .grouping import Grouping, Start
from .prepare.prepared import Prepared
from .starts import given_starts, kmeans_starts, respecting_known

Search = Callable[[Prepared, list[Start]], list[Grouping]]

# Each with the values of `init` that allow it.
METHODS: dict[str, tuple[Search, tuple[str, ...]]] = {
    "far apart": (far_apart.search, ("auto",)),
    "sparse EM": (sparse_em.search, ("auto", "kmeans")),
    "neighbours": (neighbours.search, ("auto", "kmeans", "graph")),
    "gap": (gap.search, ("auto", "scan")),
}


def groupings(prepared: Prepared) -> list[Grouping]:
    """What the methods find. Each starts from what the earlier ones found, too."""
    settings = prepared.settings
    if settings.penalised:  # Only the sparse EM has a penalty.
        return sparse_em.search(prepared, _named_starts(prepared))
    starts = given_starts(prepared)
    found: list[Grouping] = []
    for search, inits in METHODS.values():
        if settings.init not in inits:
            continue
        if search is gap.search and any(each.evident for each in found) and prepared.clumped:
            continue  # Among clumps it finds gaps inside the graph's clusters.
        if search is sparse_em.search and _wants_kmeans(prepared):  # the first that takes starts
            starts += kmeans_starts(prepared, settings.clusters)
        found += (own := search(prepared, starts))
        if own and own[0].conclusive:
            return own
        starts += [replace(each.start, labels=each.labels) for each in own if not each.fit]
    if settings.init in ("graph", "scan") and not found and prepared.most_clusters > 1:
        raise _no_start(prepared, prepared.most_clusters)
    return found


def _wants_kmeans(prepared: Prepared) -> bool:
    """Among clumps, k-means keeps far fewer of the graph's edges than the graph's own starts."""
    if prepared.sample.per_row.start is not None:
        return False
    graph_starts = (
        prepared.settings.init == "auto" and prepared.most_clusters < prepared.sample.n // 4
    )
    return not (graph_starts and prepared.clumped)


def starts_for(prepared: Prepared) -> list[Start]:
    """For EM alone: the starts that `init` names, for every K."""
    return respecting_known(_named_starts(prepared), prepared.sample)


def _named_starts(prepared: Prepared) -> list[Start]:
    settings, starts = prepared.settings, given_starts(prepared)
    if prepared.sample.per_row.start is not None:
        return starts
    if settings.init == "graph":
        starts += neighbours.graph_starts(prepared)
    elif settings.init == "scan":
        starts += [each.start for each in gap.search(prepared, [])]
    else:
        starts += kmeans_starts(prepared, settings.clusters)
    missing = set(settings.clusters) - {start.k for start in starts}
    if missing - {1}:
        raise _no_start(prepared, max(missing))
    return starts + kmeans_starts(prepared, tuple(missing))


def _no_start(prepared: Prepared, k: int) -> ValueError:
    sample = prepared.sample
    return ValueError(
        f"init={prepared.settings.init!r} has no start for {k} clusters in {sample.n} distinct "
        f'samples of shape {sample.dims}. Pass init="auto", or ask for fewer clusters.'
    )
