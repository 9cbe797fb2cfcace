"""Starts that can see a signal in a few entries, which k-means on all of them cannot."""

import torch
from torch import Tensor

from .._data.source import Source
from .._kronecker import Factors, apply, diagonal, outer, submatrix
from .._steps.covariance import precisions, root
from .kmeans import affordable_starts, best_start, kmeans_starts
from .placement import entry_variances
from .starts import Starts

_SIZES = (4, 8, 16)
_PARTIAL_SIZE = 8


class Spikes:
    """Views of the few entries whose variance most exceeds what the Kronecker fit gives them."""

    def __init__(self, sample: Source, factors: Factors, most_clusters: int) -> None:
        self.weight = sample.notes.weight
        sizes = sorted({min(size * max(1, most_clusters // 8), sample.p) for size in _SIZES})
        self.names = [f"{size} entries" for size in sizes]
        variances = entry_variances(sample)
        if len(factors) == 1:  # One factor fits any variances, so only their size is a hint.
            top = variances.topk(sizes[-1]).indices
            white = sample.map(lambda chunk: chunk.x[:, top]) / diagonal(factors[0])[top].sqrt()
            blocks = [white] * len(sizes)
        else:
            top = _excess(variances, factors, sizes[-1])
            blocks = [_whitened(sample.map(lambda c: c.x[:, top]), factors, top)] * len(sizes)
            # Given all others, an entry shows a shift that correlated noise hides.
            inverse = precisions(factors)
            partial = sample.sum(lambda c: [c.weigh(apply(c.x, inverse).square_().T).sum(1)])[0]
            best = _excess(partial, inverse, sizes[-1])
            blocks.append(
                _whitened(sample.map(lambda c: apply(c.x, inverse)[:, best]), inverse, best)
            )
            sizes.append(min(_PARTIAL_SIZE, sizes[-1]))
            self.names.append(f"{sizes[-1]} partial entries")
        # Whitening by a Cholesky factor is nested: the first columns whiten the first entries.
        columns = torch.arange(blocks[0].shape[1], device=sample.device)
        views = torch.stack([b * (columns < size) for b, size in zip(blocks, sizes, strict=True)])
        weighted = views.mT if self.weight is None else views.mT * self.weight
        self.views = views @ torch.linalg.eigh(weighted @ views).eigenvectors.flip(2)

    def starts(self, k: int, generator: torch.Generator) -> Starts:
        """k-means on the K - 1 leading components of each view."""
        views = self.views[..., : k - 1].contiguous()
        runs = min(3, affordable_starts(*views.shape[1:], k))
        return Starts(
            self.names, best_start(*kmeans_starts(views, k, generator, runs, self.weight, 7))
        )


def _excess(variances: Tensor, factors: Factors, count: int) -> Tensor:
    return (variances / outer([diagonal(factor) for factor in factors])).topk(count).indices


def _whitened(x: Tensor, factors: Factors, entries: Tensor) -> Tensor:
    lower = root(submatrix(factors, entries[None])[0])
    return torch.linalg.solve_triangular(lower.T, x, upper=True, left=False).nan_to_num_(0, 0, 0)
