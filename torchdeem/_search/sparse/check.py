"""The model check: whether rows are tensor normal within some first clusters, or can be made so.

It compares three moments of the whitened residuals with their values under the model, as Mardia's
tests of multivariate normality do.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._algebra.labels import group_means
from ..._algebra.modes import Dims
from ..grouping import Candidate
from .corrections import Corrected, completed, corrected, kronecker_of

_MISFIT, _SKEW = 1.3, 2.0  # the most that passes, before sampling error
_OVERLAP, _HOPELESS = 1.25, 2.0  # the most that passes, and the most that is worth a search
_PROBE_ROWS, _PROBE_ENTRIES = 128, 1024


@dataclass(frozen=True)
class Figures:
    """Each is 1 under the model."""

    misfit: float  # the variance of squared Mahalanobis norms, over 2p
    skew: float  # the entries' mean squared skewness, over its null value
    overlap: float  # the mean squared cosine between whitened rows, times p
    tolerance: float  # for the sampling error of the first two

    @property
    def passed(self) -> bool:
        """Whether the rows can be taken as they are."""
        return self.misfit < _MISFIT + self.tolerance and self.nearly and self.overlap < _OVERLAP

    @property
    def nearly(self) -> bool:
        """Whether corrected rows are near enough to the model for a search."""
        return self.overlap < _HOPELESS and self.skew < _SKEW + self.tolerance

    def reported(self) -> Candidate:
        """Return the figures for `candidates_`."""
        return Candidate(misfit=self.misfit, skew=self.skew, overlap=self.overlap)


@dataclass(frozen=True, eq=False)
class Searchable:
    """Rows that are near enough to tensor normal."""

    x: Tensor  # (n, q)
    corrections: Corrected | None = None
    dispersion: float = 1.0  # by how much their likelihood overstates any evidence


def check_model(x: Tensor, dims: Dims, labels: Tensor, k: int) -> tuple[Figures, Searchable | None]:
    """Check the residuals of `x` (n, q) from the clusters of `labels`, then corrected ones."""
    if x.numel() > 2 * _PROBE_ROWS * _PROBE_ENTRIES:  # Most real data shows itself in less.
        figures, probed = check_model(*_probe(x, dims), labels[:_PROBE_ROWS], k)
        if probed is None:
            return figures, None
    filled = completed(x, dims, labels, k)
    figures = _figures(x if filled is None else filled, dims, labels, k)
    if figures.passed:
        return figures, Searchable(x if filled is None else filled)
    if filled is not None:  # Its draws are from the model that has just failed.
        return figures, None
    found = corrected(x, dims, labels, k)
    after = _figures(found.x, dims, labels, k)
    return figures, Searchable(found.x, found, max(1, after.overlap)) if after.nearly else None


def are_uncorrelated(x: Tensor, labels: Tensor, k: int, most: float = _OVERLAP) -> bool:
    """Tell whether an entry's squared correlations within the clusters sum to at `most` so much."""
    x, labels = x[: 2 * _PROBE_ROWS], labels[: 2 * _PROBE_ROWS]
    residuals = x - group_means(x, labels, k, None)[1][labels]
    return bool(_overlap(normalize(residuals, dim=0, eps=1e-30), len(x), k) < most)


def _probe(x: Tensor, dims: Dims) -> tuple[Tensor, Dims]:
    """Take the first rows and evenly spaced slices, which are tensor normal if the whole is."""
    counts = list(dims)
    while math.prod(counts) > _PROBE_ENTRIES:
        counts[counts.index(max(counts))] -= 1
    probe = x[:_PROBE_ROWS].unflatten(1, dims)
    for axis, (size, count) in enumerate(zip(dims, counts, strict=True), 1):
        slices = (2 * torch.arange(count, device=x.device) + 1) * size // (2 * count)
        probe = probe.index_select(axis, slices)
    return probe.flatten(1), tuple(counts)


def _figures(x: Tensor, dims: Dims, labels: Tensor, k: int) -> Figures:
    n, p = x.shape
    sizes, means = group_means(x, labels, k, None)
    unbiased = (sizes / (sizes - 1).clamp_min(1)).sqrt()
    residuals = (x - means[labels]).mul_(unbiased[labels, None])
    white = kronecker_of(residuals, dims, n - k).whiten(residuals)

    squares = white.norm(dim=1).square()
    squares = squares.where(squares > 0, torch.nan)  # A cluster of one row has no residual.
    misfit = (squares / squares.nanmean() - 1).square().nanmean() * p / 2

    some = residuals[:, :: math.ceil(p / 2048)]
    second = some.square()
    skews = (second * some).mean(0).square() / second.mean(0) ** 3 * n / 6

    found = [misfit, skews.clamp_max(9).nanmean(), _overlap(white[: 2 * _PROBE_ROWS], n, k)]
    ratios = torch.stack(found).nan_to_num(1e9, 1e9).tolist()
    tolerance = min(0.6, 3 * math.sqrt((2 + 12 / p) / n))
    return Figures(ratios[0], ratios[1], ratios[2], tolerance)


def _overlap(residuals: Tensor, n: int, k: int) -> Tensor:
    """Return p times the mean squared cosine between some `residuals` of `n` rows from `k` means.

    That estimates the sum of an entry's squared correlations with all entries.
    """
    unit = normalize(residuals, eps=1e-30)
    cosines = (unit @ unit.T).square_()
    live = cosines.trace()
    shared = k / (n * max(1, n - k))  # Rows about one mean point apart.
    return ((cosines.sum() - live) / (live * (live - 1)) - shared) * residuals.shape[1]
