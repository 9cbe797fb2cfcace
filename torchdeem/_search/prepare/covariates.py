"""The M-step for the effects of covariates: one weighted least squares on [ξ, z]."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._data.covariates import Regression
from ..._data.source import Chunk, Source
from ..._kronecker import outer
from ..._records import Model
from ..._steps.density import Density, decider
from ..._steps.sums import Posterior, cluster_sums
from ..em.online import step_size
from ..method import Fit
from .confounding import confounded_posterior

_IDENTIFIED = 1e-3  # the least share of a covariate's variance that must lie within the clusters


def joint_regression(source: Source, fit: Fit | None) -> tuple[Regression, Tensor]:
    """The effects that go best with the means of `fit`, and how far that moved the rows.

    The source presents residuals, so this solves for what is left of the effects. A covariate
    that follows from the clusters keeps the effect it has. The move is relative to the spread of
    the cluster means. Without a `fit`, all rows are one cluster.
    """
    old = source.regression
    assert old is not None
    white = whitener(old.covariance)
    if fit is None or fit.mixture.weights.shape[1] == 1:
        posterior = Posterior(lambda chunk: chunk.x.new_ones(1, 1, len(chunk.x)), 1, 1)
    elif fit.rule is None:
        posterior = Posterior.by(Density.of(fit.mixture))
    else:
        posterior = confounded_posterior(source, fit.rule, white)

    def sums(chunk: Chunk) -> tuple[Tensor, ...]:
        shares, z = posterior.of(chunk), _covariates(chunk) @ white
        weighted = chunk.weigh(z.T)
        return *cluster_sums(chunk, shares), shares @ weighted.T, weighted @ z, weighted @ chunk.x

    sizes, totals, mixed, gram, cross = (
        s / source.total for s in source.sum(sums, posterior.width)
    )
    sizes = sizes[0, :, None].clamp_min(torch.finfo(sizes.dtype).eps)
    means, profiles = totals[0] / sizes, mixed[0] / sizes  # each cluster's mean x, and its mean z
    within = (gram - mixed[0].T @ profiles).cpu().double()
    inverse = torch.linalg.pinv(within, atol=_IDENTIFIED, hermitian=True).to(gram.dtype)
    step = inverse.to(gram.device) @ (cross - mixed[0].T @ means)
    moved = step.norm() / (means * sizes.sqrt()).norm()
    if source.scaling is not None and source.scaling.units is not None:
        step = step / outer(source.scaling.units)
    return replace(old, effects=old.effects + white @ step), moved.nan_to_num(0)


def online_regression(model: Model, batch: Source, seen: float) -> tuple[Model, Regression]:
    """Move the effects toward the centred `batch`'s, and the model to the mean covariates."""
    old, posterior, rate = batch.regression, Posterior.by(decider(model)), step_size(batch, seen)
    assert old is not None

    def sums(chunk: Chunk) -> tuple[Tensor, ...]:
        z, fitted = _covariates(chunk), posterior.of(chunk)[0].T @ model.mixture.means[0]
        weighted = chunk.weigh(z.T)
        return weighted.sum(1), weighted @ z, weighted @ (chunk.x - fitted)

    mean, gram, cross = (part / batch.total for part in batch.sum(sums, posterior.width))
    white = whitener(old.covariance.lerp(gram, rate))
    effects = old.effects + rate * white @ (white.T @ cross)
    share = batch.total / (batch.total + seen)
    shift = share * mean
    covariance = old.covariance.lerp(gram, share) - shift[:, None] * shift
    moved = replace(model, center=model.center + shift @ effects)
    return moved, Regression(old.center + shift, covariance, effects)


def _covariates(chunk: Chunk) -> Tensor:
    assert chunk.per_row.covariates is not None
    return chunk.per_row.covariates


def whitener(covariance: Tensor) -> Tensor:
    """W with Wᵀ C W = I, for covariates in any units."""
    wide = covariance.cpu().double()
    sd = wide.diagonal().sqrt()
    values, vectors = torch.linalg.eigh(wide / sd / sd[:, None])
    white = vectors / sd[:, None] * values.clamp_min(1e-7).rsqrt()
    return white.to(covariance.dtype).to(covariance.device)
