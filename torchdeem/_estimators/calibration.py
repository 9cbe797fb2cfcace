"""The last step of a fit: prepare its density and its outlier scores for rows it has not seen."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._data.source import Chunk, Scaling, Source
from .._kronecker import Factors
from .._low_rank import is_thin
from .._records import Mixture, Model
from .._steps.covariance import mean_variance, whiteners
from .._steps.density import Density
from .._steps.impute import Imputer
from . import quantiles
from .leave_one_out import Influence, left_out, left_out_of_thin, reshrunk
from .state import Fitted


@dataclass(frozen=True)
class Estimation:
    """How the covariance was estimated."""

    total: float  # the weight of all rows
    shrinkage: float
    set_aside: float  # the share of the rows that were too far out to have a say
    adjustable: bool  # whether the user and the method leave its shrinkage open


def calibrated(fitted: Fitted, sample: Source, how: Estimation) -> tuple[Model, list[float]]:
    """The model to keep, and the quantiles of the squared distances of new rows like `sample`."""
    model, sample = fitted.model, _centred(fitted, sample)
    mixture = model.mixture
    labels, distances = _measured(model, sample)
    weight = torch.ones_like(distances) if sample.per_row.weight is None else sample.per_row.weight
    sizes = mixture.weights[0, labels] * how.total
    # A row that is most of its cluster cannot be left out of it.
    ordinary = (weight < 0.75 * sizes) & distances.isfinite()
    if far := round(how.set_aside * sample.n):
        ordinary &= distances < distances.nan_to_num(math.inf).topk(far).values[-1]
    weight = weight * ordinary
    if not weight.any():
        return model, quantiles.of(np.zeros(1), np.ones(1))
    on_covariance = (1 - how.shrinkage) * weight / (how.total if mixture.shared else sizes)
    influence = Influence((weight / sizes).nan_to_num(0), on_covariance.nan_to_num(0))
    shares = weight / weight.sum()

    def residuals() -> Tensor:
        found = sample.map(lambda chunk: chunk.x - mixture.means[0, labels[chunk.rows]])
        return torch.where(ordinary[:, None], found, 0)

    longest = max(mixture.dims)
    whole = math.isclose(sample.total, how.total, rel_tol=1e-4)
    # Estimating a mode's pm² / 2 numbers from n rows costs a new row pm² / 4n of its log density.
    # That hides a cluster if it exceeds the cost of merging two, of the order of (p / pm)².
    noisy = longest**2 > 4 * how.total * (sample.p / longest) ** 2
    if how.adjustable and noisy and (whole or longest == sample.p):
        factors, new = _with_longest_reshrunk(mixture, residuals(), shares, influence, whole)
        if new.isfinite().all():  # Not if no row differs from its mean.
            model = replace(model, mixture=replace(mixture, factors=factors))
            return model, _quantiles(new, weight)

    if is_thin(mixture.factors):
        new = left_out_of_thin(mixture.factors[0][0], residuals(), shares, influence)
        return model, _quantiles(new, weight)
    # A row gives a mode's covariance p / pm fibres, each with that much less of a say.
    leverages = distances * sum((size / sample.p) ** 2 for size in mixture.dims)
    return model, _quantiles(left_out(distances, leverages, influence)[0], weight)


def updated(fitted: Fitted, batch: Source, earlier: list[float], seen: float) -> list[float]:
    """The quantiles after a `batch` that is new to `fitted`, with the weight of an online step."""
    distances = _measured(fitted.model, _centred(fitted, batch))[1]
    share = (batch.total / (seen + batch.total)) ** 0.7
    return quantiles.mixed(earlier, distances.cpu().double().numpy(), share)


def _with_longest_reshrunk(
    mixture: Mixture, residuals: Tensor, shares: Tensor, influence: Influence, whole: bool
) -> tuple[Factors, Tensor]:
    """New factors, and the left-out distances. Whitened across, a mode's fibres are like rows."""
    dims, factors = mixture.dims, list(mixture.factors)
    mode = dims.index(max(dims))
    q, rows = math.prod(dims) // dims[mode], residuals.unflatten(1, dims)
    for other, factor in enumerate(factors):
        if other != mode:
            white = rows.movedim(other + 1, -1) @ whiteners((factor[0],))[0].T
            rows = white.movedim(-1, other + 1)
    fibres = rows.movedim(mode + 1, -1).reshape(-1, dims[mode])

    def each(values: Tensor) -> Tensor:
        return values[:, None].expand(-1, q).flatten()

    influence = Influence(each(influence.on_mean), each(influence.on_covariance) / q)
    # A few rows' own scatter is much cheaper to decompose than the factor.
    afresh = q > 1 or is_thin(mixture.factors) or (whole and len(fibres) < dims[mode])
    factor, distances = reshrunk(factors[mode][0], fibres, each(shares) / q, influence, afresh)
    factors[mode] = factor[None]
    if mode:  # The first factor holds the scale.
        scale = mean_variance(factor)
        factors[0], factors[mode] = factors[0] * scale, factors[mode] / scale
    return tuple(factors), distances.view(-1, q).sum(1)


def _centred(fitted: Fitted, rows: Source) -> Source:
    fill = Imputer(fitted.model) if rows.has_missing else None
    rows = replace(rows, regression=fitted.regression, fill=fill)
    return rows.scaled(Scaling(fitted.model.center))


def _measured(model: Model, rows: Source) -> tuple[Tensor, Tensor]:
    """Each row's cluster, and its squared distance from it."""
    density = Density.of(model.mixture)

    def measure(chunk: Chunk) -> Tensor:
        labels = chunk.anchor((model.rule or density).logits(chunk.x))[0].argmax(0)
        return torch.stack([labels.to(rows.dtype), density.distances(chunk.x, labels[None])[0]], 1)

    labels, distances = rows.map(measure, density.width).T
    return labels.long(), distances


def _quantiles(distances: Tensor, weight: Tensor) -> list[float]:
    values, weights = torch.stack([distances, weight]).cpu().double().numpy()
    return quantiles.of(values[weights > 0], weights[weights > 0])
