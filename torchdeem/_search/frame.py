"""A first Kronecker fit of the sample, and the check of whether the sample is tensor normal."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._data.source import Chunk, Source
from .._kronecker import Factors, apply, diagonal
from .._steps.covariance import floors, noise_share, stabilised, whiteners
from .._steps.moments import Moments, PlainMoments, WhitenedMoments
from .m_step import MStep, Posterior, cluster_means

Rows = Callable[[Chunk], Chunk]


@dataclass(frozen=True, eq=False)
class Frame:
    moments: WhitenedMoments
    factors: Factors  # the covariance of the rows that were fitted
    total: Factors | None  # their mean squares under `moments`, unless it is applied to other rows
    misfit: float  # the variance of squared Mahalanobis norms over 2p: 1 under the model
    skew: float  # the entries' mean squared skewness over its null value: 1 under the model
    tolerance: float

    @property
    def trusted(self) -> bool:
        return self.misfit < 1.3 + self.tolerance and self.skew < 2 + self.tolerance

    def scatter(self, source: Source, shrinkage: float | None) -> MStep:
        """The M-step on `source`. A given shrinkage replaces the fading of noisy correlations."""
        moments = self.moments
        if shrinkage is not None:
            moments = replace(moments, shrinkage=shrinkage, fading=())
        return MStep.of(source, moments, self.total)


def fit_frame(sample: Source, labels: Tensor | None = None, k: int = 1) -> Frame:
    """Fit the centred rows or, given `labels` (n,), their residuals."""
    rows: Rows = (lambda chunk: chunk) if labels is None else _residuals(sample, labels, k)

    def estimate(moments: Moments) -> tuple[Factors, Factors]:
        def squares(chunk: Chunk) -> Factors:
            chunk = rows(chunk)
            return moments(chunk.root_weigh(chunk.x))

        found = tuple(part / sample.total for part in sample.sum(squares))
        return found, moments.factors(stabilised(found, floors(map(diagonal, found))))

    total, factors = estimate(PlainMoments(sample.dims))
    moments = WhitenedMoments.by(factors)
    if sample.dims[1:]:
        total, factors = estimate(moments)
    fibres = [max(1, sample.n - k) * sample.p / size for size in sample.dims]
    fading = torch.stack(list(map(noise_share, factors, fibres))).tolist()
    # Where a mode has fibres to spare, fading would only blur its quietest directions.
    fading = [a if f < 30 * p else 0.0 for a, f, p in zip(fading, fibres, sample.dims, strict=True)]
    moments = replace(moments, fading=tuple(fading))
    if any(fading):
        factors = moments.factors(stabilised(total, floors(map(diagonal, total))))
    misfit, skew = _diagnose(sample, rows, factors)
    tolerance = min(0.6, 3 * math.sqrt((2 + 12 / sample.p) / sample.n))
    return Frame(moments, factors, total, misfit, skew, tolerance)


def _residuals(sample: Source, labels: Tensor, k: int) -> Rows:
    means = cluster_means(sample, Posterior.from_labels(labels[None], k))[1][0]
    sizes = (labels == torch.arange(k, device=labels.device)[:, None]).sum(1).to(means.dtype)
    unbiased = (sizes / (sizes - 1).clamp_min(1)).sqrt()[:, None]

    def rows(chunk: Chunk) -> Chunk:
        own = labels[chunk.rows]
        return replace(chunk, x=(chunk.x - means[own]).mul_(unbiased[own]))

    return rows


def _diagnose(sample: Source, rows: Rows, factors: Factors) -> tuple[float, float]:
    white = whiteners(factors)

    def norms(chunk: Chunk) -> Tensor:
        return apply(rows(chunk).x, white).square_().sum(1)

    def powers(chunk: Chunk) -> list[Tensor]:
        x = rows(chunk).x[:, :: math.ceil(sample.p / 2048)]
        squares = x * x
        return [chunk.add_rows(power) for power in (squares, squares * x)]

    squares = sample.map(norms)
    weight = (squares > 0).to(squares.dtype) * (
        1 if sample.per_row.weight is None else sample.per_row.weight
    )
    relative = squares * weight.sum() / (squares * weight).sum() - 1
    misfit = (relative.square() * weight).sum() / weight.sum() * sample.p / 2
    second, third = (part / sample.total for part in sample.sum(powers))
    skews = (third / second**1.5).square() * sample.n / 6
    found = torch.stack([misfit, skews.clamp_max(9).nanmean()])
    misfit_value, skew_value = found.nan_to_num(math.inf).tolist()
    return misfit_value, skew_value
