"""One step of online EM. The model is its own running statistics, so any saved model can go on."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._data.source import Scaling, Source
from ..._kronecker import Factors, diagonal
from ..._linalg import eigvalsh
from ..._low_rank import Whitener, is_thin, leading, thin_factor, variances_of
from ..._records import Mixture, Model, Rule
from ..._steps.covariance import add_diagonal, mean_variance, ridge, shrink
from ..._steps.density import decider
from ..._steps.impute import Imputer
from ..._steps.moments import WhitenedMoments
from ..._steps.sums import Posterior, cluster_means, residual_scatter, separate_scatter
from ..far_apart.split_merge import split_and_merge_online
from ..method import Method
from .low_rank import within_patterns

_FAR = 10.0  # a row this many times further out than both the batch and the model gets no weight
_FORGETTING = 0.7  # a batch's weight is its share of all rows so far, to this power
_LEAST_SHRINKAGE = 0.01  # so that a constant entry keeps a variance far above the rounding error


def warm_up_rows(p: int, k: int) -> int:
    """How many of a stream's first rows are worth keeping and fitting as a whole."""
    return min(max(1024, 20 * k), max(4 * k, 2**24 // p))


def with_late_clusters(
    model: Model, batch: Source, seen: float, shrinkage: float, local: bool
) -> Model:
    """`model` with a cluster for each clear group in the uncentred `batch`, if any are spare."""
    assert model.rule is not None
    batch = replace(batch, fill=Imputer(model)) if batch.has_missing else batch
    batch = batch.scaled(Scaling(model.center))
    factors = _unshrunk(model.mixture.factors, shrinkage, seen)
    found = split_and_merge_online(model.mixture, model.rule, batch, seen, factors, local)
    return model if found is None else Model(model.center, found.mixture, found.rule)


def _unshrunk(factors: Factors, shrinkage: float, seen: float) -> Factors:
    """With only the shrinkage that the noise of `seen` rows calls for.

    Shrinkage lends a long cluster's length to its width, which would hide a cluster beside it.
    """
    dims = [factor.shape[-1] for factor in factors]
    needed = max(max(dims) ** 2 / (seen * math.prod(dims)), _LEAST_SHRINKAGE)
    if is_thin(factors) or needed >= shrinkage:
        return factors

    def lowered(factor: Tensor) -> Tensor:
        floor = torch.minimum(mean_variance(factor)[0] * shrinkage, eigvalsh(factor)[:, :1])
        return add_diagonal(factor, floor * (needed / shrinkage - 1))

    return tuple(map(lowered, factors))


def centred_batch(method: Method, model: Model, batch: Source) -> Source:
    """`batch` filled in, about the model's centre, and with no weight on far outliers."""
    batch = replace(batch, fill=Imputer(model)) if batch.has_missing else batch
    batch, old = batch.scaled(Scaling(model.center)).settled(), model.mixture
    if method.robust:
        typical = batch.map(lambda chunk: chunk.x.norm(dim=1)).median()
        spread = torch.stack([variances_of(factor).sum().sqrt() for factor in old.factors]).prod()
        radius = _FAR * torch.maximum(typical, old.means.norm(dim=2).max() + spread)
        batch = batch.scaled(Scaling(model.center, radius=radius)).settled()
    return batch


def step_size(batch: Source, seen: float) -> float:
    return (batch.total / (batch.total + seen)) ** _FORGETTING


def online_step(
    method: Method,
    model: Model,
    batch: Source,
    seen: float,
    penalty: float | None,
    shrinkage: float,
) -> Model:
    """Blend the moments of the centred `batch` into a model that has `seen` rows behind it.

    Without a `penalty`, the rule keeps its coefficients, and only its borders move.
    """
    mixture = _blended(model, batch, step_size(batch, seen), shrinkage)
    if penalty is None:
        return Model(model.center, mixture, _shifted(model, mixture))
    if is_thin(mixture.factors):
        return Model(model.center, mixture, _on_support(mixture, model))
    return Model(model.center, mixture, method.rule(mixture, penalty))


def _blended(model: Model, batch: Source, rate: float, shrinkage: float) -> Mixture:
    old = model.mixture
    posterior = Posterior.by(decider(model))
    shares, centres = cluster_means(batch, posterior)
    kept, added = old.weights * (1 - rate), shares * rate
    weights = kept + added
    rates = added / weights
    means = old.means.lerp(centres, rates[..., None])

    # Pooling two groups adds the gap between their means to the scatter.
    gaps = (centres - old.means) * (1 - rates).sqrt()[..., None]
    if is_thin(old.factors):
        apart = (gaps * shares.sqrt()[..., None])[0]
        variances, patterns = within_patterns(batch, posterior, centres)
        new = variances + apart.square().sum(0), torch.cat([patterns, apart])
        factor = _blended_thin(old.factors[0][0], *new, rate, shrinkage)
        return Mixture(weights, means, (factor[None],))
    past = tuple(factor[0] for factor in old.factors)
    moments = WhitenedMoments.by(past)
    if old.shared:
        within = residual_scatter(batch, posterior, centres, moments)
        between, step = moments(gaps * shares.sqrt()[..., None]), torch.full_like(rates[0, 0], rate)
    else:
        within = separate_scatter(batch, posterior, shares, centres, moments)
        between, step = moments(gaps[0, :, None]), rates[0, :, None, None]
    *modes, variance = (a + b for a, b in zip(within, between, strict=True))
    # Under its own whitening, the past has its factors for scatters, and a variance of one.
    blended = [p.lerp(_steadied(s, p, shrinkage), step) for p, s in zip(past, modes, strict=True)]
    factors = moments.factors((*blended, 1 + (variance - 1) * step))
    factors = tuple(new.view_as(before) for new, before in zip(factors, old.factors, strict=True))
    return Mixture(weights, means, factors)


def _shifted(model: Model, new: Mixture) -> Rule:
    """The model's rule, with each border moved as far as the means on its two sides."""
    old, rule = model.mixture, model.rule
    assert rule is not None
    moves, weights = new.means - old.means, new.weights[:, None]
    along = ((rule.coef - weights @ rule.coef) * (moves + weights @ moves)).sum(2)
    return Rule(rule.coef, rule.intercept + (new.weights / old.weights).log() - along / 2)


def _steadied(scatter: Tensor, past: Tensor, shrinkage: float) -> Tensor:
    """A slice that is constant in the batch keeps its variance, or that would decay to 0."""
    floor = torch.where(diagonal(scatter) > 0, ridge(scatter), diagonal(past))
    return shrink(add_diagonal(scatter, floor), shrinkage)


def _blended_thin(
    past: Tensor, variances: Tensor, patterns: Tensor, rate: float, shrinkage: float
) -> Tensor:
    """As with a square factor, a constant entry keeps its variance."""
    before = variances_of(past)
    variances = torch.where(variances > 0, variances, before)
    new = thin_factor(variances, patterns, shrinkage)
    stacked = torch.cat([past[1:] * (1 - rate) ** 0.5, new[1:] * rate**0.5])
    return thin_factor(before.lerp(variances_of(new), rate), leading(stacked, len(past) - 1), 0)


def _on_support(mixture: Mixture, model: Model) -> Rule:
    """The discriminant of the entries that the model uses. No solver takes a thin factor."""
    assert model.rule is not None
    used, (factor,) = model.rule.coef.any(1, keepdim=True), mixture.factors
    middle = mixture.weights[:, None] @ mixture.means
    own = Whitener.of(torch.cat([factor[:, :1], factor[:, 1:] * used], 1))
    coef = own.solve((mixture.means - middle) * used)
    return Rule(coef, mixture.weights.log() - (coef * (mixture.means + middle)).sum(2) / 2)
