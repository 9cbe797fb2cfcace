"""Find a centre and units in which float32 is safe, and carry models in and out of them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._data.source import Chunk, Scaling, Source
from ..._kronecker import diagonal, outer, slice_means
from ..._low_rank import is_thin
from ..._records import Mixture, Model, Rule
from ..._steps.covariance import add_diagonal
from ..em.m_step import Posterior, cluster_means, entry_variances
from .kmeans import kmeans_labels
from ..settings import Settings

_FAR = 3.0  # an outlier is this many times further out than nine rows in ten
_WILD, _TAMED = 10.0, 4.0  # slice spreads, over their mode's upper quartile


def find_scaling(sample: Source, settings: Settings, robust: bool) -> tuple[Scaling, Source]:
    """The scaling for all of the data, and the sample in it."""
    rows = min(3, sample.n)
    head = next(replace(sample, batch_size=rows).chunks()).x
    pivot = head[0] if rows < 3 else head[0].clamp(head[1:].amin(0), head[1:].amax(0))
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
    """Units that bring slices of wildly larger spread down to the rest, if there are any."""

    def excess(variances: Tensor) -> list[Tensor]:
        spreads = [v.sqrt() for v in slice_means(variances, sample.dims)]
        live = [torch.where(s > 0, s, torch.nan) for s in spreads]
        return [(s / s.nanquantile(0.75, interpolation="lower")).nan_to_num(1) for s in live]

    total = entry_variances(sample)
    ratios = excess(total)
    if not torch.cat(ratios).max() > _WILD:
        return None
    # A slice may be wide because it separates the clusters: what counts is its spread within them.
    k = max(settings.clusters)
    labels = kmeans_labels(sample, k, settings)[:1]
    means = cluster_means(sample, Posterior.from_labels(labels, k))[1][0]

    def squares(chunk: Chunk) -> list[Tensor]:
        return [chunk.add_rows((chunk.x - means[labels[0, chunk.rows]]).square())]

    within = excess(sample.sum(squares)[0] / sample.total)
    least = [torch.minimum(a, b) for a, b in zip(ratios, within, strict=True)]
    return [torch.where(ratio > _TAMED, 1 / ratio, 1) for ratio in least]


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
