"""Principal components of a sample, from a few passes over it."""

import torch
from torch import Tensor

from .._data.source import Source


def principal_scores(sample: Source, count: int, generator: torch.Generator) -> Tensor:
    """(n, at most `count`) coordinates on the leading components, largest first."""
    width = min(count + 10, sample.p, sample.n)
    draws = torch.randn(sample.n, width, generator=generator, dtype=torch.float32, device="cpu")
    scores = draws.to(sample.device, sample.dtype)
    for _ in range(3 if width < min(sample.p, sample.n) else 1):
        sums = sample.sum(lambda c, scores=scores: [c.x.T @ c.weigh(scores[c.rows].T).T])
        basis = torch.linalg.qr(sums[0]).Q
        scores = sample.map(lambda c, basis=basis: c.x @ basis)
    weighted = scores.T if sample.notes.weight is None else scores.T * sample.notes.weight
    return scores @ torch.linalg.eigh(weighted @ scores).eigenvectors.flip(1)[:, :count]
