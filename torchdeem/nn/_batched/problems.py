"""A batch of problems, and each one's covariance as one cluster."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._algebra import moments
from ..._algebra.covariance import Kronecker
from ..._algebra.labels import indicators
from ..._algebra.linalg import mean_diagonal
from ..._algebra.modes import Dims, Factors
from .._m_step import MomentMStep, WhitenedMStep
from .._statistics import Statistics

_FIBRES = 200  # for each slice, from which the first whitening is estimated
_SHRINKAGE = 1e-3  # so that a covariance of few rows, or of constant ones, can be decomposed


@dataclass(frozen=True, eq=False)
class Problems:
    """B sets of rows, each centred and with entries of at most 1. Padding is zero."""

    x: Tensor  # (B, n, p)
    weight: Tensor  # (B, 1, n): one for a row, and zero for padding
    n: Tensor  # (B, 1, 1) rows, but at least one
    dims: Dims

    def members(self, labels: Tensor, k: int) -> Tensor:
        """Turn `labels` (B, R, n) into (B, R, K, n) indicators."""
        return indicators(labels, k, self.x.dtype) * self.weight[:, None]

    def summarize(self, shares: Tensor) -> Statistics:
        """Take the (B, R, K) sizes and the (B, R, K, p) means of `shares` (B, R, K, n)."""
        sizes = shares.sum(3)
        divisor = sizes.clamp_min(torch.finfo(sizes.dtype).eps)[..., None]
        means = (shares / divisor).flatten(1, 2) @ self.x
        return Statistics(sizes, means.unflatten(1, sizes.shape[1:]), (), self.dims)

    def logits(self, coef: Tensor, intercept: Tensor) -> Tensor:
        """Apply R rules to each problem. `coef` is (B R, K, p), and the result (B, R, K, n)."""
        count, n, p = self.x.shape
        flat = torch.baddbmm(intercept.reshape(count, -1, 1), coef.reshape(count, -1, p), self.x.mT)
        return flat.view(count, -1, coef.shape[-2], n)

    def squares(self) -> Tensor:
        """Return the (B, p) sums of squares of the entries."""
        return self.x.norm(dim=1).square()

    def columns(self, entries: Tensor) -> Tensor:
        """Return the (B, n, w) values of each problem's own `entries` (B, w)."""
        return self.x.gather(2, entries[:, None].expand(-1, self.x.shape[1], -1))

    def narrowed(self, entries: Tensor) -> "Problems":
        """Keep `entries` (B, w), as vectors."""
        return replace(self, x=self.columns(entries), dims=(entries.shape[1],))


@dataclass(frozen=True, eq=False)
class Frame:
    """Each problem as one cluster, under whose whitening its M-steps work."""

    total: Statistics  # with the batch shape (B, 1)
    fading: tuple[Tensor, ...]  # (B, 1, 1, 1): the share of each mode's correlations that is noise
    covariance: Kronecker  # (B, pm, pm), without that noise
    partial: Problems  # the rows times its inverse; for vectors, over their variances

    @classmethod
    def of(cls, problems: Problems) -> "Frame":
        """Estimate the covariance, and again with the other modes whitened."""
        x, n, dims = problems.x, problems.n, problems.dims
        means, some = torch.zeros_like(x[:, :1]), x
        enough = math.ceil(_FIBRES * max(dims) ** 2 / x.shape[2])
        if len(dims) > 1 and enough < x.shape[1]:  # A rough whitening needs few rows.
            first = problems.weight.argsort(dim=2, descending=True, stable=True)[..., :enough]
            some = x.gather(1, first.mT.expand(-1, -1, x.shape[2]))
        rows = n[:, 0].clamp_max(some.shape[1])
        total = Statistics(rows, means, moments.mode_scatters(some, dims), dims)
        factors = MomentMStep(_SHRINKAGE, scale="trace").update(total).covariances
        whitening = Kronecker(factors)
        if len(dims) > 1:
            # Colouring the squares, not the rows, saves passes. The shrinkage keeps them definite.
            *white, _ = moments.mode_scatters(whitening.whiten(x), dims)
            modes = [
                root @ each @ root.mT for root, each in zip(whitening.roots, white, strict=True)
            ]
            total = Statistics(n[:, 0], means, (*modes, mean_diagonal(white[0])), dims, whitening)
            factors = WhitenedMStep(_SHRINKAGE).update(total).covariances
        counts = [n[:, 0, 0] * (math.prod(dims) // size) for size in dims]
        noise = [moments.noise_share(*pair) for pair in zip(factors, counts, strict=True)]
        fading = [share[:, None, None] for share in noise]
        covariance = Kronecker([moments.faded(*pair) for pair in zip(factors, fading, strict=True)])
        lifted = Kronecker(_lifted(whitening.factors), _lifted(whitening.roots))
        whitened = lifted if len(dims) > 1 else None
        total = Statistics(n, means[:, None], _lifted(total.scatters), dims, whitened)
        if len(dims) > 1:
            partial = Kronecker(covariance.precisions).times(x)
        else:
            partial = x / covariance.variances()[:, None]
        return cls(total, _lifted(tuple(fading)), covariance, replace(problems, x=partial))

    def within(self, statistics: Statistics) -> Factors:
        """Estimate the (B, R, pm, pm) covariances within the clusters of `statistics`."""
        found = WhitenedMStep(_SHRINKAGE).update(statistics.within(self.total)).covariances
        return tuple(moments.faded(*pair) for pair in zip(found, self.fading, strict=True))


def _lifted(tensors: Factors) -> Factors:
    """Add the axis of the candidates."""
    return tuple(tensor[:, None] for tensor in tensors)
