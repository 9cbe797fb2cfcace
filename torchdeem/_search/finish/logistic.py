"""Bend a linear rule toward given labels, where the normal model's own rule misses them."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._data.source import Source
from ..._records import Rule

_STEPS = 12  # few enough that the rule learns the labels' outline and not their noise
_COOLINGS = (1.0, 0.5, 0.25, 0.125)


def fit_logistic(
    sample: Source, rule: Rule, labels: Tensor, precondition: Callable[[Tensor], Tensor]
) -> Rule:
    """A few conjugate-gradient steps on the cross-entropy of `labels` (R or 1, n).

    Entries that `rule` does not use stay unused.
    """
    k, width = rule.intercept.shape[1], rule.intercept.numel()
    target = (labels[:, None] == torch.arange(k, device=labels.device)[:, None]).to(sample.dtype)
    weight = (1 if sample.per_row.weight is None else sample.per_row.weight) / sample.total
    used = rule.coef.any(1, keepdim=True)

    def logits_of(rule: Rule) -> Tensor:
        return sample.map(lambda chunk: rule.logits(chunk.x), width, dim=2)

    def total(values: Tensor) -> Tensor:
        return values.sum((1, 2), keepdim=True)

    # Newton steps fail on a rule that is sure of its mistakes, so soften it first.
    logits, coolings = logits_of(rule), rule.coef.new_tensor(_COOLINGS)
    losses = [total((logits * c).log_softmax(1) * target * -weight) for c in _COOLINGS]
    cooling = coolings[torch.stack(losses).argmin(0)]
    logits = logits * cooling
    point = torch.cat([rule.coef, rule.intercept[..., None]], 2) * cooling
    direction = last = torch.zeros_like(point)
    size, tiny = torch.ones_like(cooling), torch.finfo(sample.dtype).tiny
    for _ in range(_STEPS):
        shares = logits.softmax(1)
        misses = (target - shares) * weight
        pull = sample.combine(misses) * used
        offset = misses.sum(2, keepdim=True)
        plain, bent = (
            torch.cat([pull, offset], 2),
            torch.cat([precondition(pull) * used, offset], 2),
        )
        direction = bent + (total(plain * (bent - last)) / size).relu() * direction
        last, size = bent, total(plain * bent).clamp_min(tiny)
        moves = logits_of(Rule(direction[..., :-1], direction[..., -1]))
        centred = moves - (shares * moves).sum(1, keepdim=True)
        curvature = total(shares * centred.square() * weight).clamp_min(tiny)
        reach = 2 / total(centred.square() * weight / k).sqrt().clamp_min(tiny)
        step = torch.minimum((total(misses * moves) / curvature).relu(), reach)
        point, logits = point + step * direction, logits + step * moves
    return Rule(point[..., :-1].contiguous(), point[..., -1].contiguous())
