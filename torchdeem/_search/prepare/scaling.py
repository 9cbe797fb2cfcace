"""Find a centre and units in which float32 is safe, and carry models in and out of them.

The default also sets lone far rows aside, and evens out slices that are in wildly other units.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._algebra.kmeans import affordable_runs, kmeans
from ..._algebra.modes import Dims, outer, slice_means
from ..._algebra.records import Mixture, Model, Rule
from ..._data.source import Chunk, Scaling, Source
from ..em.passes import Posterior, summarized
from ..settings import Settings
from .rows import Rows

FAR = 3.0  # An outlier is this many times further out than nine rows in ten.

_WILD, _TAMED = 10.0, 4.0  # ratios of slices' spreads that call for new units, and that may stay


def scaled(sample: Source, settings: Settings) -> Source:
    """Present the uncentred `sample` in the scaling that all rows are to get."""
    sample = _centred(sample.scaled(_safe_scaling(sample)), settings)
    if not settings.robust:
        return sample
    for _ in range(2):  # A wild slice can hide an outlier, which in turn hides how wild it is.
        if (even := _even_units(sample, settings)) is None:
            break
        old = sample.sure_scaling
        units = tuple(map(torch.mul, even, old.units)) if old.units else tuple(even)
        sample = _centred(sample.scaled(replace(old, units=units)), settings)
    radius = sample.map(lambda chunk: chunk.x.norm(dim=1)).max() * FAR
    return replace(sample, scaling=replace(sample.sure_scaling, radius=radius))


def to_data_units(mixture: Mixture, rule: Rule | None, scaling: Scaling) -> Model:
    """Make the model of the data from that of the rows as `scaling` presents them."""
    if scaling.units is not None:
        mixture, rule = _rescaled(mixture, rule, [1 / unit for unit in scaling.units])
    return Model(scaling.center, mixture, rule)


def to_scaled_units(model: Model, scaling: Scaling) -> Model:
    """Undo `to_data_units`, for any `scaling`. The centre is then zero."""
    shift, rule = model.center - scaling.center, model.rule
    mixture = replace(model.mixture, means=model.mixture.means + shift)
    if rule is not None:
        rule = Rule(rule.coef, rule.intercept - rule.coef @ shift)
    if scaling.units is not None:
        mixture, rule = _rescaled(mixture, rule, list(scaling.units))
    return Model(torch.zeros_like(shift), mixture, rule)


def _rescaled(
    mixture: Mixture, rule: Rule | None, units: list[Tensor]
) -> tuple[Mixture, Rule | None]:
    scale = outer(units)
    rule = None if rule is None else Rule(rule.coef / scale, rule.intercept)
    return Mixture(mixture.weights, mixture.means * scale, mixture.covariance.rescaled(units)), rule


def _safe_scaling(sample: Source) -> Scaling:
    """Centre on the median of three rows, and scale by a power of two, which rounds nothing."""
    step = math.ceil(sample.n / 3)
    three = sample.map(lambda chunk: chunk.x[(step // 2 - chunk.rows.start) % step :: step])
    pivot = three[0] if len(three) < 3 else three[0].clamp(three[1:].amin(0), three[1:].amax(0))
    spans = sample.map(lambda chunk: (chunk.x - pivot).abs_().amax(1))
    span = float(torch.where(spans > 0, spans, torch.nan).nanmedian().nan_to_num(1))
    if 2**-10 < span < 2**14:
        return Scaling(pivot)
    scale = 2.0 ** -max(-120, min(120, round(math.log2(span))))
    units = [pivot.new_full((size,), 1 if mode else scale) for mode, size in enumerate(sample.dims)]
    return Scaling(pivot, tuple(units), scale=scale)


def _centred(sample: Source, settings: Settings) -> Source:
    """Move the centre to the mean. From a row of the data, a constant entry moves by exactly 0."""
    if settings.robust:
        sample = _without_outliers(sample, max(settings.clusters))
    scaling = sample.sure_scaling
    shift = sample.sum(lambda chunk: [chunk.add_rows(chunk.x)])[0] / sample.total
    if scaling.units is not None:
        shift = shift / outer(scaling.units)
    return sample.scaled(replace(scaling, center=scaling.center + shift)).settled()


def _without_outliers(sample: Source, k: int) -> Source:
    """Give no weight to rows that are far out and have no neighbours there."""
    if sample.n < 3 * k + 2:
        return sample
    distance = sample.map(lambda chunk: chunk.x.norm(dim=1))
    bulk = distance.sort().values[min(sample.n - 1, math.ceil(sample.n * 0.9)) - 1]
    far = (distance > FAR * bulk) & (bulk > 0)
    if sample.per_row.known is not None:
        far &= sample.per_row.known < 0
    if not far.any():
        return sample
    suspects = sample.map(lambda chunk: chunk.x[far[chunk.rows]]) / distance[far].min()
    company = [
        (torch.cdist(block, suspects) < 0.5 * block.norm(dim=1, keepdim=True)).sum(1)
        for block in suspects.split(256)
    ]
    lonely = far.masked_scatter(far, torch.cat(company) < (3 if sample.n >= 50 else 2))
    return sample.only(~lonely)


def _even_units(sample: Source, settings: Settings) -> list[Tensor] | None:
    """Find units that bring slices of wildly other spread to the rest, if there are any."""

    def sums(chunk: Chunk) -> list[Tensor]:
        return [chunk.add_rows(chunk.x.square()), chunk.add_rows(chunk.x.abs())]

    variances, sizes = _of_slices(torch.stack(sample.sum(sums)) / sample.total, sample.dims)
    # A slice that is quiet because it is rarely anything but zero is not in small units.
    dense = sizes > 0.3 * variances.sqrt()
    ratios = _excesses(variances, dense, sample.dims)
    if not ratios.log().abs().max() > math.log(_WILD):
        return None
    # A slice may be wide because it separates the clusters: what counts is its spread within them.
    if not all(map(_is_harmless, ratios.split(sample.dims))):
        within = _of_slices(_variances_within_clusters(sample, settings), sample.dims)
        other = _excesses(within, dense, sample.dims)
        ratios = torch.where(other.log().abs() < ratios.log().abs(), other, ratios)
    return list(ratios.reciprocal().to(sample.device).split(sample.dims))


def _of_slices(values: Tensor, dims: Dims) -> Tensor:
    """Average (..., p) over all slices, mode after mode, and bring that to the host."""
    return torch.cat(slice_means(values, dims), -1).cpu()


def _is_harmless(ratios: Tensor) -> bool:
    """Tell whether no slice is lowered, and too few are raised to drown what the others show.

    The dead units of an encoder are such slices.
    """
    return bool(ratios.max() <= 1 and (ratios < 1).sum() * _WILD < len(ratios))


def _variances_within_clusters(sample: Source, settings: Settings) -> Tensor:
    """Return the (p,) variances within the clusters of k-means."""
    rows = Rows.of(sample)
    k = min(max(settings.clusters), len(rows))
    best = kmeans(rows.x[None], k, settings.generator, affordable_runs(rows.x, k))[0, 0]
    posterior = Posterior.of_labels(rows.in_sample_order(best, 0)[None], k)
    means = summarized(sample, posterior, scatter=False).means[0]

    def squares(chunk: Chunk) -> list[Tensor]:
        return [chunk.add_rows((chunk.x - posterior.of(chunk)[0].T @ means).square())]

    return sample.sum(squares)[0] / sample.total


def _excesses(variances: Tensor, dense: Tensor, dims: Dims) -> Tensor:
    return torch.cat(list(map(_excess, variances.sqrt().split(dims), dense.split(dims))))


def _excess(spreads: Tensor, dense: Tensor) -> Tensor:
    """Find what to divide each slice of a mode by.

    Slices in other units show as a band of the sorted spreads, set off by a jump, whatever their
    number. Each band's median is brought to that of the band with the upper quartile, and whatever
    then stands far above that quartile is brought down to it.
    """
    logs = spreads.log().where(dense, torch.nan)
    ordered = logs.sort().values
    edges = ordered[:-1][ordered.diff() > math.log(_WILD)]
    bands, jumps = (logs[:, None] > edges).sum(1), torch.ones_like(spreads)
    if len(edges):
        medians = torch.stack([logs[bands == band].nanmedian() for band in range(len(edges) + 1)])
        usual = (logs.nanquantile(0.75, interpolation="lower") > edges).sum()
        jumps = (medians[bands] - medians[usual]).exp().where(dense, 1)
    closed = (spreads / jumps).where(spreads > 0, torch.nan)
    ratios = closed / closed.nanquantile(0.75, interpolation="lower")
    return jumps * ratios.where(ratios > _TAMED, 1)
