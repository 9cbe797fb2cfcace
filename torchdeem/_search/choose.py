"""Search and choose: try the methods in their order of precedence, and rank what they find.

The sparse EM is the answer where its model holds, and then pieces that lie plainly apart. In all
other cases it is the graph, unless a gap beats that by a clear margin.
"""

import math
from dataclasses import dataclass, field, replace

import torch

from .._algebra.labels import explained_share, indicators
from . import gap, graph, pieces, sparse
from .em import likelihood
from .em.passes import labels_by
from .finish.rule import rule_for
from .grouping import Candidate, Grouping
from .prepare.rows import Rows
from .separation import critical_gap
from .settings import Settings
from .starts import given_starts, kmeans_starts, quick_kmeans_starts, respecting_known, spread_start

FEW = tuple(range(1, 7))  # the numbers of clusters that EM and the gap search compare for "auto"

_CONTAINS = 0.6  # the share of one grouping that another must explain, to make it no alternative
_SAME = 0.8  # and to be the same
_MOST_ALTERNATIVES = 3
_MARGIN = 4.4  # standard errors by which a gap must pass the answer that it displaces
_NEAR = 3.0  # standard errors within which a gap backs the graph's cut


@dataclass(frozen=True, eq=False)
class Choice:
    """The answer, and what else was found."""

    best: Grouping
    alternatives: tuple[Grouping, ...] = ()  # other groupings that stand out
    candidates: list[Candidate] = field(default_factory=list)


def choose(rows: Rows, settings: Settings) -> Choice:
    """Search `rows` as the settings ask."""
    if not settings.searches:
        only = _by_one_em(rows, settings)
        return Choice(only, (), only.tried)
    found, figures = _groupings(rows, settings)
    found = [_backed(each, found) for each in found]
    best = _first_in_precedence(found) if found else None
    if 1 in settings.clusters and not (best and best.significant):
        best = next((each for each in found if each.k == 1), None) or _one_cluster(rows, settings)
    elif best is None:
        best = _as_it_starts(rows, settings)
    others = [row | Candidate(chosen=False) for e in found if e is not best for row in e.tried]
    table = [row | figures for row in others + best.tried]
    return Choice(best, _alternatives(best, found), table)


def _groupings(rows: Rows, settings: Settings) -> tuple[list[Grouping], Candidate]:
    """Run each method that `init` allows, until one is sure to be the answer.

    Also returns the figures of the model check.
    """
    init, progress, most = settings.init, settings.progress, max(settings.clusters)
    given, is_led = given_starts(rows, settings), rows.per_row.start is not None
    found: list[Grouping] = []
    figures = Candidate()

    if init == "auto" and not is_led and rows.per_row.known is None and most > 1:
        progress.enter("pieces")
        alone = not graph.can_show(rows, most)
        found += filter(None, [pieces.search(rows, given, settings, alone)])
        if found and (found[0].is_final or alone):
            return found, figures

    if init in ("auto", "kmeans") and sparse.applies(rows, most):
        progress.enter("sparse EM")
        counts = () if is_led else settings.clusters
        own = [start for k in sorted(counts) for start in quick_kmeans_starts(rows, k, settings)]
        answer, figures = sparse.search(rows, found + given + own, settings)
        found = [*filter(None, [answer]), *found]
    if any(each.significant and each.k > 1 and _leaves_no_gap(each, rows) for each in found):
        return found, figures

    starts = given + [each for each in found if each.k > 1]
    if is_led or init == "kmeans":
        found.append(_as_it_starts(rows, settings))
    elif init != "scan":
        progress.enter("graph")
        found += filter(None, [graph.search(rows, starts, settings)])
    if init in ("auto", "scan"):
        progress.enter("gap")
        found += gap.search(rows, given if is_led else given + found, settings)
    if not found and init != "auto" and most > 1:
        raise _no_start(rows, settings)
    return found, figures


def _leaves_no_gap(found: Grouping, rows: Rows) -> bool:
    """Tell whether the sparse EM searched a whole tensor under its model, which ends the search.

    A vector's covariance is free, and so can hide a gap between long clusters from EM.
    """
    is_tensor = max(rows.dims) < rows.x.shape[1]
    return found.plan is not None and found.plan.entries is None and is_tensor


def _backed(one: Grouping, found: list[Grouping]) -> Grouping:
    """Let the graph's cut pass on the test of a gap with as many clusters that is not much wider.

    That test shows that the rows are not one cluster, and a cut has less power to show it.
    """
    gaps = [each for each in found if each.method == "gap" and each.k == one.k and each.significant]
    is_backed = one.method == "graph" and gaps and _evidence(gaps[0]) < _evidence(one) + _NEAR
    return replace(one, significant=True) if is_backed else one


def _first_in_precedence(found: list[Grouping]) -> Grouping:
    """Take the first significant grouping in the order of the methods, or a far wider gap.

    If none is significant, the graph's is the best guess unless the sparse EM's model holds.
    """
    found = [each for each in found if not any(_refines(other, each) for other in found)]
    others = [each for each in found if each.method != "gap" and each.k > 1]
    gaps = [each for each in found if each.method == "gap"]
    incumbent = next((each for each in others if each.significant), None)
    best_of_each_k = {each.k: each for each in reversed(gaps) if each.significant}
    widest = max(best_of_each_k.values(), key=_evidence, default=None)
    if widest and (incumbent is None or _displaces(widest, incumbent, others)):
        return widest
    guesses = [each for each in others if each.plan is not None] or others[::-1]
    return incumbent or [*guesses, *gaps, *found][0]


def _displaces(gap: Grouping, incumbent: Grouping, others: list[Grouping]) -> bool:
    """Tell whether a significant `gap` beats the answer of another method.

    It must be wider by a clear margin. That is out of reach in few rows, so it is also enough that
    the same clusters lie plainly apart as pieces, while the incumbent has a border without a gap.
    """
    margin = _MARGIN * math.sqrt(max(1, incumbent.k / gap.k))  # It would give up clusters too.
    if _evidence(gap) >= _evidence(incumbent) + margin:
        return True
    is_confirmed = any(each.are_apart and _contains(gap, each, _SAME) for each in others)
    return is_confirmed and incumbent.gap < critical_gap(incumbent.k) / 2


def _evidence(found: Grouping) -> float:
    """Combine the K - 1 borders by Stouffer's method. Each is at least as wide as the weakest."""
    return found.gap * math.sqrt(found.k - 1)


def _refines(one: Grouping, other: Grouping) -> bool:
    """Tell whether `one` divides the clusters of the `other` further, at real gaps."""
    return one.k > other.k > 1 and one.significant and one.gap > 0 and _contains(one, other)


def _alternatives(best: Grouping, found: list[Grouping]) -> tuple[Grouping, ...]:
    """List the significant groupings that neither the answer nor a better one contains."""
    kept = [best]
    for each in sorted(found, key=_evidence, reverse=True):
        if each.significant and each.k > 1 and not any(_contains(other, each) for other in kept):
            kept.append(each)
    return tuple(kept[1 : 1 + _MOST_ALTERNATIVES]) if best.k > 1 else ()


def _contains(one: Grouping, other: Grouping, share: float = _CONTAINS) -> bool:
    n = min(len(one.labels), len(other.labels))
    members = (indicators(each.labels[:n], each.k, torch.float32) for each in (one, other))
    return one is other or explained_share(*members) > share


def _one_cluster(rows: Rows, settings: Settings) -> Grouping:
    labels, shrinkage = torch.zeros_like(rows.places), settings.usual_shrinkage
    one = Grouping("one cluster", "kmeans", 1, labels, shrinkage=shrinkage)
    return replace(one, tried=[one.candidate("gap", 0.0)])


def _as_it_starts(rows: Rows, settings: Settings) -> Grouping:
    """Take the user's labels or those of k-means as they are, and test them."""
    starts = given_starts(rows, settings) or kmeans_starts(rows, min(settings.clusters), settings)
    return graph.tested_as_it_is(rows, respecting_known(starts, rows)[-1], settings)


def _by_one_em(rows: Rows, settings: Settings) -> Grouping:
    """Run the paper's algorithm, the standard EM, or the sparse EM with the user's penalty."""
    if settings.automatic:  # None of those can tell how many clusters are worth a try.
        default = replace(settings, algorithm="auto", penalties=None, schedule=None)
        settings = replace(settings, clusters=(choose(rows, default).best.k,), automatic=False)
    starts = given_starts(rows, settings)
    if not starts:
        starts = [start for k in settings.clusters for start in _named_starts(rows, k, settings)]
    starts = respecting_known(starts, rows)
    settings.progress.enter("sparse EM")
    if settings.robust:
        return sparse.with_given_penalty(rows, starts, settings)
    return likelihood.search(rows, starts, settings)


def _named_starts(rows: Rows, k: int, settings: Settings) -> list[Grouping]:
    """Return the starts that `init` names, with labels for all rows."""
    if k > 1 and settings.init == "auto" and settings.algorithm == "separate":
        return [*kmeans_starts(rows, k, settings), spread_start(rows, k, settings)]
    if k == 1 or settings.init in ("auto", "kmeans"):
        return kmeans_starts(rows, k, settings)
    own = replace(settings, clusters=(k,))
    found = gap.search(rows, [], own) if settings.init == "scan" else [graph.search(rows, [], own)]
    if not (found and found[0]):
        raise _no_start(rows, own)
    labels = labels_by(rule_for(found[0], rows), rows.sample)[0, rows.places]
    labels[: len(found[0].labels)] = found[0].labels
    return [replace(found[0], labels=labels)]


def _no_start(rows: Rows, settings: Settings) -> ValueError:
    return ValueError(
        f"init={settings.init!r} has no start for {max(settings.clusters)} clusters in {len(rows)} "
        f'distinct samples of shape {rows.sample.dims}. Pass init="auto", or ask for fewer '
        "clusters."
    )
