"""Choose the sparsest rule that says what the dense one does."""

import torch
from torch import Tensor

from ..._data.source import Chunk, Source
from ..._records import Rule
from ..em.m_step import Posterior

_LABELS_LOST = 0.01


def sparsest(sample: Source, dense: Rule, rules: Rule) -> tuple[int | None, list[float]]:
    """The first of `rules` that will do, if any, and the share of the labels that each keeps."""
    sparse, full = Posterior.by(rules), Posterior.by(dense)

    def kept(chunk: Chunk) -> list[Tensor]:
        shares, (top, labels) = sparse.of(chunk), full.of(chunk).max(1)
        same = (shares.max(1).indices == labels).to(top.dtype)
        doubt = top - shares.gather(1, labels.expand(len(shares), 1, -1))[:, 0]
        return [chunk.weigh(same).sum(1), chunk.weigh(doubt).sum(1)]

    # A rule that keeps the labels but is unsure of them would lose them on new data.
    same, doubt = (part / sample.total for part in sample.sum(kept, sparse.width))
    values = torch.minimum(same, 1 - doubt / 2).tolist()
    return next((i for i, value in enumerate(values) if value >= 1 - _LABELS_LOST), None), values
