"""From the graph's starts to its groupings."""

from statistics import median_low

from ..evidence import ROWS, credited, left_out_gap, luck
from ..grouping import Grouping, Start
from ..labels import indicators
from ..method import Row, row
from ..prepare.prepared import Prepared
from ..starts import respecting_known
from .chance import beyond_chance
from .cohesion import Partition, judged
from .diffusion import diffusion_starts
from .graph import Graph
from .smoothing import smoothing_starts

_BARELY = 1e-3  # evidence that spares the warning, and yields to any other


def graph_of(prepared: Prepared) -> Graph:
    return Graph.of(prepared.denoised, median_low(prepared.settings.clusters), prepared.diffuse)


def graph_starts(
    prepared: Prepared, graph: Graph | None = None, clusters: tuple[int, ...] = ()
) -> list[Start]:
    sample, settings = prepared.sample, prepared.settings
    counts = [k for k in clusters or settings.clusters if 1 < k < sample.n // 2 - 1]
    if not counts:
        return []
    graph, weight = graph or graph_of(prepared), sample.per_row.weight
    if prepared.diffuse:
        return smoothing_starts(graph, prepared.denoised, counts, weight)
    return diffusion_starts(graph, counts, settings.generator, weight)


def search(prepared: Prepared, starts: list[Start]) -> list[Grouping]:
    """The most cohesive partition among the `starts` and the graph's own."""
    sample, settings = prepared.sample, prepared.settings
    free = settings.init in ("auto", "graph")
    graph = graph_of(prepared) if sample.n > 3 and prepared.most_clusters > 1 else None
    if graph and free and sample.per_row.start is None:
        starts = starts + graph_starts(prepared, graph)
    starts = respecting_known([each for each in starts if each.broad and each.k > 1], sample)
    if not starts:
        return []
    if graph is None:
        only = Partition(starts[0], starts[0].labels, 0.0, 0.0, clear=False, curved=False)
        return [Grouping(only.start, only.labels, 1.0, _table(prepared, [only], only))]
    groups = [
        judged(prepared, graph, [each for each in starts if each.k == k], free)
        for k in dict.fromkeys(each.k for each in starts)
    ]
    finalists = [max(group, key=lambda each: each.merit) for group in groups]
    finalists.sort(key=lambda each: each.value, reverse=True)
    # Cohesion often rates two values of K alike, of which only one stands out.
    tested = ((each, _evidence(prepared, each)) for each in finalists[:2])
    best, evidence = next((pair for pair in tested if pair[1] > 0), (finalists[0], 0.0))
    if not evidence and len(settings.clusters) == 1 and _has_more(prepared, graph, best.start.k):
        evidence = _BARELY
    tried = _table(prepared, [each for group in groups for each in group], best)
    return [
        Grouping(best.start, best.labels, evidence, tried, clear=best.clear, curved=best.curved)
    ]


def _evidence(prepared: Prepared, partition: Partition) -> float:
    labels, k = partition.labels, partition.start.k
    members = indicators(labels[None], k, prepared.scores.dtype)
    gap = float(left_out_gap(prepared.scores, members))
    evident = partition.clear or gap > luck(k) or beyond_chance(prepared, labels, k, gap)
    # The credit grows as the test's statistic does, with the root of the rows and the borders.
    credit = min(max((prepared.sample.n * (k - 1) / ROWS) ** 0.5, 0.6), 2)
    return credited(gap, k, credit) if evident else 0.0


def _has_more(prepared: Prepared, graph: Graph, k: int) -> bool:
    """Whether one more cluster stands out. Then the data is no single cloud, whatever `k` shows."""
    starts = graph_starts(prepared, graph, (k + 1,))
    group = judged(prepared, graph, starts, True) if starts else []
    return bool(group) and _evidence(prepared, max(group, key=lambda each: each.merit)) > 0


def _table(prepared: Prepared, partitions: list[Partition], best: Partition) -> list[Row]:
    shrinkage = prepared.settings.dense_shrinkage
    return [
        row(each.start.k, each.start.name, 0.0, shrinkage, "cohesion", each.value, each is best)
        for each in partitions
    ]
