"""The evidence of a gap, against an empirical null.

Some data has gaps everywhere: in handwriting, any patch is ink or paper.
"""

import torch
from torch import Tensor

from .cuts import Cuts, distinct, standardised

_RIVALS = 12  # so many different local cuts must reach a gap for it to be usual
_VOTERS = 5


def usual_gap(local: Cuts) -> float:
    """What the `local` cuts reach in many places, or zero if they are all much the same."""
    widest = distinct(local.gap, local.sides, _RIVALS)
    return float(local.gap[widest[-1]]) if len(widest) == _RIVALS else 0.0


def visibility(gram: Tensor, members: Tensor) -> Tensor:
    """(S,) from 0.1 to 1: how well the rows' nearest neighbours tell `members` (S, K, n).

    It is the correlation of their vote with the cluster that they tell least well.
    """
    closeness = gram - gram.diagonal() / 2
    closeness.diagonal().fill_(-torch.inf)
    votes = members[..., closeness.topk(_VOTERS, sorted=False).indices].sum(3)
    return (standardised(votes) * standardised(members)).mean(2).amin(1).clamp_min(0.1)


def evidence_of(gaps: Tensor, members: Tensor, gram: Tensor, usual: float, luck: float) -> Tensor:
    """How far `gaps` (S,) lie beyond the `luck`, on a scale where the `usual` gap is at most that.

    The graph has already weighed what neighbours can see, so the rest counts for more. But that
    fades with the balance of the clusters: real data has many small lumps that neighbours miss.
    """
    balance = members.mean(2).amin(1) * members.shape[1]
    return (gaps * (luck / max(luck, usual)) - luck) / visibility(gram, members) ** balance
