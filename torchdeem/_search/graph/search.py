"""Choose a view and a geometry on the first rows, then the number of clusters, then the cut."""

from dataclasses import dataclass, replace
from functools import partial
from statistics import median_low

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._algebra.kmeans import bisecting_kmeans
from ..._algebra.labels import adjusted_rand_indices, indicators, renumbered
from ..._algebra.neighbours import Graphs
from ..finish.rule import left_out_gaps
from ..grouping import Candidate, Grouping
from ..prepare.rows import Rows, View
from ..separation import critical_gap
from ..settings import Settings
from ..starts import COMPONENTS, grown_from_known
from . import cuts, geometry
from .null import beyond_chance

_MOST_ROWS = 12_000  # Finding the neighbours takes time in the square of the rows.

_VIEWS = ("raw", "standardised", "half whitened", "widest")
_ROWS, _ROWS_A_CLUSTER = 6000, 40
_TRIAL_CLUSTERS = 16  # the most into which the first rows are cut
_NEIGHBOURS, _WIDE_NEIGHBOURS = 12, 25
_ROWS_A_COMPONENT, _MOST_COMPONENTS = 12, 256  # With fewer rows, a component is mostly noise.
_SMOOTHED_COMPONENTS = 128
_STEPS: tuple[int, ...] = (3, 8, 32)  # of averaging with the neighbours
_CONSENSUS = 0.1  # the modularity that full agreement with all other cuts is worth
_SPREAD_OUT = 0.8  # the share of the variance in the leading components
_INCUMBENT = 0.01  # the share of the edges by which the previous fit must be beaten
_ROWS_A_COMMUNITY, _MOST_COMMUNITIES, _RUNG = 8, 256, 1.15
_SURPRISE = 0.2  # the power of its surprise by which an edge within a cluster counts
_TOLERANCE = 0.01  # the share of that merit within which counts are tied


@dataclass(frozen=True, eq=False)
class _Linked:
    """Rows in one view and one geometry, with their graph."""

    view: View
    is_local: bool
    scores: Tensor  # (n, d)
    points: Tensor  # (1, n, c)
    graph: Graphs
    neighbours: int
    is_wide: bool = False  # whether it has more components and more neighbours


def search(rows: Rows, starts: list[Grouping], settings: Settings) -> Grouping | None:
    """Return the most modular cut among the graph's own and the `starts`."""
    counts = _possible_counts(len(rows), settings)
    if not counts:
        return None
    typical = _TRIAL_CLUSTERS // 2 if settings.automatic else median_low(counts)
    trial = min(typical, _TRIAL_CLUSTERS, counts[-1])
    linked, found = _best_view(rows.head, trial, settings.generator)
    largest = counts[-1] if settings.automatic else typical
    most = min(max(_ROWS, _ROWS_A_CLUSTER * largest), _MOST_ROWS)
    if len(rows) > len(rows.head) or typical > trial:
        some = rows.head if len(rows) == len(rows.head) else rows.some(slice(most))
        wide = _is_spread_out(rows)
        linked = _link(some, linked.view.name, linked.is_local and not wide, typical, wide)
        found = {}
    ranked, tried = (counts, []) if len(counts) == 1 else _ranked_counts(linked, counts, settings)
    finalists = []
    for k in ranked[:2]:  # Two counts often rank alike, of which only one stands out.
        own = _cuts(linked, k, found if k == trial else {}, settings.generator)
        finalists.append(_tested(linked, _best_cut(linked, k, own, starts, settings), settings))
        if finalists[-1].significant:
            break
    best = finalists[-1] if finalists[-1].significant else finalists[0]
    return replace(best, tried=tried + best.tried)


def can_show(rows: Rows, k: int) -> bool:
    """Tell whether a graph can hold all rows, or else enough of them for `k` clusters."""
    return min(len(rows), _ROWS_A_CLUSTER * k) <= _MOST_ROWS


def tested_as_it_is(rows: Rows, start: Grouping, settings: Settings) -> Grouping:
    """Test labels that were found in some other way, on the graph of the first rows."""
    start = replace(start, significant=True, shrinkage=settings.usual_shrinkage)
    if 1 < start.k < len(rows.head) // 2 - 1:
        linked = _link(rows.head, "raw", False, start.k)
        tested = _tested(linked, replace(start, labels=start.labels[: len(rows.head)]), settings)
        start = replace(tested, labels=start.labels)
    return replace(start, tried=[start.candidate("gap", start.gap)])


def _possible_counts(n: int, settings: Settings) -> list[int]:
    """List the numbers of clusters into which a graph of `n` rows can be cut."""
    if not settings.automatic:
        return sorted(k for k in settings.clusters if 1 < k < n // 2 - 1)
    counts, k = [], 2
    while k <= min(max(n // _ROWS_A_COMMUNITY, min(n // 4, 6)), _MOST_COMMUNITIES):
        counts.append(k)
        k = max(k + 1, round(k * _RUNG))
    return counts


def _neighbour_count(n: int, k: int, most: int) -> int:
    """A row has fewer neighbours than an average cluster has rows."""
    return min(most, max(3, int(n / k / 1.5)), n - 1)


def _best_view(rows: Rows, k: int, generator: torch.Generator) -> tuple[_Linked, dict[str, Tensor]]:
    """Cut the graph of each view in each geometry. Return the most modular, and its cuts."""
    rank, count = min(COMPONENTS, len(rows) - 1), _neighbour_count(len(rows), k, _NEIGHBOURS)
    views = [rows.view(name, COMPONENTS) for name in rows.distinct(_VIEWS)]
    scores = [view.components.leading(rank).scores for view in views]
    width = max(each.shape[1] for each in scores)
    points = geometry.both(torch.stack([pad(s, (0, width - s.shape[1])) for s in scores]), count)
    graphs = Graphs.of(points, count)
    diffused = cuts.by_kmeans(cuts.diffusion_map(graphs, k, generator), k, generator, 4)
    labels = torch.stack([diffused, cuts.by_kmeans(points, k, generator, 2)], 1)
    members = indicators(labels, k, points.dtype)
    consensus = adjusted_rand_indices(members.flatten(0, 1)).mean(1).view(-1, 2)
    merits = cuts.modularity(*graphs.volumes(members)) + _CONSENSUS * consensus
    best = int(merits.amax(1).argmax())
    is_local, at = divmod(best, len(views))
    one = points[best : best + 1]
    linked = _Linked(views[at], bool(is_local), scores[at], one, graphs.only(best), count)
    return linked, dict(zip(("diffusion", "directions"), labels[best], strict=True))


def _is_spread_out(rows: Rows) -> bool:
    """Tell vectors that vary in more dimensions than the first rows can show, as embeddings do."""
    head = rows.head
    leading = head.view("raw", COMPONENTS).components.squares[:COMPONENTS].sum()
    is_flat = leading < _SPREAD_OUT * len(head) * head.variances.sum()
    return len(rows.dims) == 1 and len(rows) > len(head) and bool(is_flat)


def _link(rows: Rows, name: str, is_local: bool, k: int, wide: bool = False) -> _Linked:
    """Build the graph of all rows. A `wide` one has more components and more neighbours."""
    n = len(rows)
    rank = max(COMPONENTS, min(k, _SMOOTHED_COMPONENTS))
    rank = max(rank, min(_MOST_COMPONENTS, n // _ROWS_A_COMPONENT)) if wide else rank
    count = _neighbour_count(n, k, _WIDE_NEIGHBOURS if wide else _NEIGHBOURS)
    view = rows.view(name, rank)
    scores = view.components.leading(rank).scores
    points = _points(scores[None], is_local, count)
    return _Linked(view, is_local, scores, points, Graphs.of(points, count), count, wide)


def _points(scores: Tensor, is_local: bool, count: int) -> Tensor:
    return geometry.local(scores, count) if is_local else geometry.angles(scores)


def _graphs(scores: Tensor, is_local: bool, count: int) -> Graphs:
    return Graphs.of(_points(scores, is_local, count), count)


def _smoothed(linked: _Linked, steps: tuple[int, ...]) -> list[Tensor]:
    points = linked.points if linked.is_local else linked.points[..., :_SMOOTHED_COMPONENTS]
    return [each[0] for each in cuts.smoothed(linked.graph, points, steps)]


def _cuts(
    linked: _Linked, k: int, made: dict[str, Tensor], generator: torch.Generator
) -> dict[str, Tensor]:
    """Cut one graph in each way that suits it, beside those already `made`."""
    steps = _STEPS
    if not linked.is_wide and k <= cuts.MOST_DIFFUSED:
        steps = _STEPS[1:2]
        made = made or {
            "diffusion": cuts.by_kmeans(
                cuts.diffusion_map(linked.graph, k, generator), k, generator, 10
            )[0],
            "directions": cuts.by_kmeans(linked.points, k, generator, 2)[0],
        }
    names = (f"smoothed {count}" for count in steps)
    return made | dict(zip(names, cuts.by_ward(_smoothed(linked, steps), k), strict=True))


def _ranked_counts(
    linked: _Linked, counts: list[int], settings: Settings
) -> tuple[list[int], list[Candidate]]:
    """Merge small pieces down through the `counts`, and rank those by the edges that they keep.

    An edge counts for more within a small cluster, where chance would seldom put it. In few
    dimensions a cluster can be cut anywhere at little loss, so there a near tie goes to fewer.
    """
    x = _smoothed(linked, _STEPS[1:2])[0]
    labels, count = bisecting_kmeans(x, min(len(x) // 2, 2 * counts[-1]), None)
    values = []
    for k in reversed(counts):
        labels, count = cuts.merged(x, labels, count, k), k
        within, touching = cuts.volumes(linked.graph, labels[None, None], k)
        values.append((within * (-touching.clamp(1e-9, 1).log()) ** _SURPRISE).sum())
        settings.progress.tick()
    merits = dict(zip(reversed(counts), torch.stack(values).tolist(), strict=True))
    merging = Grouping("graph", "merged pieces", 1, labels, shrinkage=settings.usual_shrinkage)
    tried = [replace(merging, k=k).candidate("surprise", merits[k], False) for k in counts]
    enough = max(merits.values()) * (1 if linked.is_wide else 1 - _TOLERANCE)
    return sorted(counts, key=lambda k: -min(merits[k], enough)), tried


def _best_cut(
    linked: _Linked, k: int, own: dict[str, Tensor], starts: list[Grouping], settings: Settings
) -> Grouping:
    """Choose by modularity, and by agreement with any known labels."""
    graph, n, known = linked.graph, len(linked.scores), linked.view.rows.per_row.known
    named = own | {start.start: start.labels[:n] for start in starts if start.k == k}
    if known is not None:
        first = next(iter(named.values()))
        named["known labels"] = grown_from_known(_smoothed(linked, _STEPS[:1])[0], known, first, k)
    labels = torch.stack(list(named.values()))
    if known is not None:
        labels = cuts.settled(graph, renumbered(labels, known, k)[None], k, known)[0]
    merits = cuts.log_modularity(*cuts.volumes(graph, labels[None], k))[0]
    if known is not None:
        merits = merits + 2 * (labels == known).sum(1) / (known >= 0).sum().clamp_min(1)
        labels = torch.where(known < 0, labels, known)
    shrinkage, views = settings.usual_shrinkage, (linked.view,)
    found = [
        Grouping("graph", name, k, row, views=views, shrinkage=shrinkage)
        for name, row in zip(named, labels, strict=True)
    ]
    scored = list(zip(merits.tolist(), found, strict=True))
    best = max(scored, key=lambda pair: pair[0] + _INCUMBENT * (pair[1].start == "previous fit"))[1]
    return replace(
        best, tried=[each.candidate("modularity", v, each is best) for v, each in scored]
    )


def _tested(linked: _Linked, found: Grouping, settings: Settings) -> Grouping:
    """Wide gaps are evidence enough. Otherwise the cut must beat those of rotated copies."""
    k, labels = found.k, found.labels
    gap, median = left_out_gaps(linked.view, indicators(labels, k, linked.scores.dtype))
    link = partial(_graphs, is_local=linked.is_local, count=min(linked.neighbours, _NEIGHBOURS))
    is_plain = gap > critical_gap(k) or (k > _TRIAL_CLUSTERS and median > 0)
    significant = is_plain or beyond_chance(
        linked.scores[:, :COMPONENTS], labels, k, gap, link, settings.generator
    )
    # Where K was chosen, a cluster too many must not void the evidence for the others.
    is_chosen = settings.automatic or len(settings.clusters) > 1
    return replace(found, gap=median if is_chosen else gap, significant=significant)
