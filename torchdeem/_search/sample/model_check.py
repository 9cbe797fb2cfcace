"""A first Kronecker fit of the sample, and the check of whether the sample is tensor normal."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._data.source import Chunk, Source
from ..._kronecker import Factors, apply, diagonal
from ..._steps.covariance import floors, noise_share, stabilised, whiteners
from ..._steps.moments import Moments, PlainMoments, WhitenedMoments
from ..em.m_step import Posterior, cluster_means

Rows = Callable[[Chunk], Chunk]

_MISFIT, _SKEW = 1.3, 2.0  # the most that passes, before sampling error


@dataclass(frozen=True, eq=False)
class KroneckerFit:
    moments: WhitenedMoments
    factors: Factors  # the covariance of the rows that were fitted
    total: Factors  # their mean squares under `moments`


@dataclass(frozen=True, eq=False)
class ModelCheck:
    view: Source  # the sample, or some of its slices
    fit: KroneckerFit  # of all its rows as one cluster
    misfit: float  # the variance of squared Mahalanobis norms over 2p: 1 under the model
    skew: float  # the entries' mean squared skewness over its null value: 1 under the model

    @property
    def passed(self) -> bool:
        tolerance = min(0.6, 3 * math.sqrt((2 + 12 / self.view.p) / self.view.n))
        return self.misfit < _MISFIT + tolerance and self.skew < _SKEW + tolerance


def check_model(view: Source, k: int, labels: Callable[[], Tensor]) -> ModelCheck:
    """Check the rows. Clusters alone can fail that, so the residuals of `labels()` get a try."""
    fit = _fit(view, _unchanged, 1)
    check = ModelCheck(view, fit, *_diagnose(view, _unchanged, fit.factors))
    if k == 1 or (check.passed and check.misfit < _MISFIT):
        return check
    rows = _residuals(view, labels(), k)
    return ModelCheck(view, fit, *_diagnose(view, rows, _fit(view, rows, k).factors))


def _fit(sample: Source, rows: Rows, k: int) -> KroneckerFit:
    def mean_squares(moments: Moments) -> Factors:
        def squares(chunk: Chunk) -> Factors:
            return moments(chunk.root_weigh(rows(chunk).x))

        return tuple(part / sample.total for part in sample.sum(squares))

    def covariance(moments: Moments) -> Factors:
        return moments.factors(stabilised(total, floors(map(diagonal, total))))

    plain = PlainMoments(sample.dims)
    total = mean_squares(plain)
    moments = WhitenedMoments.by(covariance(plain))
    total = mean_squares(moments) if sample.dims[1:] else total
    fibres = [max(1, sample.n - k) * sample.p / size for size in sample.dims]
    fading = torch.stack(list(map(noise_share, covariance(moments), fibres))).tolist()
    moments = replace(moments, fading=tuple(fading))
    return KroneckerFit(moments, covariance(moments), total)


def _unchanged(chunk: Chunk) -> Chunk:
    return chunk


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
