"""The default's BIC: the likelihood at the means that a rule implies, so free means earn nothing."""

import math

import torch
from torch import Tensor

from .._data.source import Chunk
from .._kronecker import apply, diagonal
from .._steps.measures import Weighted
from .explicit import ExplicitSteps
from .loop import State
from .moments import Scatter, cluster_sums, normalised


def implied_deviance(steps: ExplicitSteps, state: State) -> Tensor:
    """(R,) an upper bound on minus twice the log-likelihood, tight at the exact posterior.

    It is the complete-data deviance less twice the entropy of the responsibilities. That form has
    no large terms that cancel when clusters lie far apart.
    """
    source, posterior, scatter = steps.source, steps.posterior(state), steps.scatter
    assert state.rule is not None

    def sums(chunk: Chunk) -> tuple[Tensor, ...]:
        shares = posterior.of(chunk)
        entropy = chunk.weigh(torch.special.entr(shares).sum(1)).sum(1)
        return (entropy, *cluster_sums(chunk, shares))

    entropy, sizes, totals = source.sum(sums, posterior.width)
    weights, means = normalised(sizes, totals, source.total)
    within = scatter.within(posterior, weights, means)
    missed = (means - apply(state.rule.coef, state.mixture.factors)) * weights.sqrt()[..., None]
    squares = tuple(a + b for a, b in zip(within, scatter.measure(missed), strict=True))
    labelling = torch.special.entr(weights).sum(1) * source.total - entropy
    return _gaussian(scatter, squares) + 2 * labelling


def single_deviance(scatter: Scatter) -> Tensor:
    """(1,) the same for one cluster."""
    return _gaussian(scatter, tuple(total[None] for total in scatter.total))


def _gaussian(scatter: Scatter, squares: tuple[Tensor, ...]) -> Tensor:
    """The deviance of residuals with these mean squares, less a constant of the sample."""
    measure, p = scatter.measure, scatter.source.p
    assert isinstance(measure, Weighted)
    lower = [torch.linalg.cholesky_ex(factor) for factor in measure.factors(squares)]
    roots = [found.L for found in lower]
    # Ratios to the frame's own factors keep the sum small enough for float32.
    ratios = [
        (diagonal(r) / diagonal(base)).log().mean(1) * 2
        for r, base in zip(roots, measure.roots, strict=True)
    ]
    each = torch.stack(ratios).sum(0)
    if measure.shrinkage or any(measure.fading):
        raw = Weighted(measure.roots, measure.whiteners).factors(squares)
        traces = [
            diagonal(torch.cholesky_solve(s, r)).mean(1) for s, r in zip(raw, roots, strict=True)
        ]
        each = each + torch.stack(traces).prod(0) - 1
    failed = torch.stack([found.info for found in lower]).any(0)
    return torch.where(failed, math.inf, each * p * scatter.source.total).nan_to_num(math.inf)
