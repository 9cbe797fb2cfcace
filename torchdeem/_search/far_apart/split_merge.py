"""Give a cluster of its own to a group of rows that fits none, and merge two that are really one.

The search sees a sample, and a stream sees the past, so either can miss a cluster. It then spends
the spare number on half of another. All that is needed to mend this is each cluster's size and
mean, and a bounded number of the rows that lie furthest from theirs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..._data.source import Chunk, Source
from ..._kronecker import Factors, apply
from ..._low_rank import Whitener, is_thin
from ..._records import Mixture, Rule, join, take
from ..._steps.covariance import whiteners
from ..._steps.density import Density
from ..._steps.m_step import normalised
from ..._steps.merging import (
    APART,
    agglomerated,
    deviance_costs,
    free_cost,
    group_means,
    grouped,
    squared_distances,
)
from ..._steps.strays import clear_groups

_ROUNDS = 4
_NOTHING = 1.0  # a deviance that only the merge of two halves, or of an empty cluster, stays under
_FEWEST_KEPT, _MOST_KEPT, _NUMBERS = 512, 2048, 2**23  # of the furthest rows
_BLENDED = 12.0  # squared deviations between two clusters with no dip; halves of a normal have 7
_FEWEST_COMPARED = 8  # rows of a pair, to measure those deviations

Whitening = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Regrouped:
    """The mixture with new weights and means, and its own rule."""

    mixture: Mixture
    rule: Rule
    radius: Tensor | None  # beyond which a row is an outlier, now that the new clusters are none


@dataclass(frozen=True, eq=False)
class Sampled:
    """What the search's sample says of the clusters."""

    n: int  # its rows; 0 if it was all of them
    parents: Tensor  # (K,) from `parents_of`


@dataclass(frozen=True, eq=False)
class _Rows:
    places: Tensor  # (m,) among their rank's rows
    x: Tensor  # (m, p)
    weight: Tensor  # (m,)
    labels: Tensor  # (m,)
    misfit: Tensor  # (m,) the distance from the cluster's mean


@dataclass(frozen=True, eq=False)
class _Clusters:
    sizes: Tensor  # (K,)
    means: Tensor  # (K, p)


@dataclass(frozen=True, eq=False)
class _Moved:
    clusters: _Clusters
    parents: Tensor  # (K,)
    reach: Tensor  # how far from the centre the new clusters' rows lie


def split_and_merge(
    mixture: Mixture, rule: Rule, source: Source, sample: Sampled, radius: Tensor | None
) -> Regrouped | None:
    """Mend a fit to `source`, which sets no row aside."""
    white, found, ranks = _whitening(mixture.factors), None, source.ranks
    # A search that saw every row had reason for its small clusters, so only halves may merge.
    limit, rows = (free_cost(source.p), sample.n) if sample.n else (_NOTHING, source.total)
    clusters, parents = _Clusters(mixture.weights[0] * rows, mixture.means[0]), sample.parents
    for _ in range(_ROUNDS):
        if not ranks.agree(_has_spare(clusters.sizes, white(clusters.means[parents]), limit)):
            break
        clusters, far = _census(rule, clusters.means, source, radius)
        move = partial(_moved, clusters, far, white, limit, partial(_given, parents))
        if (moved := ranks.lead(move, source.device)) is None:
            break
        clusters, parents = moved.clusters, moved.parents
        radius = None if radius is None else radius.maximum(2 * moved.reach)
        found = _regrouped(mixture, clusters, radius)
        rule = found.rule
    return found


def split_and_merge_online(
    mixture: Mixture, rule: Rule, batch: Source, seen: float, factors: Factors, local: bool
) -> Regrouped | None:
    """The same move for a model with `seen` rows behind it, and the groups in one new `batch`.

    Distances are measured by `factors`. If the clusters are `local`, only their `rule` can tell
    whether two are one.
    """
    white, found = _whitening(factors), None
    clusters = _Clusters(mixture.weights[0] * seen, mixture.means[0])
    for _ in range(_ROUNDS):
        far = _census(rule, clusters.means, batch, None)[1]
        parents = partial(_parents_without, mixture, rule if local else None, batch)
        limit = None if local else free_cost(batch.p)
        if (moved := _moved(clusters, far, white, limit, parents)) is None:
            break
        clusters, found = moved.clusters, _regrouped(mixture, moved.clusters, None)
        mixture, rule = found.mixture, found.rule
    return found


def parents_of(mixture: Mixture, rows: Source, rule: Rule | None = None) -> Tensor:
    """(K,) each cluster's parent: itself, or the first of the pieces of one true cluster.

    Pieces overlap each other, and together they lie far from all other clusters. That is judged
    by the spread of `rows`: the shared covariance hides it for a cluster wider than the rest.
    """
    rule, means = rule or _rule_of(mixture), mixture.means[0]
    k, expected = len(means), rule.logits(means)[0].T
    margins = expected.diagonal()[:, None] - expected

    def sums(chunk: Chunk) -> tuple[Tensor, Tensor]:
        logits = rule.logits(chunk.x)[0].T
        top, labels = logits.max(1)
        errors = (top[:, None] - logits - margins[labels]).nan_to_num(0, 0, 0)
        return grouped(errors.square(), labels, k, chunk.per_row.weight)

    sizes, squares = rows.sum(sums, k)
    counts = sizes + sizes[:, None]
    ratios = ((margins + margins.T).square() * counts / (squares + squares.T)).nan_to_num(math.inf)
    ratios = ratios.where(counts >= _FEWEST_COMPARED, math.inf)
    # A batch has few rows to show the spread, and a stream has one chance at a late cluster.
    blended = ratios < _BLENDED * (1 + (2 / counts.clamp_min(1)).sqrt())
    numbers = parents = torch.arange(k, device=means.device)
    for _ in range(4):
        parents = parents.minimum(parents.where(blended, k).amin(1))
    touching = ((ratios < APART) & (parents != parents[:, None])).any(1)
    return parents.where(~(touching & (parents == parents[:, None])).any(1), numbers)


def _given(parents: Tensor, strays: Tensor) -> Tensor:
    return parents


def _parents_without(mixture: Mixture, rule: Rule | None, batch: Source, strays: Tensor) -> Tensor:
    weight = mixture.weights.new_ones(batch.n).index_fill_(0, strays, 0)
    return parents_of(mixture, replace(batch, per_row=replace(batch.per_row, weight=weight)), rule)


def _labels(rule: Rule, chunk: Chunk) -> Tensor:
    return torch.addmm(rule.intercept[0], chunk.x, rule.coef[0].T).max(1).indices


def _regrouped(before: Mixture, clusters: _Clusters, radius: Tensor | None) -> Regrouped:
    weights = clusters.sizes / clusters.sizes.sum()
    mixture = replace(before, weights=weights[None], means=clusters.means[None])
    return Regrouped(mixture, _rule_of(mixture), radius)


def _rule_of(mixture: Mixture) -> Rule:
    rule = Density.of(mixture).rule
    assert rule is not None
    return rule


def _whitening(factors: Factors) -> Whitening:
    if is_thin(factors):
        return Whitener.of(factors[0][0])
    matrices = whiteners(factors)
    return lambda x: apply(x[None], matrices)[0]


def _has_spare(sizes: Tensor, centres: Tensor, limit: float) -> Tensor:
    """Whether any two clusters are really one."""
    costs = deviance_costs(sizes, centres)
    costs.diagonal().fill_(math.inf)
    return costs.amin() < limit


def _census(
    rule: Rule, means: Tensor, source: Source, radius: Tensor | None
) -> tuple[_Clusters, _Rows]:
    """The rule's clusters, and the rows that lie furthest from their earlier `means`."""
    k, p = means.shape
    most = max(8, min(max(_FEWEST_KEPT, min(4 * k, _MOST_KEPT)), _NUMBERS // p))
    nothing = means.new_zeros(most)
    kept = [_Rows(nothing.long(), means.new_zeros(most, p), nothing, nothing.long(), nothing - 1)]

    def sums(chunk: Chunk) -> tuple[Tensor, Tensor]:
        weight = chunk.weigh(torch.ones_like(chunk.x[:, 0]))
        labels = _labels(rule, chunk)
        misfit = (chunk.x - means[labels]).norm(dim=1).where(weight > 0, -1).nan_to_num(-1, -1)
        places = chunk.rows.start + torch.arange(len(labels), device=labels.device)
        rows = _furthest(_Rows(places, chunk.x, weight, labels, misfit), most)
        kept[0] = _furthest(join([kept[0], rows]), most)
        inside = misfit >= 0 if radius is None else chunk.x.norm(dim=1) <= radius
        return grouped(chunk.x.where(inside[:, None], 0), labels, k, weight * inside)

    sizes, totals = source.sum(sums, k)
    weights, means = normalised(sizes, totals, source.total)
    far = _furthest(source.ranks.joined(kept[0]), most)
    return _Clusters(weights * source.total, means), take(far, (far.misfit >= 0).nonzero()[:, 0])


def _distances(sizes: Tensor, means: Tensor) -> Tensor:
    return squared_distances(means)


def _furthest(rows: _Rows, most: int) -> _Rows:
    return take(rows, rows.misfit.topk(min(most, len(rows.misfit))).indices)


def _moved(
    clusters: _Clusters,
    far: _Rows,
    white: Whitening,
    limit: float | None,
    parents_without: Callable[[Tensor], Tensor],
) -> _Moved | None:
    """Give the numbers that merges free to the clearest groups in `far`.

    Pieces with one parent merge, and any two that cost less than the `limit`, if there is one.
    """
    sizes, means = clusters.sizes, clusters.means
    k, centres, numbers = len(sizes), white(means), torch.arange(len(sizes), device=sizes.device)
    member, count = clear_groups(sizes, centres, white(far.x), far.labels)
    if not count:
        return None
    parents = parents_without(far.places[member >= 0])
    if limit is None:  # At the corners of a simplex, only pieces of one parent merge for nothing.
        corners = (parents[:, None] == numbers).to(sizes.dtype)
        owners = agglomerated(sizes, corners, _distances, max(1, k - count), 1.0)
    else:
        owners = agglomerated(sizes, centres[parents], deviance_costs, max(1, k - count), limit)
    free = (owners != numbers).nonzero()[:, 0]
    if not len(free):
        return None
    taken = ((member >= 0) & (member < len(free))).nonzero()[:, 0]
    rows, labels = take(far, taken), torch.cat([owners, free[member[taken]]])
    found = group_means(torch.cat([means, rows.x]), labels, k, torch.cat([sizes, rows.weight]))
    parents = owners[parents].where(owners == numbers, numbers)
    return _Moved(_Clusters(*found), parents, rows.x.norm(dim=1).max())
