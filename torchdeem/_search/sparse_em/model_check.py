"""A first Kronecker fit of the sample, and the check of whether the sample is tensor normal."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._data.source import Chunk, Source
from ..._kronecker import Factors, apply, diagonal
from ..._records import take
from ..._steps.covariance import floors, noise_share, stabilised, whiteners
from ..._steps.moments import Moments, PlainMoments, WhitenedMoments
from ..._steps.sums import MStep, Posterior, cluster_means
from .completion import completed
from .corrections import Corrected, corrected

Rows = Callable[[Chunk], Chunk]

_MISFIT, _SKEW = 1.3, 2.0  # the most that passes, before sampling error
_OVERLAP, _HOPELESS = 1.25, 2.0  # the most that passes, and the most that is worth a search
_PROBE_ROWS, _PROBE_ENTRIES = 128, 1024


@dataclass(frozen=True, eq=False)
class KroneckerFit:
    moments: WhitenedMoments
    factors: Factors  # the covariance of the rows that were fitted
    total: Factors  # their mean squares under `moments`


@dataclass(frozen=True)
class Figures:
    """Each is 1 under the model."""

    misfit: float  # the variance of squared Mahalanobis norms, over 2p
    skew: float  # the entries' mean squared skewness, over its null value
    overlap: float  # the mean squared cosine between whitened rows, times p

    def passed(self, view: Source) -> bool:
        tolerance = _tolerance(view)
        normal = self.misfit < _MISFIT + tolerance and self.skew < _SKEW + tolerance
        return normal and self.overlap < _OVERLAP


@dataclass(frozen=True, eq=False)
class Searchable:
    """Rows that are near enough to tensor normal for the sparse search."""

    view: Source  # the sample or some of its slices, perhaps corrected
    fit: KroneckerFit  # of all its rows as one cluster
    corrections: Corrected | None = None
    dispersion: float = 1.0  # by how much their likelihood overstates any evidence
    completed: bool = False  # whether its constant entries hold draws

    def m_step(self, shrinkage: float | None) -> MStep:
        """A given shrinkage replaces the fading of noisy correlations."""
        moments = self.fit.moments
        if shrinkage is not None:
            moments = replace(moments, shrinkage=shrinkage, fading=())
        return MStep.of(self.view, moments, self.fit.total)


def taken_as_it_is(view: Source) -> Searchable:
    return Searchable(view, _fit(view, _unchanged, 1))


def check_model(view: Source, labels: Tensor, k: int) -> tuple[Figures, Searchable | None]:
    """Check the rows, then their residuals from the clusters of `labels`, then corrected ones."""
    if view.n * view.p > 2 * _PROBE_ROWS * _PROBE_ENTRIES:  # Most real data shows itself in less.
        figures, probed = check_model(*_probe(view, labels), k)
        if probed is None:
            return figures, None
    filled = completed(view, labels, k)
    plain = replace(taken_as_it_is(view := filled or view), completed=filled is not None)
    figures = _diagnose(view, _unchanged, plain.fit.factors, 1)
    if k > 1 and not (figures.passed(view) and figures.misfit < _MISFIT):
        figures = _of_residuals(view, labels, k)
    if figures.passed(view):
        return figures, plain
    if filled:  # The draws are from the model that has just failed.
        return figures, None
    x, weight = view.map(lambda chunk: chunk.x), view.per_row.weight
    found = corrected(
        x, view.dims, labels, k, torch.ones_like(x[:, 0]) if weight is None else weight
    )
    view = replace(view, held=found.x)
    after = _of_residuals(view, labels, k)
    if not (after.overlap < _HOPELESS and after.skew < _SKEW + _tolerance(view)):
        return figures, None
    dispersion = max(1, after.overlap)
    return figures, replace(taken_as_it_is(view), corrections=found, dispersion=dispersion)


def _tolerance(view: Source) -> float:
    return min(0.6, 3 * math.sqrt((2 + 12 / view.p) / view.n))


def _probe(view: Source, labels: Tensor) -> tuple[Source, Tensor]:
    """Some rows and slices of `view`, which are tensor normal if it is, and their labels."""
    dims = list(view.dims)
    while math.prod(dims) > _PROBE_ENTRIES:
        dims[dims.index(max(dims))] -= 1
    entries = torch.zeros(1, dtype=torch.long, device=view.device)
    for size, count in zip(view.dims, dims, strict=True):
        slices = (2 * torch.arange(count, device=view.device) + 1) * size // (2 * count)
        entries = (entries[:, None] * size + slices).flatten()
    step = math.ceil(view.n / _PROBE_ROWS)
    x = view.map(lambda chunk: chunk.x[-chunk.rows.start % step :: step].index_select(1, entries))
    per_row = take(view.per_row, slice(None, None, step))
    total = len(x) if per_row.weight is None else float(per_row.weight.sum())
    probe = replace(view, held=x, n=len(x), dims=tuple(dims), per_row=per_row, total=total)
    return probe, labels[::step]


def _of_residuals(view: Source, labels: Tensor, k: int) -> Figures:
    rows = _residuals(view, labels, k)
    return _diagnose(view, rows, _fit(view, rows, k).factors, k)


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


def _diagnose(sample: Source, rows: Rows, factors: Factors, k: int) -> Figures:
    white, step, some = whiteners(factors), math.ceil(sample.n / (2 * _PROBE_ROWS)), []

    def norms(chunk: Chunk) -> Tensor:
        z = apply(rows(chunk).x, white)
        some.append(z[-chunk.rows.start % step :: step].clone())
        return z.square_().sum(1)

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
    unit = torch.nn.functional.normalize(torch.cat(some), eps=1e-30)
    cosines = (unit @ unit.T).square_()
    live = diagonal(cosines).sum()
    shared = k / (sample.n * max(1, sample.n - k))  # Rows about one mean point apart.
    overlap = ((cosines.sum() - live) / (live * (live - 1)) - shared) * sample.p
    found = torch.stack([misfit, skews.clamp_max(9).nanmean(), overlap])
    return Figures(*found.nan_to_num(math.inf).tolist())
