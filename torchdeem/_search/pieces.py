"""Pieces: many clusters, nested or of uneven size, by split-and-merge k-means.

k-means cuts a large cluster in two sooner than it gives a small one a mean, and it cannot move a
mean from one family of clusters to another. So each round here cuts every cluster in two, makes a
cluster of each row that fits worst, and merges those pieces by the mixture's deviance (Ueda and
others, 2000). Distances are measured in the standard deviations within the clusters.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._algebra.covariance import Kronecker
from .._algebra.kmeans import bisected, nearest, reassigned
from .._algebra.labels import compacted, group_means
from .._algebra.linalg import add_diagonal
from .._algebra.merging import agglomerated, deviance_costs, noise_deviance, squared_distances
from .._algebra.moments import sampling_shrinkage, shrunk
from .._algebra.records import Mixture, Rule
from .._data.source import Source
from ..nn import MomentMStep, PenalizedEStep
from .em.loop import DeemSteps, standard_errors
from .em.passes import Maximizer, Posterior, is_long_vector, mixture_of
from .grouping import Grouping
from .prepare.rows import Rows
from .separation import APART, BLENDED, FEWEST_ROWS, gap, nearest_borders
from .settings import Settings
from .starts import COMPONENTS

FEW = 12  # clusters, up to which the other methods may know better

_WHOLE_ROWS, _MOST_COMPONENTS = 512, 256  # Longer rows are searched in their leading components.
_ROUNDS = 12
_MOST_SEEDS = 1500  # where K is not given
_FEWEST_PULLED = 64
_SETTLED = 2e-4  # the relative gain in scatter below which the rounds end
_SOUND = 0.5  # the share of the rows whose cluster must lie apart
_POWER_STEPS = 8  # A mixture of many siblings is only a little wider than its noise.
_NORMAL = 2.0  # the most variance of the residuals' squared lengths, over that of normal ones
_TOL = 0.05
_LOST = 0.05  # the most of the signal that may go with the entries that a rule drops


def search(rows: Rows, starts: list[Grouping], settings: Settings, alone: bool) -> Grouping | None:
    """Find as many clusters as were asked for, or as there are if that is open.

    They are significant if they are nearly normal and plainly apart. Many that are nearly normal
    are the answer even if they overlap, since their model holds. Unless it is `alone`, the search
    gives up as soon as it can be neither.
    """
    k = settings.clusters[0] if len(settings.clusters) == 1 and not settings.automatic else None
    x = _coordinates(rows, k or (_MOST_SEEDS if settings.automatic else max(settings.clusters)))
    start = starts[0] if starts else _seeded(x, k)
    labels = _split_and_merged(x, start, k, alone, settings)
    if labels is None:
        return None
    labels, count = compacted(labels)
    if count == 1 or not (settings.automatic or count in settings.clusters or (k and count > FEW)):
        return None
    found = replace(start, method="pieces", k=k or count, labels=labels)
    found = replace(found, shrinkage=_shrinkage(rows.sample, settings))
    return _judged(found, _whitened(x, labels, count), count, is_given=k is not None)


def has_own_rule(found: Grouping) -> bool:
    """Tell whether `found` takes the discriminant of its mixture. A few pieces get a ridge rule."""
    return found.method == "pieces" and (found.k > FEW or found.adopted > 0)


def _judged(found: Grouping, z: Tensor, count: int, *, is_given: bool) -> Grouping:
    """Measure how far apart and how normal the clusters of the whitened rows `z` are."""
    labels = found.labels
    sizes, means = group_means(z, labels, count, None)
    neighbours, distances = nearest_borders(z, labels, means, means)
    distances = distances * _real_share(sizes, means)
    if count > FEW:  # Many small pieces of noise seem far apart, but a merge would not miss them.
        costs = deviance_costs(sizes, means).gather(1, neighbours[:, None])[:, 0]
        distances = distances * (costs > noise_deviance(z.shape[1]))
    # A few clusters must each lie apart. Among many, normal residuals say that the model holds.
    sound = (distances > (APART if count <= FEW else 2 * BLENDED)) & (sizes >= FEWEST_ROWS)
    share = sound.to(z.dtype).min() if count <= FEW else (sizes * sound).sum() / len(z)
    spread = _excess_spread(_misfit(z, labels, count)[0], sizes[labels], z.shape[1])
    gaps = gap(distances.sqrt() / 2, sizes, sizes[neighbours])
    figures = [share, spread, (distances < BLENDED).sum(), distances.min(), gaps.median()]
    apart, excess, blended, least, typical_gap = torch.stack(figures).tolist()
    significant = apart > _SOUND and excess < _NORMAL
    found = replace(
        found,
        significant=significant,
        gap=typical_gap,
        are_apart=apart > _SOUND,
        is_final=count > FEW and excess < _NORMAL and (significant or is_given),
        is_clear=least > 2 * APART,
        unresolved=int(blended) if is_given else 0,
    )
    return replace(found, tried=[found.candidate("share apart", apart)])


def by_em(
    found: Grouping, start: Posterior, source: Source, settings: Settings, iterations: int
) -> Grouping:
    """Give the clusters the discriminant of their mixture on `source`.

    Unless they lie far apart, that follows a few `iterations` of EM, or the user's `max_iter`.
    """
    if is_long_vector(source):
        mixture = mixture_of(source, start, found.shrinkage)
        return replace(found, mixture=mixture, rule=_pruned_discriminant(mixture, source.total))
    maximizer = Maximizer(source, MomentMStep(found.shrinkage, scale="trace"))
    mixture, limits = (
        maximizer.checked(start),
        settings.limits(iterations * (not found.is_clear), _TOL),
    )
    if limits.max_iter:
        steps = DeemSteps(PenalizedEStep(0.0), maximizer, standard_errors(source.total))
        result = steps.with_penalties([0.0]).run(mixture, limits)
        converged = result.converged[0] or settings.max_iter is None
        mixture, found = (
            result.mixture,
            replace(found, n_iter=result.n_iter[0], converged=converged),
        )
    return replace(found, mixture=mixture, rule=_pruned_discriminant(mixture, source.total))


def _coordinates(rows: Rows, k: int) -> Tensor:
    """Return the rows, or their leading components where a covariance of all would be noise."""
    n, q = rows.x.shape
    if q <= min(_WHOLE_ROWS if k > FEW else COMPONENTS, n // 2):
        return rows.x
    rank = COMPONENTS if k <= FEW else min(max(COMPONENTS, n // 12), _MOST_COMPONENTS)
    return rows.view("raw", rank).components.leading(min(rank, max(1, n // 2))).scores


def _seeded(x: Tensor, k: int | None) -> Grouping:
    """Start with about twice as many clusters as are wanted, around the first rows."""
    seeds = x[: max(1, min(len(x) // 3, 2 * k + 8 if k else _MOST_SEEDS))]
    labels = nearest(x, seeds, seeds.square().sum(1) / -2)
    return Grouping("pieces", "pieces", len(seeds), labels)


def _split_and_merged(
    x: Tensor, start: Grouping, k: int | None, alone: bool, settings: Settings
) -> Tensor | None:
    """Label `x` (n, d) with `k` clusters, or as many as differ by more than noise."""
    n, d = x.shape
    labels, count = compacted(reassigned(x, start.labels, start.k, None, 1))
    z, scatter = x, math.inf
    for step in range(_ROUNDS):
        if step < 2:  # The first residuals still hold some of the clusters' differences.
            z = _whitened(x, labels, count)
            misfit = _misfit(z, labels, count)[0]
            scatter = float(misfit.sum())
        if step:
            labels, count = bisected(z, labels, count, None, _POWER_STEPS), 2 * count
        labels, count = _merged(z, labels, count, misfit, k)
        misfit, sizes, means = _misfit(z, labels, count)
        apart = _nearest_distances(sizes, means)[0] > 2 * BLENDED
        figures = [
            misfit.sum(),
            (sizes * apart).sum() / n,
            _excess_spread(misfit, sizes[labels], d),
        ]
        before, (scatter, share, excess) = scatter, torch.stack(figures).tolist()
        settings.progress.tick()
        if step and not alone and share < _SOUND and (count <= FEW or excess > _NORMAL):
            return None
        if step and before - scatter < noise_deviance(d) + _SETTLED * scatter:
            break
    return labels


def _merged(
    z: Tensor, labels: Tensor, count: int, misfit: Tensor, k: int | None
) -> tuple[Tensor, int]:
    """Make a cluster of each of the rows that fit worst, merge, and let all rows settle."""
    n, d = z.shape
    pulled = min(n // 4, max(_FEWEST_PULLED, count // 4))
    singles = torch.arange(count, count + pulled, device=z.device)
    labels = labels.index_copy(0, misfit.topk(pulled).indices, singles)
    sizes, means = group_means(z, labels, count + pulled, None)
    limit = math.inf if k else noise_deviance(d)
    owners, count = compacted(agglomerated(sizes, means, deviance_costs, k or 1, limit))
    sizes, means = group_means(z, owners[labels], count, None)
    # A mean of few rows is mostly their noise, which would keep the rest of their cluster away.
    offsets = (d / sizes.clamp_min(1) - means.square().sum(1)) / 2 + sizes.log()
    return compacted(nearest(z, means, offsets))


def _misfit(z: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return each row's squared distance from its mean, and the clusters' sizes and means."""
    sizes, means = group_means(z, labels, count, None)
    return means.index_select(0, labels).sub_(z).norm(dim=1).square(), sizes, means


def _whitened(x: Tensor, labels: Tensor, count: int) -> Tensor:
    """Whiten `x` by its covariance within the clusters."""
    residuals = group_means(x, labels, count, None)[1].index_select(0, labels).sub_(x)
    free = max(1, len(x) - count)
    within = shrunk(residuals.T @ residuals / free, sampling_shrinkage(x.shape[1:], free))
    least = x.square().mean() * 1e-6 + torch.finfo(x.dtype).tiny ** 0.5
    return Kronecker([add_diagonal(within, least[None])]).whiten(x)


def _nearest_distances(sizes: Tensor, means: Tensor) -> tuple[Tensor, Tensor]:
    """Return each mean's squared distance to the next, without their sampling noise and with it."""
    noise = means.shape[1] / sizes
    distances = squared_distances(means, means)
    distances.diagonal().fill_(math.inf)
    return (distances - noise - noise[:, None]).amin(1), distances.amin(1)


def _real_share(sizes: Tensor, means: Tensor) -> Tensor:
    """Return the (K,) share of each mean's squared distance to the next that is not noise."""
    real, measured = _nearest_distances(sizes, means)
    return real.relu() / measured


def _excess_spread(misfit: Tensor, sizes: Tensor, d: int) -> Tensor:
    """Compare the variance of the rows' `misfit` with that of normal residuals in `d` dimensions.

    `sizes` (n,) are those of each row's cluster.
    """
    squares = (misfit * sizes / (sizes - 1)).where(sizes > 1, torch.nan)
    return (squares / squares.nanmean() - 1).square().nanmean() * d / 2


def _shrinkage(sample: Source, settings: Settings) -> float:
    if settings.shrinkage is not None:
        return settings.shrinkage
    return min(settings.usual_shrinkage, sampling_shrinkage(sample.dims, sample.n))


def _pruned_discriminant(mixture: Mixture, n: float) -> Rule:
    """Make the mixture's own rule, without the entries whose coefficients are within their noise.

    That noise comes from the K means and from the covariance, and is about K + Δ² over n.
    """
    covariance, weights = mixture.covariance, mixture.weights[:, None]
    middle = weights @ mixture.means
    offsets = mixture.means - middle
    coef = covariance.solve(offsets)
    strength = weights @ coef.square() * covariance.conditional_variances()[:, None]
    parts = weights @ (coef * offsets)  # each entry's share of Δ²
    weak = strength < 3 * (offsets.shape[1] + parts.sum()) / n
    are_dispensable = (parts.abs() * weak).sum() < _LOST * parts.sum()
    coef = coef * ~(weak & are_dispensable)
    return Rule(coef, mixture.weights.log() - (coef * (mixture.means + middle)).sum(2) / 2)
