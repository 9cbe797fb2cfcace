"""Labels of the sample, and the matching of one numbering with another."""

import torch
from torch import Tensor

from .._data.source import Source
from .._records import Rule
from .._steps.density import Density
from .._steps.sums import Posterior


def labels_by(rule: Rule | Density, sample: Source) -> Tensor:
    """(R, n) labels by each rule, except where they are known."""
    width = Posterior.by(rule).width
    return sample.map(lambda c: c.anchor(rule.logits(c.x)).max(1).indices, width, dim=1)


def matching(labels: Tensor, reference: Tensor, k: int) -> Tensor:
    """(R, K): for each row of `labels` (R, n), the cluster that best fits each of `reference`."""
    from scipy.optimize import linear_sum_assignment

    given = reference.cpu()
    pairs = (given * k + labels.cpu())[:, given >= 0]
    tables = [row.bincount(minlength=k * k).view(k, k).numpy() for row in pairs]
    orders = [linear_sum_assignment(table, maximize=True)[1].tolist() for table in tables]
    return torch.tensor(orders, device=labels.device)


def renumbered(labels: Tensor, reference: Tensor, k: int) -> Tensor:
    """`labels` (R, n) with the cluster numbers of `reference` (n,), where -1 has no say."""
    return matching(labels, reference, k).argsort(1).gather(1, labels)


def agreement(labels: Tensor, reference: Tensor, k: int) -> float:
    """The share of `labels` (n,) that equal `reference` under the best numbering, -1 aside."""
    same = renumbered(labels[None], reference, k)[0] == reference
    return float(same.sum() / (reference >= 0).sum().clamp_min(1))


def indicators(labels: Tensor, k: int, dtype: torch.dtype) -> Tensor:
    """`labels` (..., n) as (..., K, n) zeros and ones."""
    return (labels[..., None, :] == torch.arange(k, device=labels.device)[:, None]).to(dtype)
