"""Choose the sparsest rule that says what the dense one does."""

import torch
from torch import Tensor

from ..._data.source import Chunk, Source
from ..._records import Rule
from ..._steps.sums import Posterior

_LABELS_LOST, _CERTAIN_LABELS_LOST = 0.01, 0.0005


def sparsest(
    sample: Source, dense: Rule, rules: Rule, certain: bool
) -> tuple[int | None, list[float]]:
    """The first of `rules` that will do, if any, and the share of the labels that each keeps.

    Next to none may be lost if they are `certain`, and never most of one cluster's.
    """
    sparse, full = Posterior.by(rules), Posterior.by(dense)

    def kept(chunk: Chunk) -> list[Tensor]:
        shares, (top, labels) = sparse.of(chunk), full.of(chunk).max(1)
        same = (shares.max(1).indices == labels).to(top.dtype)
        doubt = top - shares.gather(1, labels.expand(len(shares), 1, -1))[:, 0]
        members = labels[0, :, None] == torch.arange(shares.shape[1], device=labels.device)
        lead = chunk.weigh(2 * same - 1) @ members.to(top.dtype)
        return [chunk.weigh(same).sum(1), chunk.weigh(doubt).sum(1), lead]

    # A rule that keeps the labels but is unsure of them would lose them on new data.
    same, doubt, lead = (part / sample.total for part in sample.sum(kept, sparse.width))
    figures = torch.stack([torch.minimum(same, 1 - doubt / 2), same, lead.amin(1)]).tolist()
    least = 1 - (_CERTAIN_LABELS_LOST if certain else _LABELS_LOST)
    fine = [
        a >= 1 - _LABELS_LOST and b >= least and c >= 0 for a, b, c in zip(*figures, strict=True)
    ]
    return (fine.index(True) if any(fine) else None), figures[0]
