"""The M-step for the effects of covariates: weighted least squares on the clusters and them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._algebra.density import Density, responsibilities
from ..._algebra.linalg import add_diagonal
from ..._algebra.modes import outer
from ..._algebra.records import Rule, take
from ..._data.covariates import Regression
from ..._data.source import Chunk, PerRow, Source
from ..em.passes import ONE_CLUSTER, Posterior
from ..finish.axes import score_axes

_IDENTIFIED = 1e-3  # the least share of a covariate's variance that must lie within the clusters
_ITERATIONS = 60
_PRECISION = 1.0  # of the prior on a log share's slope, for a standard deviation of a covariate
_ROWS = 2**15  # the most on which those slopes are fitted, over all ranks
_RIDGE = 1e-3  # for an empty cluster, and for a coordinate beyond the rule's rank


def joint_regression(source: Source, decider: Rule | Density | None) -> tuple[Regression, Tensor]:
    """Find the effects that go best with some clusters, or with one. Also say how far they moved.

    The source presents residuals, so this solves for what is left of the effects. A covariate that
    follows from the clusters keeps the effect it has. The move is relative to the clusters' spread.
    """
    assert source.regression is not None
    white = whitener(source.regression.covariance)
    if isinstance(decider, Rule):
        posterior = _confounded_posterior(source, decider, white)
    else:
        posterior = ONE_CLUSTER if decider is None else Posterior.by(decider)

    def sums(chunk: Chunk) -> tuple[Tensor, ...]:
        shares, z = chunk.weigh(posterior.of(chunk)[0]), covariates_of(chunk) @ white
        weighted = chunk.weigh(z.T)
        return shares.sum(1), shares @ chunk.x, shares @ z, weighted @ z, weighted @ chunk.x

    sizes, totals, mixed, gram, cross = (
        s / source.total for s in source.sum(sums, posterior.width)
    )
    sizes = sizes[:, None].clamp_min(torch.finfo(sizes.dtype).eps)
    means, profiles = totals / sizes, mixed / sizes  # each cluster's mean x, and its mean z
    within = (gram - mixed.T @ profiles).cpu().double()
    inverse = torch.linalg.pinv(within, atol=_IDENTIFIED, hermitian=True).to(gram.dtype)
    step = inverse.to(gram.device) @ (cross - mixed.T @ means)
    moved = step.norm() / (means * sizes.sqrt()).norm()
    return with_further_effects(source, white @ step), moved.nan_to_num(0)


def with_further_effects(source: Source, effects: Tensor) -> Regression:
    """Add `effects` (q, p), which are in the units of the presented rows, to the source's."""
    old, units = source.regression, source.sure_scaling.units
    assert old is not None
    return replace(
        old, effects=old.effects + (effects if units is None else effects / outer(units))
    )


def covariates_of(chunk: Chunk) -> Tensor:
    """Return the (b, q) centred covariates of a chunk that is known to have them."""
    assert chunk.per_row.covariates is not None
    return chunk.per_row.covariates


def whitener(covariance: Tensor) -> Tensor:
    """Return W with Wᵀ C W = I, for covariates in any units."""
    wide = covariance.cpu().double()
    sd = wide.diagonal().sqrt()
    values, vectors = torch.linalg.eigh(wide / sd / sd[:, None])
    white = vectors / sd[:, None] * values.clamp_min(1e-7).rsqrt()
    return white.to(covariance.dtype).to(covariance.device)


def _confounded_posterior(source: Source, rule: Rule, white: Tensor) -> Posterior:
    """Allow a cluster to be more common at one site or age than at another.

    A rule assumes the same shares everywhere. So it understates how far the clusters go with a
    covariate, whose effect would then take up part of their difference. This is EM for a mixture
    of experts, with shares that are logistic in the covariates, in the rule's K - 1 coordinates.
    """
    directions, k = score_axes(source, rule) @ rule.coef[0], rule.intercept.shape[1]
    ranks, q = source.ranks, len(white)
    step = math.ceil(sum(ranks.gather(source.n)) / _ROWS)

    def features(chunk: Chunk) -> Tensor:
        return torch.cat([chunk.x @ directions.T, covariates_of(chunk) @ white], 1)

    def columns(chunk: Chunk) -> Tensor:
        weight = chunk.weigh(torch.ones_like(chunk.x[:, 0]))[:, None]
        table = torch.cat([features(chunk), Posterior.by(rule).of(chunk)[0].T, weight], 1)
        return table[-chunk.rows.start % step :: step]

    table = ranks.each(lambda: source.map(columns) if source.n else white.new_zeros(0, 2 * k + q))
    x, shares, weight = table.split([k - 1 + q, k, 1], 1)
    known = take(PerRow(known=source.per_row.known), slice(None, None, step))
    rows, (t, z) = Chunk(x, known, slice(None)), x.split([k - 1, q], 1)
    sizes, squares = ranks.add([(weight * shares).sum(0), (weight * t).T @ t])
    total, prior, slopes = sizes.sum(), sizes.clamp_min(_RIDGE).log(), white.new_zeros(q, k)
    for _ in range(_ITERATIONS):
        design = torch.cat([shares, z], 1)
        weighted = (weight * design).T
        surplus = weighted[k:] @ (shares - prior.addmm(z, slopes).softmax(1))
        gram, cross, surplus = ranks.add([weighted @ design, weighted @ t, surplus])
        gram[:k, :k] = gram[:k, :k].sum(1).diag()  # A row is in one cluster or another.
        solution = _solved(gram, cross)
        means, effects = solution.split([k, q])
        coef = _solved((squares - cross.T @ solution) / total, means.T)
        slopes = slopes + (surplus - _PRECISION * slopes) / (total / 2 + _PRECISION)
        intercept = prior - (means.T * coef).sum(0) / 2
        joint = Rule(torch.cat([coef, slopes - effects @ coef]).T[None], intercept[None])
        shares = responsibilities(rows.anchor(joint.logits(x)))[0].T
    return Posterior(lambda c: responsibilities(c.anchor(joint.logits(features(c)))), 1, k, k + q)


def _solved(matrix: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_ex(add_diagonal(matrix, matrix.new_full((1,), _RIDGE)), right).result
