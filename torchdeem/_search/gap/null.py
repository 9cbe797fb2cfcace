"""An empirical null for a gap: some data has gaps everywhere, such as between ink and paper."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from .cuts import standardised
from .partitions import Partitions

_RIVALS = 8  # so many other cuts must reach a gap for it to be usual


def usual_gap(cuts: Partitions, members: Tensor) -> Tensor:
    """The gap of the `cuts` that the clusters of `members` (K, n) leave mostly unexplained.

    It is scaled to the rows of two of those clusters.
    """
    (k, n), sides = members.shape, standardised(cuts.labels.to(members.dtype))
    explained = (sides @ normalize(members).T).square().sum(1) / n
    gaps = pad(cuts.gaps.where(explained < 0.5, 0), (0, _RIVALS))
    return gaps.topk(_RIVALS).values[-1] * math.sqrt(2 / k)


def evidence_of(gaps: Tensor, hiddenness: Tensor, usual: Tensor, luck: float) -> Tensor:
    """How far `gaps` lie beyond chance, which is the `luck`, or the `usual` gap if that is more.

    Up to twice chance, they count only in proportion to it. Beyond, a gap is surely real, and a
    hidden one counts for more than one that the other methods can see too.
    """
    chance = usual.clamp_min(luck)
    doubtful = (torch.minimum(gaps, 2 * chance) / chance - 1) * luck
    return doubtful + (gaps - 2 * chance).relu() * hiddenness.square()
