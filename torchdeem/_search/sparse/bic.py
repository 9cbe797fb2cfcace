"""The default's BIC, less that of one cluster. Lower is better.

The likelihood is taken at the means that a rule implies, so that the free means of the entries it
does not use earn nothing. The deviance is that of the complete data less twice the entropy of the
responsibilities: a bound that is tight at the exact posterior, and in which no large terms cancel.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._algebra.covariance import Kronecker
from ..._algebra.labels import group_means
from ..._algebra.linalg import diagonal
from ..._algebra.moments import mode_scatters, scaled_by_trace
from ..._algebra.screened_lasso import WorkingSet
from ...nn import Statistics
from ..em.loop import Run
from ..em.passes import Maximizer, Posterior

# BIC charges each coefficient log n. An entry that the lasso has shrunk does not earn that much.
_COEFFICIENT_COST = 0.7


def critical_bic(entries: int) -> float:
    """Return what the best of many starts seldom beats in pure noise. One cluster scores this."""
    return -max(20, 4.3 * math.log(entries))


def bic(maximizer: Maximizer, run: Run, penalties: Tensor, dispersion: float) -> list[float]:
    """Score each candidate of `run`. Its deviance is divided by the `dispersion` of the rows."""
    values = _deviance(maximizer, run) / dispersion + _complexity(maximizer, run, penalties)
    return values.nan_to_num(math.inf, math.inf, math.inf).tolist()


def dense_bic(x: Tensor, labels: Tensor, k: int) -> float:
    """Score `labels` for a signal in all entries of `x` (n, q), with normal means on each.

    The entries are taken as uncorrelated. Correlated ones count as fewer, which shows in a wider
    spread of the residuals' squared norms.
    """
    (n, q), (sizes, means) = x.shape, group_means(x, labels, k, None)
    variances = x.square().mean(0)
    between = (sizes @ means.square() / n / variances).nan_to_num(0).clamp_max(1 - 1e-6)
    scale = (variances * (1 - between)).rsqrt().nan_to_num(0, 0)
    norms = (x - means[labels]).mul_(scale).square_().sum(1)
    overlaps = (norms - norms.median()).abs().median().square() * (1.1 / q)
    found = [-(1 - between).log().sum() * n, torch.special.entr(sizes / n).sum() * n, overlaps]
    energy, entropy, overlap = torch.stack(found).tolist()
    free = q * (k - 1)
    gain = energy - free - free * math.log(energy / free) if energy > free else 0.0
    return 2 * entropy - gain / max(1, overlap) ** 2


def _complexity(maximizer: Maximizer, run: Run, penalties: Tensor) -> Tensor:
    source, solver = maximizer.source, run.expectation.solver
    coef = run.expectation.coef.flatten(2)
    k, used = coef.shape[1], coef.any(1).sum(1).to(coef.dtype)
    rank, first = used.clamp_max(k - 1), used
    if isinstance(solver, WorkingSet):
        # The first direction pays for finding its entries, which costs less along shared fibres.
        prices = solver.thresholds * solver.u.any(1, keepdim=True)
        rank, first = solver.rank, prices.sum((1, 2)) / penalties
    free = first + (rank - 1).relu() * used + rank * (k - 1 - rank)
    # As the entries near the rows in number, EM can fit any labels with them.
    crowding = (1 - 2 * used / source.n).clamp_min(0.2)
    return free * (_COEFFICIENT_COST * math.log(max(source.total, 2))) / crowding


def _deviance(maximizer: Maximizer, run: Run) -> Tensor:
    source, total, rule = maximizer.source, maximizer.total, run.rule
    posterior = Posterior.by(rule)
    found = maximizer.statistics(posterior)
    missed = found.means - total.means - run.mixture.covariance.times(rule.coef)
    entropy = source.sum(
        lambda c: [c.weigh(torch.special.entr(posterior.of(c)).sum(1)).sum(1)], posterior.width
    )[0]
    labelling = torch.special.entr(found.sizes / source.total).sum(1) * source.total - entropy
    one = _log_volume(maximizer, total, torch.zeros_like(total.means))
    return (_log_volume(maximizer, found, missed) - one) * source.p * source.total + 2 * labelling


def _log_volume(maximizer: Maximizer, found: Statistics, missed: Tensor) -> Tensor:
    """Return the normal deviance, for each entry of each row, about means that are `missed`.

    The scatter within the clusters is taken to be a Kronecker product, which is right to first
    order. The constant is chosen so that the value stays small enough for float32.
    """
    source, whitening = maximizer.source, maximizer.whitening
    assert whitening is not None
    missed = missed * found.sizes.sqrt()[..., None]
    scatters = map(torch.add, found.scatters, mode_scatters(missed, source.dims, whitening))
    fitted = Kronecker(
        maximizer.m_step.update(replace(found, scatters=tuple(scatters))).covariances
    )
    *modes, variance = (scatter / source.total for scatter in found.scatters)
    pairs = zip(fitted.precisions, scaled_by_trace(modes, variance), strict=True)
    trace = math.prod((precision * scatter).sum(2).mean(1) for precision, scatter in pairs)
    trace = trace + fitted.whiten(missed).square().mean(2).sum(1) / source.total
    ratios = (diagonal(a) / diagonal(b) for a, b in zip(fitted.roots, whitening.roots, strict=True))
    return trace.log() + 2 * sum(ratio.log().mean(1) for ratio in ratios)
