"""Give a cluster of its own to a group of rows that fits none, and merge two that are really one.

A search sees a sample, and a stream sees the past, so either can miss a rare or late cluster. It
then spends the spare number on half of another. To mend that takes only each cluster's size and
mean, and a bounded number of the rows that lie furthest from theirs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._algebra.covariance import Covariance
from .._algebra.density import Density
from .._algebra.kmeans import nearest
from .._algebra.labels import group_means, group_sums
from .._algebra.merging import agglomerated, deviance_costs, noise_deviance, squared_distances
from .._algebra.records import Mixture, Model, Rule, join, take
from .._data.source import Chunk, Scaling, Source
from .em.passes import Posterior, mixture_of, shares_of
from .grouping import Grouping
from .separation import APART, BLENDED, FEWEST_ROWS, nearest_borders
from .settings import Settings

Pairs = list[tuple[int, int]]

_ROUNDS = 4
_FEWEST_KEPT, _MOST_KEPT, _NUMBERS = 512, 2048, 2**23  # of the furthest rows
_WIDTHS = (1, 2, 4)  # how much wider than the others a new cluster may be
_SURPRISE = 5.0  # the least log-odds against a group that is mere chance
_NEAR = 0.25  # of a group's squared distance from any cluster: within that, other rows must be few
_FEW = 0.25  # of the rows in the group
_SOUND = 0.9  # the share of the whole clusters that must lie apart


@dataclass(frozen=True, eq=False)
class _Furthest:
    """The rows that lie furthest from their clusters."""

    x: Tensor  # (m, p)
    weight: Tensor  # (m,)
    misfit: Tensor  # (m,) the distance from the cluster's mean, or -1 for a place that is free

    def top(self, most: int) -> "_Furthest":
        return take(self, self.misfit.topk(min(most, len(self.misfit))).indices)


@dataclass(frozen=True, eq=False)
class _Moved:
    """A mixture with some new clusters."""

    mixture: Mixture
    count: int  # of those
    reach: Tensor  # how far from the centre their rows lie


def adopted(
    found: Grouping, rows: Source, sample: Source, settings: Settings
) -> tuple[Grouping, Scaling]:
    """Look in all `rows` for clusters that the `sample` missed, unless the user led the search.

    Also returns the scaling, under which the rows of a new cluster are no outliers.
    """
    ranks, rule, scaling = rows.ranks, found.sure_rule, rows.sure_scaling
    led = rows.per_row.known is not None or rows.per_row.start is not None
    if led or settings.init != "auto" or found.k == 1:
        return found, scaling
    pairs = ranks.lead(lambda: _halves_in_sample(rule, sample), rows.device)
    if not pairs:
        return found, scaling
    mixture = ranks.lead(
        lambda: mixture_of(sample, Posterior.by(rule), found.shrinkage), rows.device
    )
    everyone, radius, count = rows.scaled(replace(scaling, radius=None)), scaling.radius, 0
    for _ in range(_ROUNDS):
        mixture, far = _census(rule, mixture, everyone, radius)
        spare = partial(_unchanged, pairs[count:])
        move = partial(_moved, mixture, rows.total, mixture.covariance, far, spare)
        if (moved := ranks.lead(move, rows.device)) is None:
            break
        mixture, rule, count = moved.mixture, _rule_of(moved.mixture), count + moved.count
        radius = None if radius is None else radius.maximum(2 * moved.reach)
        if count == len(pairs):
            break
    if not count:
        return found, scaling
    mended = Grouping("pieces", found.start, found.k, found.labels, significant=True, rule=rule)
    return replace(mended, shrinkage=found.shrinkage, adopted=count), replace(
        scaling, radius=radius
    )


def adopted_in_stream(model: Model, seen: float, covariance: Covariance, batch: Source) -> Model:
    """Make the same move for a `model` with `seen` rows behind it, in one new centred `batch`."""
    x = batch.map(lambda chunk: chunk.x)
    for _ in range(_ROUNDS):
        mixture, rule = model.mixture, model.rule
        assert rule is not None
        far = _census(rule, mixture, batch, None)[1]
        pairs = partial(_halves_beside, x, rule, mixture.means[0])
        if (moved := _moved(mixture, seen, covariance, far, pairs)) is None:
            break
        model = Model(model.center, moved.mixture, _rule_of(moved.mixture))
    return model


def _rule_of(mixture: Mixture) -> Rule:
    rule = Density(mixture).rule
    assert rule is not None
    return rule


def _unchanged(pairs: Pairs, groups: Tensor) -> Pairs:
    return pairs


def _halves_in_sample(rule: Rule, sample: Source) -> Pairs:
    x, k = sample.map(lambda chunk: chunk.x), rule.intercept.shape[1]
    labels = nearest(x, rule.coef[0], rule.intercept[0])
    return _halves(x, labels, rule, group_means(x, labels, k, sample.per_row.weight)[1])


def _halves_beside(x: Tensor, rule: Rule, means: Tensor, groups: Tensor) -> Pairs:
    """Leave out the rows that are nearer to the means of the new `groups` than to any cluster."""
    x = x[squared_distances(x, means).amin(1) < squared_distances(x, groups).amin(1)]
    return _halves(x, nearest(x, rule.coef[0], rule.intercept[0]), rule, means)


def _halves(x: Tensor, labels: Tensor, rule: Rule, means: Tensor) -> Pairs:
    """List disjoint pairs of clusters that have no dip between them, the closest first.

    They are the halves of one only if the other clusters lie apart. Where all overlap, none are.
    """
    neighbours, distances = nearest_borders(x, labels, means, rule.coef[0])
    distances = 2 / (1 / distances + 1 / distances[neighbours].maximum(distances / 4))
    order = distances.argsort().tolist()
    neighbour, distance = neighbours.tolist(), distances.tolist()
    whole = [each for each in distance if each >= 2 * BLENDED]
    many_overlap = sum(BLENDED <= each < 2 * BLENDED for each in distance) > max(2, len(whole))
    if many_overlap or sum(each > APART for each in whole) < _SOUND * len(whole):
        return []
    pairs: Pairs = []
    taken: set[int] = set()
    for a in order:
        if distance[a] < BLENDED and not {a, neighbour[a]} & taken:
            pairs.append((a, neighbour[a]))
            taken |= {a, neighbour[a]}
    return pairs


def _census(
    rule: Rule, mixture: Mixture, source: Source, radius: Tensor | None
) -> tuple[Mixture, _Furthest]:
    """Take the weights and means of the rule's clusters, and the rows furthest from the old means.

    Rows beyond the `radius` have no say in the means.
    """
    means = mixture.means[0]
    k, p = means.shape
    most = max(8, min(max(_FEWEST_KEPT, min(4 * k, _MOST_KEPT)), _NUMBERS // p))
    far = _Furthest(means.new_zeros(most, p), means.new_zeros(most), means.new_full((most,), -1))

    def sums(chunk: Chunk) -> tuple[Tensor, Tensor]:
        nonlocal far
        weight = chunk.weigh(torch.ones_like(chunk.x[:, 0]))
        labels = nearest(chunk.x, rule.coef[0], rule.intercept[0])
        misfit = (chunk.x - means[labels]).norm(dim=1).where(weight > 0, -1).nan_to_num(-1, -1)
        far = join([far, _Furthest(chunk.x, weight, misfit).top(most)]).top(most)
        inside = misfit >= 0 if radius is None else chunk.x.norm(dim=1) <= radius
        return group_sums(chunk.x.where(inside[:, None], 0), labels, k, weight * inside)

    sizes, totals = source.sum(sums, k)
    means = torch.where(sizes[:, None] > 0, totals / sizes[:, None], means)
    far = join(source.ranks.records(far)).top(most)
    counted = replace(mixture, weights=shares_of(sizes[None]), means=means[None])
    return counted, take(far, (far.misfit >= 0).nonzero()[:, 0])


def _moved(
    mixture: Mixture,
    n: float,
    covariance: Covariance,
    far: _Furthest,
    halves: Callable[[Tensor], Pairs],
) -> _Moved | None:
    """Merge `halves`, and give the numbers that this frees to the clearest groups in `far`."""
    sizes, means = mixture.weights[0] * n, mixture.means[0]
    centres, x = (covariance.whiten(each[None])[0] for each in (means, far.x))
    member, count = _clear_groups(sizes, centres, x)
    if not count:
        return None
    groups = group_means(far.x, member.relu(), count, far.weight * (member >= 0))
    pairs = halves(groups[1])[:count]
    if not pairs:
        return None
    a, b = torch.tensor(pairs, device=sizes.device).T
    host, freed = torch.where(sizes[a] >= sizes[b], torch.stack([a, b]), torch.stack([b, a]))
    owners = torch.arange(len(sizes), device=sizes.device).index_copy(0, freed, host)
    parts = torch.cat([means, groups[1][: len(pairs)]]), torch.cat([owners, freed]), len(sizes)
    sizes, means = group_means(*parts, torch.cat([sizes, groups[0][: len(pairs)]]))
    reach = far.x.norm(dim=1).where((member >= 0) & (member < len(pairs)), 0).max()
    return _Moved(
        replace(mixture, weights=shares_of(sizes[None]), means=means[None]), len(pairs), reach
    )


def _clear_groups(sizes: Tensor, centres: Tensor, x: Tensor) -> tuple[Tensor, int]:
    """Give each whitened row of `x` (m, d) its group, the clearest first, or -1; and count them."""
    d, squares = x.shape[1], squared_distances(x, centres).amin(1)
    usual = d + 2 * math.sqrt(2 * d) + APART / 3
    for width in _WIDTHS:
        strange = (squares > usual * width**2).nonzero()[:, 0]
        if len(strange) < FEWEST_ROWS:
            break
        member, count = _groups_among(strange, sizes, centres / width, x / width)
        if count:
            return member, count
    return torch.full_like(squares, -1, dtype=torch.long), 0


def _groups_among(strange: Tensor, sizes: Tensor, centres: Tensor, x: Tensor) -> tuple[Tensor, int]:
    """Merge the `strange` rows with each other or into the clusters, and keep the clear groups."""
    (k, d), some = centres.shape, x[strange]
    nothing = strange.new_full((len(x),), -1), 0
    every = torch.cat([sizes.clamp_min(1), torch.ones_like(some[:, 0])]), torch.cat([centres, some])
    owners = agglomerated(*every, deviance_costs, 1, noise_deviance(d))
    labels, count = owners[k:], k + len(some)
    rows, middles = group_means(some, labels, count, None)
    squares = (some - middles[labels]).square().sum(1, keepdim=True)
    scatter = group_sums(squares, labels, count, None)[1][:, 0]
    is_new = (rows >= FEWEST_ROWS) & (scatter > 1e-6 * d)  # Copies of a row are one row.
    groups = is_new.index_fill(0, owners[:k], False).nonzero()[:, 0]
    if not len(groups):
        return nothing
    rows, middles, spread = rows[groups], middles[groups], scatter[groups] / (rows[groups] - 1)
    distance = squared_distances(middles, centres).amin(1) - spread / rows
    inside = torch.zeros(len(groups), len(x), dtype=torch.bool, device=x.device)
    inside[:, strange] = labels == groups[:, None]
    near = squared_distances(middles, x) < (spread + _NEAR * distance)[:, None]
    clear = (distance > (_NEAR * spread).clamp_min(APART)) & (
        (near & ~inside).sum(1) <= _FEW * rows
    )
    clear &= _surprise(rows, distance / spread, d, len(some)) > _SURPRISE
    order = (distance * rows).where(clear, -1).argsort(descending=True)[: int(clear.sum())]
    if not len(order):
        return nothing
    # A group near a clearer one may be a piece of it. If not, it will stand out again.
    close = squared_distances(middles[order], middles[order]) < _NEAR * distance[order, None]
    order = order[~close.tril(-1).any(1)]
    is_member, place = inside[order].max(0)
    return place.where(is_member, -1), len(order)


def _surprise(rows: Tensor, contrast: Tensor, d: int, count: int) -> Tensor:
    """Return minus the log of the chance that some `rows` of `count` random directions so agree.

    The share of their squares that lies in their mean has a beta law; this is Chernoff's bound.
    """
    usual = 1 / rows
    rest = (1 - usual) / (1 + contrast.relu())
    divergence = usual * (usual / (1 - rest)).log() + (1 - usual) * ((1 - usual) / rest).log()
    choices = math.lgamma(count + 1) - (rows + 1).lgamma() - (count - rows + 1).lgamma()
    return rows * d / 2 * divergence - choices
