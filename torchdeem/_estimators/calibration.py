"""The last step of a fit: prepare its density and its outlier scores for rows it has not seen."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from .._algebra.covariance import Kronecker, LowRank
from .._algebra.density import Density, decider
from .._algebra.linalg import mean_diagonal
from .._algebra.modes import Dims, Factors
from .._algebra.records import Mixture, Model
from .._data.source import Source
from .._search.em.online import about_centre
from .._search.em.passes import labels_by
from . import quantiles
from .leave_one_out import Influence, left_out, left_out_of_low_rank, reshrunk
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
    labels = labels_by(decider(model), sample)[0]
    distances = cache(partial(_distances, model, sample, labels))
    whole, far = (
        math.isclose(sample.total, how.total, rel_tol=1e-4),
        round(how.set_aside * sample.n),
    )
    adjusted = how.adjustable and _is_noisy(mixture.dims, how.total, whole)
    sizes = mixture.weights[0, labels] * how.total
    weight = torch.ones_like(sizes) if sample.per_row.weight is None else sample.per_row.weight
    # A row that is most of its cluster cannot be left out of it.
    ordinary = weight < 0.75 * sizes
    if far or not adjusted:
        ordinary &= distances().isfinite()
    if far:
        ordinary &= distances() < distances().nan_to_num(math.inf).topk(far).values[-1]
    weight = weight * ordinary
    if not weight.any():
        return model, quantiles.of(np.zeros(1), np.ones(1))
    on_covariance = (1 - how.shrinkage) * weight / (how.total if mixture.shared else sizes)
    influence = Influence((weight / sizes).nan_to_num(0), on_covariance.nan_to_num(0))
    shares = weight / weight.sum()

    def residuals() -> Tensor:
        found = sample.map(lambda c: c.x - mixture.means[0].index_select(0, labels[c.rows]))
        return found.masked_fill_(~ordinary[:, None], 0)

    if adjusted:
        factors, new = _with_longest_reshrunk(mixture, residuals(), shares, influence, whole)
        if new.isfinite().all():  # Not if no row differs from its mean.
            model = replace(model, mixture=replace(mixture, factors=factors))
            return model, _quantiles(new, weight)

    if isinstance(mixture.covariance, LowRank):
        new = left_out_of_low_rank(mixture.factors[0][0], residuals(), shares, influence)
        return model, _quantiles(new, weight)
    # A row gives a mode's covariance p / pm fibres, each with that much less of a say.
    leverages = distances() * sum((size / sample.p) ** 2 for size in mixture.dims)
    return model, _quantiles(left_out(distances(), leverages, influence)[0], weight)


def _is_noisy(dims: Dims, n: float, whole: bool) -> bool:
    """Whether the longest mode needs other shrinkage, which vectors or a `whole` sample can show.

    Estimating a mode's pm² / 2 numbers from n rows costs a new row pm² / 4n of its log density.
    That hides a cluster if it exceeds the cost of merging two, of the order of (p / pm)².
    """
    longest, p = max(dims), math.prod(dims)
    return longest**2 > 4 * n * (p / longest) ** 2 and (whole or longest == p)


def _with_longest_reshrunk(
    mixture: Mixture, residuals: Tensor, shares: Tensor, influence: Influence, whole: bool
) -> tuple[Factors, Tensor]:
    """New factors, and the left-out distances. Whitened across, a mode's fibres are like rows."""
    dims, factors = mixture.dims, list(mixture.factors)
    mode = dims.index(max(dims))
    q, rows = math.prod(dims) // dims[mode], residuals.unflatten(1, dims)
    for other, factor in enumerate(factors):
        if other != mode:
            white = rows.movedim(other + 1, -1) @ Kronecker([factor[0]]).whiteners[0].T
            rows = white.movedim(-1, other + 1)
    fibres = rows.movedim(mode + 1, -1).reshape(-1, dims[mode])

    def each(values: Tensor) -> Tensor:
        return values[:, None].expand(-1, q).flatten()

    influence = Influence(each(influence.on_mean), each(influence.on_covariance) / q)
    # A few rows' own scatter is much cheaper to decompose than the factor.
    afresh = (
        q > 1 or isinstance(mixture.covariance, LowRank) or (whole and len(fibres) < dims[mode])
    )
    factor, distances = reshrunk(factors[mode][0], fibres, each(shares) / q, influence, afresh)
    factors[mode] = factor[None]
    if mode:  # The first factor holds the scale.
        scale = mean_diagonal(factor)
        factors[0], factors[mode] = factors[0] * scale, factors[mode] / scale
    return tuple(factors), distances.view(-1, q).sum(1)


def _centred(fitted: Fitted, rows: Source) -> Source:
    return about_centre(fitted.model, replace(rows, regression=fitted.regression))


def _distances(model: Model, rows: Source, labels: Tensor) -> Tensor:
    """Each row's squared distance from its cluster."""
    density = Density(model.mixture)
    return rows.map(lambda c: density.distances(c.x, labels[None, c.rows])[0], density.width)


def _quantiles(distances: Tensor, weight: Tensor) -> list[float]:
    values, weights = torch.stack([distances, weight]).cpu().double().numpy()
    return quantiles.of(values[weights > 0], weights[weights > 0])
