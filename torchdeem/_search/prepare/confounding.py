"""Responsibilities that allow a cluster to be more common at one site or age than at another.

A rule assumes the same shares everywhere. So its responsibilities understate how far the clusters
go with a covariate, and the effect of that covariate would take up part of their difference.
"""

import math

import torch
from torch import Tensor

from ..._data.source import Chunk, PerRow, Source
from ..._records import Rule, take
from ..._steps.covariance import add_diagonal
from ..._steps.density import responsibilities
from ..._steps.sums import Posterior
from ..finish.axes import score_axes

_ITERATIONS = 60
_PRECISION = 1.0  # of the prior on a log share's slope, for a standard deviation of a covariate
_ROWS = 2**15  # the most that are used, over all ranks
_RIDGE = 1e-3  # for an empty cluster, and for a coordinate beyond the rule's rank


def confounded_posterior(source: Source, rule: Rule, white: Tensor) -> Posterior:
    """By EM in the rule's K - 1 coordinates, with shares that are logistic in the covariates.

    `white` (q, q) whitens the covariates.
    """
    directions, k = score_axes(source, rule) @ rule.coef[0], rule.intercept.shape[1]
    ranks, q = source.ranks, len(white)
    step = math.ceil(sum(ranks.gather(source.n)) / _ROWS)

    def features(chunk: Chunk) -> Tensor:
        assert chunk.per_row.covariates is not None
        return torch.cat([chunk.x @ directions.T, chunk.per_row.covariates @ white], 1)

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
    return Posterior(lambda c: responsibilities(c.anchor(joint.logits(features(c)))), 1, 2 * k + q)


def _solved(matrix: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_ex(add_diagonal(matrix, matrix.new_full((), _RIDGE)), right).result
