"""Find a centre and units in which float32 is safe, and carry models in and out of them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._data.source import Chunk, Scaling, Source
from ..._kronecker import Dims, diagonal, outer, slice_means
from ..._low_rank import is_thin
from ..._records import Mixture, Model, Rule
from ..._steps.covariance import add_diagonal
from ..._steps.sums import Posterior, cluster_means
from ..settings import Settings
from .kmeans import kmeans_labels

_FAR = 3.0  # an outlier is this many times further out than nine rows in ten
_WILD, _TAMED = 10.0, 4.0  # ratios of slices' spreads that call for new units, and that stay


def find_scaling(sample: Source, settings: Settings, robust: bool) -> tuple[Scaling, Source]:
    """The scaling for all of the data, and the sample in it."""
    step = math.ceil(sample.n / 3)  # The median of three rows that lie far apart in the file.
    three = sample.map(lambda chunk: chunk.x[(step // 2 - chunk.rows.start) % step :: step])
    pivot = three[0] if len(three) < 3 else three[0].clamp(three[1:].amin(0), three[1:].amax(0))
    spans = sample.map(lambda chunk: (chunk.x - pivot).abs_().amax(1))
    span = float(torch.where(spans > 0, spans, torch.nan).nanmedian().nan_to_num(1))
    scaling = Scaling(pivot)
    if not 2**-10 < span < 2**14:  # A power of two, so that scaling rounds nothing.
        scale = 2.0 ** -max(-120, min(120, round(math.log2(span))))
        units = [pivot.new_full((size,), 1 if m else scale) for m, size in enumerate(sample.dims)]
        scaling = Scaling(pivot, tuple(units), scale=scale)

    scaling, sample = _centred(sample.scaled(scaling), scaling, settings, robust)
    if not robust:
        return scaling, sample
    for _ in range(2):  # A wild slice can hide an outlier, which in turn hides how wild it is.
        if (even := _evened(sample, settings)) is None:
            break
        units = list(map(torch.mul, even, scaling.units)) if scaling.units else even
        scaling = replace(scaling, units=tuple(units))
        scaling, sample = _centred(sample.scaled(scaling), scaling, settings, robust)
    radius = sample.map(lambda chunk: chunk.x.norm(dim=1)).max() * _FAR
    return replace(scaling, radius=radius), sample


def _centred(
    sample: Source, scaling: Scaling, settings: Settings, robust: bool
) -> tuple[Scaling, Source]:
    """Move the centre to the mean. From a row of the data, a constant entry moves by exactly 0."""
    if robust:
        sample = _without_outliers(sample, max(settings.clusters))
    shift = sample.sum(lambda chunk: [chunk.add_rows(chunk.x)])[0] / sample.total
    if scaling.units is not None:
        shift = shift / outer(scaling.units)
    scaling = replace(scaling, center=scaling.center + shift)
    return scaling, sample.scaled(scaling).settled()


def _without_outliers(sample: Source, k: int) -> Source:
    """Give no weight to rows that are far out and have no neighbours there."""
    if sample.n < 3 * k + 2:
        return sample
    distance = sample.map(lambda chunk: chunk.x.norm(dim=1))
    bulk = distance.sort().values[min(sample.n - 1, math.ceil(sample.n * 0.9)) - 1]
    far = (distance > _FAR * bulk) & (bulk > 0)
    if sample.per_row.known is not None:
        far &= sample.per_row.known < 0
    if not far.any():
        return sample
    suspects = sample.map(lambda chunk: chunk.x[far[chunk.rows]])
    suspects = suspects / distance[far].min()
    company = torch.cat(
        [
            (torch.cdist(block, suspects) < 0.5 * block.norm(dim=1, keepdim=True)).sum(1)
            for block in suspects.split(256)
        ]
    )
    lonely = far.masked_scatter(far, company < (3 if sample.n >= 50 else 2))
    given = sample.per_row.weight
    weight = (~lonely).to(sample.dtype) * (1 if given is None else given)
    per_row = replace(sample.per_row, weight=weight)
    return replace(sample, per_row=per_row, total=float(weight.sum()))


def _evened(sample: Source, settings: Settings) -> list[Tensor] | None:
    """Units that bring slices of wildly other spread to the rest, if there are any."""

    def sums(chunk: Chunk) -> list[Tensor]:
        return [chunk.add_rows(chunk.x.square()), chunk.add_rows(chunk.x.abs())]

    variances, sizes = _of_slices(torch.stack(sample.sum(sums)), sample)
    # A slice that is quiet because it is rarely anything but zero is not in small units.
    dense = sizes > 0.3 * variances.sqrt()
    ratios = _excesses(variances, dense, sample.dims)
    if not ratios.log().abs().max() > math.log(_WILD):
        return None
    # A slice may be wide because it separates the clusters: what counts is its spread within them.
    if not all(map(_harmless, ratios.split(sample.dims))):
        other = _excesses(_within_clusters(sample, settings), dense, sample.dims)
        ratios = torch.where(other.log().abs() < ratios.log().abs(), other, ratios)
    return list(ratios.reciprocal().to(sample.device).split(sample.dims))


def _of_slices(sums: Tensor, sample: Source) -> Tensor:
    """From sums over the rows (..., p), the means of all slices, mode after mode, on the host."""
    return torch.cat(slice_means(sums / sample.total, sample.dims), -1).cpu()


def _harmless(ratios: Tensor) -> bool:
    """Whether no slice is lowered, and too few are raised to drown what the others show.

    The dead units of an encoder are such slices.
    """
    return bool(ratios.max() <= 1 and (ratios < 1).sum() * _WILD < len(ratios))


def _within_clusters(sample: Source, settings: Settings) -> Tensor:
    """The variance of each slice within the clusters of k-means."""
    k = max(settings.clusters)
    labels = kmeans_labels(sample, k, settings)[:1]
    means = cluster_means(sample, Posterior.from_labels(labels, k))[1][0]

    def squares(chunk: Chunk) -> list[Tensor]:
        return [chunk.add_rows((chunk.x - means[labels[0, chunk.rows]]).square())]

    return _of_slices(sample.sum(squares)[0], sample)


def _excesses(variances: Tensor, dense: Tensor, dims: Dims) -> Tensor:
    return torch.cat(list(map(_excess, variances.sqrt().split(dims), dense.split(dims))))


def _excess(spreads: Tensor, dense: Tensor) -> Tensor:
    """What to divide each slice of a mode by.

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


def to_data_units(mixture: Mixture, rule: Rule | None, scaling: Scaling) -> Model:
    if scaling.units is not None:
        mixture, rule = _rescaled(mixture, rule, [1 / unit for unit in scaling.units])
        least = torch.finfo(scaling.center.dtype).tiny * 1e3
        # Only a collapsed variance can underflow, and a thin factor holds no squares.
        if scaling.scale * math.sqrt(least) < 1e-3 and not is_thin(mixture.factors):
            first, *rest = mixture.factors
            first = add_diagonal(first, (least - diagonal(first)).relu())
            mixture = replace(mixture, factors=(first, *rest))
    return Model(scaling.center, mixture, rule)


def to_scaled_units(model: Model, scaling: Scaling) -> Model:
    """`model` for data as `scaling` presents it; its centre is then zero."""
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
    thin, pairs = is_thin(mixture.factors), zip(mixture.factors, units, strict=True)
    factors = tuple(f * u if thin else f * u * u[:, None] for f, u in pairs)
    scale = outer(units)
    rule = None if rule is None else Rule(rule.coef / scale, rule.intercept)
    return Mixture(mixture.weights, mixture.means * scale, factors), rule
