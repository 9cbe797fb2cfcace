"""The graph's start for embeddings: average each row with its neighbours, then merge by Ward.

A long walk gathers a large topic into one place, so that clusters of very uneven size show.
"""

from torch import Tensor
from torch.nn.functional import normalize

from ..._steps.bisecting import halved, merged_views, pieces
from ..grouping import Start
from ..prepare.prepared import MOST_COMPONENTS
from .graph import Graph, directions

_STEPS = (3, 5, 32)


def smoothed(graph: Graph, points: Tensor, steps: tuple[int, ...]) -> list[Tensor]:
    """The directions (n, d) of `points`, averaged with their neighbours' so many times."""
    points, views = directions(points[:, :MOST_COMPONENTS]), []
    for step in range(1, max(steps) + 1):
        points = graph.times(points).div_(graph.degree)
        if step in steps:
            view = normalize(points, eps=1e-30)
            views.append(view - view.mean(0))
    return views


def smoothing_starts(
    graph: Graph, points: Tensor, counts: list[int], weight: Tensor | None
) -> list[Start]:
    """All views merge the same pieces: those of the smoothest, whose cuts noise moves least."""
    found, most, views = [], max(counts), smoothed(graph, points, _STEPS)
    first, count = pieces(views[-1], max(most, min(len(points) // 6, 3 * most + 16)), weight)
    labels = [first] * len(views)
    for k in sorted(counts, reverse=True):
        labels, count = merged_views(views, labels, count, k, weight, 3), k
        halves = [halved(x, own, k, weight) for x, own in zip(views, labels, strict=True)]
        for steps, again in zip(
            _STEPS, merged_views(views, halves, 2 * k, k, weight, 3), strict=True
        ):
            found.append(Start(f"smoothed {steps}", "from neighbours", k, again))
    return found
