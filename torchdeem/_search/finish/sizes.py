"""The sizes of the clusters: none is empty, and none is under `min_cluster_size`."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..._algebra.labels import group_sums
from ..._algebra.records import Rule
from ..._data.source import Chunk, Source
from ..grouping import Grouping
from ..settings import Settings

_ROUNDS = 16
_SHARPNESS = 2.0  # the log-odds between two halves, a standard deviation away from their cut
_AT_ONCE = 0.25  # the share of the small clusters that go in a round: their rows may save the rest


def row_counts(rule: Rule, source: Source) -> list[int]:
    """Count the rows of positive weight in each cluster, over all ranks."""
    k = rule.intercept.shape[1]

    def counts(chunk: Chunk) -> list[Tensor]:
        counted = chunk.weigh(torch.ones_like(chunk.x[:, 0])).sign()
        return [group_sums(counted[:, None], _labels(rule, chunk), k, None)[1][:, 0].long()]

    return source.sum(counts, k)[0].tolist()


def without_empty_clusters(found: Grouping, source: Source) -> Grouping:
    """Give each empty cluster half of one that spreads most, as far as the rows differ."""
    rule, forced = found.sure_rule, 0
    for _ in range(_ROUNDS):
        sums = source.sum(partial(_powers, rule), found.k)
        if (cut := source.ranks.lead(partial(_cut, rule, *sums), source.device)) is None:
            break
        rule, forced = cut.referenced_like(found.sure_rule), forced or int((sums[0] == 0).sum())
    return replace(found, rule=rule, mixture=None, forced=forced) if forced else found


def with_room(settings: Settings, source: Source) -> Settings:
    """Drop the numbers of clusters for which `source` has too few rows of `min_cluster_size`."""
    if settings.min_size is None:
        return settings
    weight = source.per_row.weight
    n = sum(source.ranks.gather(source.n if weight is None else int(weight.count_nonzero())))
    most, fewest = n // settings.min_size, min(settings.clusters)
    if most < fewest:
        raise ValueError(
            f"min_cluster_size={settings.min_size} needs {fewest * settings.min_size} samples for "
            f"{fewest} cluster{'s' * (fewest > 1)}, and X has {n}. Lower min_cluster_size"
            f"{', or ask for fewer clusters' * (fewest > 1)}."
        )
    return replace(settings, clusters=tuple(k for k in settings.clusters if k <= most))


def without_small_clusters(found: Grouping, source: Source, settings: Settings) -> Grouping:
    """Dissolve the smallest clusters, until all are large enough and their number is allowed.

    Their rows go to the rule's next choice, so no other border moves.
    """
    assert settings.min_size is not None
    rule, fewest = found.sure_rule, min(settings.clusters)
    protected = 0 if source.per_row.known is None else fewest  # Known labels are their numbers.
    while True:
        sizes = row_counts(rule, source)
        k, small = len(sizes), sum(size < settings.min_size for size in sizes)
        if not small and (settings.automatic or k in settings.clusters):
            break
        by_size = sorted(range(protected, k), key=sizes.__getitem__)
        gone = by_size[: min(max(1, math.ceil(_AT_ONCE * small)), k - fewest)]
        if not gone:
            raise _too_small(k, settings)
        kept = [j for j in range(k) if j not in gone]
        rule = Rule(rule.coef[:, kept], rule.intercept[:, kept]).referenced_like(rule)
    if k == found.k:
        return found
    dissolved = found.k - k
    found = replace(found, k=k, dissolved=dissolved, forced=max(0, found.forced - dissolved))
    return replace(found, rule=rule, mixture=None, plan=None, unresolved=0)


def _too_small(k: int, settings: Settings) -> ValueError:
    cure = "set warm_start=False" if settings.previous else 'pass n_clusters="auto" or a lower K'
    return ValueError(
        f"The {k} clusters found in X include one of fewer than min_cluster_size="
        f"{settings.min_size} samples. Lower min_cluster_size, or {cure}."
    )


def _labels(rule: Rule, chunk: Chunk) -> Tensor:
    return chunk.anchor(rule.logits(chunk.x))[0].max(0).indices


def _powers(rule: Rule, chunk: Chunk) -> tuple[Tensor, ...]:
    """Return the sizes (K,), and the sums and sums of squares (K, p), by the rule's labels."""
    by = _labels(rule, chunk), rule.intercept.shape[1], chunk.per_row.weight
    return *group_sums(chunk.x, *by), group_sums(chunk.x.square(), *by)[1]


def _cut(rule: Rule, sizes: Tensor, sums: Tensor, squares: Tensor) -> Rule | None:
    """Cut as many clusters as are empty, each at the mean of its widest entry."""
    counts = sizes.clamp_min(torch.finfo(sizes.dtype).tiny)[:, None]
    means, rounding = sums / counts, 100 * torch.finfo(sizes.dtype).eps
    variances, entries = (squares / counts * (1 - rounding) - means.square()).max(1)
    empty = (sizes == 0).nonzero()[:, 0]
    hosts = (variances * sizes).argsort(descending=True)
    hosts = hosts[: min(len(empty), int((variances > 0).sum()))]
    if not len(hosts):
        return None
    empty, entries = empty[: len(hosts)], entries[hosts]
    slopes = _SHARPNESS * variances[hosts].rsqrt()
    coef, intercept = rule.coef[0].clone(), rule.intercept[0].clone()
    coef[empty] = coef[hosts].scatter_add(1, entries[:, None], slopes[:, None])
    intercept[empty] = intercept[hosts] - slopes * means[hosts, entries]
    return Rule(coef[None], intercept[None])
