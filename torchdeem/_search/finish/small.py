"""`min_cluster_size`: dissolve the clusters that have too few rows."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._data.source import Chunk, Source
from ..._records import Rule
from ..._steps.impute import Imputer
from ..._steps.sums import Posterior
from ..em.low_rank import plain_m_step
from ..method import Fit
from ..prepare.scaling import to_data_units
from ..settings import Settings

_AT_ONCE = 0.25  # the share of the small clusters that go in a round: their rows may save the rest


def with_room(settings: Settings, source: Source) -> Settings:
    """Without the numbers of clusters for which `source` has too few rows."""
    if settings.min_size is None:
        return settings
    weight = source.per_row.weight
    n = sum(source.ranks.gather(source.n if weight is None else int(weight.count_nonzero())))
    most, fewest = n // settings.min_size, 1 if settings.automatic else min(settings.clusters)
    if most < fewest:
        raise ValueError(
            f"min_cluster_size={settings.min_size} needs {fewest * settings.min_size} samples for "
            f"{fewest} cluster{'s' * (fewest > 1)}, and X has {n}. Lower min_cluster_size"
            f"{', or ask for fewer clusters' * (fewest > 1)}."
        )
    clusters = tuple(k for k in settings.clusters if k <= most)
    return replace(settings, clusters=clusters or (most,))


def fewer_clusters(settings: Settings, k: int) -> Settings:
    """For another search, after `k` clusters could not all be large enough."""
    if clusters := tuple(each for each in settings.clusters if each < k):
        return replace(settings, clusters=clusters)
    cure = "set warm_start=False" if settings.previous else 'pass n_clusters="auto" or a lower K'
    raise ValueError(
        f"The {k} clusters found in X include one of fewer than min_cluster_size="
        f"{settings.min_size} samples. Lower min_cluster_size, or {cure}."
    )


def dissolved(fit: Fit, whole: Source, rows: Source, settings: Settings) -> Fit | None:
    """`fit` to `whole` less its clusters with too few uncentred `rows`, unless they must stay.

    Their rows go to the rule's next choice, so that no other border moves.
    """
    before = fit.mixture.weights.shape[1]
    fewest = 1 if settings.automatic else min(settings.clusters)
    protected = 0 if rows.per_row.known is None else fewest  # Known labels are their numbers.
    while True:
        sizes = _sizes(fit, whole, rows)
        small = [j for j, size in enumerate(sizes) if size < (settings.min_size or 0)]
        if not small:
            break
        free = sorted((j for j in small if j >= protected), key=sizes.__getitem__)
        gone = free[: min(math.ceil(_AT_ONCE * len(free)), len(sizes) - fewest)]
        if not gone:
            return None
        rule = _of_clusters(fit.sure_rule, [j for j in range(len(sizes)) if j not in gone])
        mixture = plain_m_step(whole, fit.shrinkage).start(Posterior.by(rule))[1]
        fit = replace(fit, mixture=mixture, rule=rule, plan=None)
    if not (count := before - len(sizes)):
        return fit
    if not settings.automatic and len(sizes) not in settings.clusters:
        return None
    reason = f"{fit.reason}; {count} under min_cluster_size joined the others"
    forced, evident = max(0, fit.forced - count), fit.evident or len(sizes) == 1
    return replace(fit, reason=reason, forced=forced, evident=evident)


def _sizes(fit: Fit, whole: Source, rows: Source) -> list[int]:
    """As `labels_` will have them: outliers and repeats count, and rows of no weight do not."""
    assert whole.scaling is not None
    rule, k = fit.sure_rule, fit.mixture.weights.shape[1]
    fill = Imputer(to_data_units(fit.mixture, rule, whole.scaling)) if rows.has_missing else None
    rows = replace(rows, fill=fill, regression=whole.regression)
    clusters = torch.arange(k, device=rows.device)[:, None]

    def counts(chunk: Chunk) -> list[Tensor]:
        members = chunk.anchor(rule.logits(chunk.x))[0].argmax(0) == clusters
        return [chunk.weigh(members).count_nonzero(1)]

    return rows.scaled(replace(whole.scaling, radius=None)).sum(counts, k)[0].tolist()


def _of_clusters(rule: Rule, kept: list[int]) -> Rule:
    coef, intercept = rule.coef[:, kept], rule.intercept[:, kept]
    if len(kept) == 1 or not rule.coef[:, 0].any():  # The first cluster stays the reference.
        coef = coef - coef[:, :1]
    return Rule(coef, intercept)
