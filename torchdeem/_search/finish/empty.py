"""Give every cluster some rows: an empty one takes half of the cluster that spreads most."""

from functools import partial

import torch
from torch import Tensor

from ..._data.source import Chunk, Source
from ..._records import Rule
from ..._steps.merging import grouped

_ROUNDS = 16
_SHARPNESS = 2.0  # the log-odds between the halves, a standard deviation away from the cut


def without_empty_clusters(rule: Rule, source: Source) -> tuple[Rule, int]:
    """`rule` with a cut for each cluster that gets no row, as far as rows differ; and how many."""
    count, referenced = 0, not rule.coef[:, 0].any()
    for _ in range(_ROUNDS):
        moments = _moments(rule, source)
        cut = source.ranks.lead(partial(_cut, rule, *moments), source.device)
        if cut is None:
            break
        count = count or int((moments[0] == 0).sum())
        rule = Rule(cut.coef - cut.coef[:, :1], cut.intercept) if referenced else cut
    return rule, count


def _moments(rule: Rule, source: Source) -> tuple[Tensor, ...]:
    """Sizes (K,), and sums and sums of squares (K, p), by the rule's labels."""
    k = rule.intercept.shape[1]

    def sums(chunk: Chunk) -> tuple[Tensor, ...]:
        labels, weight = chunk.anchor(rule.logits(chunk.x))[0].argmax(0), chunk.per_row.weight
        return (
            *grouped(chunk.x, labels, k, weight),
            grouped(chunk.x.square(), labels, k, weight)[1],
        )

    return source.sum(sums, k)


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
