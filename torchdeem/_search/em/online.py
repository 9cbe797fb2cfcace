"""One step of online EM. The model is its own running statistics, so any saved model can go on."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._data.source import Scaling, Source
from ..._kronecker import diagonal
from ..._records import Mixture, Model
from ..._steps.covariance import add_diagonal, ridge, shrink
from ..._steps.density import decider
from ..._steps.impute import Imputer
from ..._steps.moments import WhitenedMoments
from ..method import Method
from .m_step import Posterior, cluster_means, residual_scatter, separate_scatter

_FAR = 10.0  # a row this many times further out than both the batch and the model gets no weight
_FORGETTING = 0.7  # a batch's weight is its share of all rows so far, to this power


def warm_up_rows(p: int, k: int) -> int:
    """How many of a stream's first rows are worth keeping and fitting as a whole."""
    return min(max(1024, 20 * k), max(4 * k, 2**24 // p))


def centred_batch(method: Method, model: Model, batch: Source) -> Source:
    """`batch` filled in, about the model's centre, and with no weight on far outliers."""
    batch = replace(batch, fill=Imputer(model)) if batch.has_missing else batch
    batch, old = batch.scaled(Scaling(model.center)).settled(), model.mixture
    if method.robust:
        typical = batch.map(lambda chunk: chunk.x.norm(dim=1)).median()
        spread = torch.stack([diagonal(factor).sum().sqrt() for factor in old.factors]).prod()
        radius = _FAR * torch.maximum(typical, old.means.norm(dim=2).max() + spread)
        batch = batch.scaled(Scaling(model.center, radius=radius)).settled()
    return batch


def step_size(batch: Source, seen: float) -> float:
    return (batch.total / (batch.total + seen)) ** _FORGETTING


def online_step(
    method: Method, model: Model, batch: Source, seen: float, penalty: float, shrinkage: float
) -> Model:
    """Blend the moments of the centred `batch` into a model that has `seen` rows behind it."""
    old, rate = model.mixture, step_size(batch, seen)
    posterior = Posterior.by(decider(model))
    shares, centres = cluster_means(batch, posterior)
    kept, added = old.weights * (1 - rate), shares * rate
    weights = kept + added
    rates = added / weights
    means = old.means.lerp(centres, rates[..., None])

    # Pooling two groups adds the gap between their means to the scatter.
    gaps = (centres - old.means) * (1 - rates).sqrt()[..., None]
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
    mixture = Mixture(weights, means, factors)
    return Model(model.center, mixture, method.rule(mixture, penalty))


def _steadied(scatter: Tensor, past: Tensor, shrinkage: float) -> Tensor:
    """A slice that is constant in the batch keeps its variance, or that would decay to 0."""
    floor = torch.where(diagonal(scatter) > 0, ridge(scatter), diagonal(past))
    return shrink(add_diagonal(scatter, floor), shrinkage)
