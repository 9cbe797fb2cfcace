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

_ROUNDS = 4
_NOTHING = 1.0  # a deviance that only the merge of two halves, or of an empty cluster, stays under
_FEWEST_KEPT, _MOST_KEPT, _NUMBERS = 512, 2048, 2**23  # of the furthest rows
_FEWEST_ROWS = 2.5  # in a new cluster
_NEAR = 0.25  # of a group's squared distance from any cluster: within it, other rows must be few
_FEW = 0.25  # of the group's own

Whitening = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Regrouped:
    """The mixture with new weights and means, and its own rule."""

    mixture: Mixture
    rule: Rule
    radius: Tensor | None  # beyond which a row is an outlier, now that the new clusters are none


@dataclass(frozen=True, eq=False)
class _Rows:
    x: Tensor  # (m, p)
    weight: Tensor  # (m,)
    labels: Tensor  # (m,)
    misfit: Tensor  # (m,) the distance from the cluster's mean


@dataclass(frozen=True, eq=False)
class _Clusters:
    sizes: Tensor  # (K,)
    means: Tensor  # (K, p)


def split_and_merge(
    mixture: Mixture, rule: Rule, source: Source, searched: float, radius: Tensor | None
) -> Regrouped | None:
    """Mend a fit to `searched` rows, or to all if that is infinite. `source` sets none aside."""
    white, found, ranks = _whitening(mixture.factors), None, source.ranks
    # A search that saw every row had reason for its small clusters, so only halves may merge.
    limit = free_cost(source.p) if searched < math.inf else _NOTHING
    clusters = _Clusters(mixture.weights[0] * min(searched, source.total), mixture.means[0])
    for _ in range(_ROUNDS):
        if not ranks.agree(_has_spare(clusters, white, limit)):
            break
        clusters, far = _census(rule, clusters.means, source, radius)
        moved = ranks.lead(partial(_moved, clusters, far, white, limit), source.device)
        if moved is None:
            break
        clusters, reach = moved
        radius = None if radius is None else radius.maximum(2 * reach)
        found = _regrouped(mixture, clusters, radius)
        rule = found.rule
    return found


def split_and_merge_online(
    mixture: Mixture, rule: Rule, batch: Source, seen: float
) -> tuple[Regrouped | None, Tensor | None]:
    """The same move for a model with `seen` rows behind it, and the groups in one new `batch`.

    While a number is spare, it also says which rows (n,) may be the first of a new cluster. An
    update from them would stretch the covariance until their like no longer stood out.
    """
    white, limit, found = _whitening(mixture.factors), free_cost(batch.p), None
    clusters = _Clusters(mixture.weights[0] * seen, mixture.means[0])
    for _ in range(_ROUNDS):
        if not _has_spare(clusters, white, limit):
            return found, None
        moved = _moved(clusters, _census(rule, clusters.means, batch, None)[1], white, limit)
        if moved is None:
            break
        clusters, found = moved[0], _regrouped(mixture, moved[0], None)
        rule = found.rule
    squares = batch.map(
        lambda c: white(c.x - clusters.means[_labels(rule, c)]).square().sum(1), len(clusters.sizes)
    )
    typical = squares.median()
    return found, squares > typical + (_FEW * typical).clamp_min(APART)


def _labels(rule: Rule, chunk: Chunk) -> Tensor:
    return torch.addmm(rule.intercept[0], chunk.x, rule.coef[0].T).max(1).indices


def _regrouped(before: Mixture, clusters: _Clusters, radius: Tensor | None) -> Regrouped:
    weights = clusters.sizes / clusters.sizes.sum()
    mixture = replace(before, weights=weights[None], means=clusters.means[None])
    rule = Density.of(mixture).rule
    assert rule is not None
    return Regrouped(mixture, rule, radius)


def _whitening(factors: Factors) -> Whitening:
    if is_thin(factors):
        return Whitener.of(factors[0][0])
    matrices = whiteners(factors)
    return lambda x: apply(x[None], matrices)[0]


def _has_spare(clusters: _Clusters, white: Whitening, limit: float) -> Tensor:
    """Whether any two clusters are really one."""
    costs = deviance_costs(clusters.sizes, white(clusters.means))
    costs.diagonal().fill_(math.inf)
    return costs.amin() < limit


def _census(
    rule: Rule, means: Tensor, source: Source, radius: Tensor | None
) -> tuple[_Clusters, _Rows]:
    """The rule's clusters, and the rows that lie furthest from their earlier `means`."""
    k, p = means.shape
    most = max(8, min(max(_FEWEST_KEPT, min(4 * k, _MOST_KEPT)), _NUMBERS // p))
    nothing = means.new_zeros(most)
    kept = [_Rows(means.new_zeros(most, p), nothing, nothing.long(), nothing - 1)]

    def sums(chunk: Chunk) -> tuple[Tensor, Tensor]:
        weight = chunk.weigh(torch.ones_like(chunk.x[:, 0]))
        labels = _labels(rule, chunk)
        misfit = (chunk.x - means[labels]).norm(dim=1).where(weight > 0, -1).nan_to_num(-1, -1)
        rows = _furthest(_Rows(chunk.x, weight, labels, misfit), most)
        kept[0] = _furthest(join([kept[0], rows]), most)
        inside = misfit >= 0 if radius is None else chunk.x.norm(dim=1) <= radius
        return grouped(chunk.x, labels, k, weight * inside)

    sizes, totals = source.sum(sums, k)
    weights, means = normalised(sizes, totals, source.total)
    far = _furthest(source.ranks.joined(kept[0]), most)
    return _Clusters(weights * source.total, means), take(far, (far.misfit >= 0).nonzero()[:, 0])


def _furthest(rows: _Rows, most: int) -> _Rows:
    return take(rows, rows.misfit.topk(min(most, len(rows.misfit))).indices)


def _moved(
    clusters: _Clusters, far: _Rows, white: Whitening, limit: float
) -> tuple[_Clusters, Tensor] | None:
    """Give the numbers that merges free to the clearest groups in `far`; also their reach."""
    sizes, means = clusters.sizes, clusters.means
    k, centres = len(sizes), white(means)
    member, count = _clear_groups(sizes, centres, replace(far, x=white(far.x)))
    if not count:
        return None
    owners = agglomerated(sizes, centres, deviance_costs, max(1, k - count), limit)
    free = (owners != torch.arange(k, device=sizes.device)).nonzero()[:, 0]
    if not len(free):
        return None
    taken = ((member >= 0) & (member < len(free))).nonzero()[:, 0]
    rows, labels = take(far, taken), torch.cat([owners, free[member[taken]]])
    found = group_means(torch.cat([means, rows.x]), labels, k, torch.cat([sizes, rows.weight]))
    return _Clusters(*found), rows.x.norm(dim=1).max()


def _clear_groups(sizes: Tensor, centres: Tensor, far: _Rows) -> tuple[Tensor, int]:
    """(m,) each whitened row's group, the clearest first, or -1; and the number of groups."""
    (k, d), m = centres.shape, len(far.x)
    member = torch.full_like(far.labels, -1)
    strange = (far.x - centres[far.labels]).square().sum(1) > d + 2 * math.sqrt(2 * d) + APART / 3
    at = strange.nonzero()[:, 0]
    if len(at) < _FEWEST_ROWS:
        return member, 0
    x, weight = far.x[at], far.weight[at]
    every = torch.cat([sizes.clamp_min(1), torch.ones_like(weight)]), torch.cat([centres, x])
    owners = agglomerated(*every, deviance_costs, 1, free_cost(d))
    labels, count = owners[k:], k + len(at)
    rows, middles = group_means(x, labels, count, None)
    scatter = grouped((x - middles[labels]).square().sum(1, keepdim=True), labels, count, None)[1]
    new = rows > _FEWEST_ROWS
    new[owners[:k]] = False
    if not len(groups := (new & (scatter[:, 0] > 1e-6 * d)).nonzero()[:, 0]):  # Copies are one row.
        return member, 0
    rows, middles = rows[groups], middles[groups]
    spread = scatter[groups, 0] / (rows - 1)
    distance = squared_distances(middles, centres).amin(1) - spread / rows
    inside = torch.zeros(len(groups), m, dtype=torch.bool, device=x.device)
    inside[:, at] = labels == groups[:, None]
    near = squared_distances(middles, far.x) < (spread + _NEAR * distance)[:, None]
    others = (near & ~inside).sum(1)
    clear = (distance > (_FEW * spread).clamp_min(APART)) & (others <= _FEW * rows)
    order = (distance * rows).where(clear, -1).argsort(descending=True)[: int(clear.sum())]
    if not len(order):
        return member, 0
    found, place = inside[order].max(0)
    return place.where(found, -1), len(order)
