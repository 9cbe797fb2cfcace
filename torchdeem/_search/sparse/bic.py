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
from ..._algebra.modes import Factors
from ..._algebra.moments import mode_scatters, scaled_by_trace, within_sums
from ..._algebra.screened_lasso import WorkingSet
from ..._data.source import Chunk
from ...nn import MomentMStep, Statistics, WhitenedMStep
from ...nn._sparse import COEFFICIENT_COST, free_coefficients
from ..em.loop import Run
from ..em.passes import ONE_CLUSTER, Maximizer, Posterior

_SLIGHT = 0.1  # the fading below which a mode with enough fibres can do without
_MILD = 0.05  # the variance between clusters, for each fibre, up to which first order is enough


def critical_bic(entries: int) -> float:
    """Return what the best of many starts seldom beats in pure noise. One cluster scores this."""
    return -max(20, 4.3 * math.log(entries))


def bic(
    maximizer: Maximizer, run: Run, penalties: Tensor, dispersion: float, *, final: bool
) -> list[float]:
    """Score each candidate of `run`. Its deviance is divided by the `dispersion` of the rows.

    Only a `final` figure is worth a pass over each candidate's residuals.
    """
    values = _deviance(maximizer, run, final) / dispersion + _complexity(maximizer, run, penalties)
    return values.nan_to_num(math.inf, math.inf, math.inf).tolist()


def dense_bic(x: Tensor, labels: Tensor, k: int) -> float:
    """Score `labels` for a signal in all uncorrelated entries of `x`, with normal means on each."""
    (n, q), (sizes, means) = x.shape, group_means(x, labels, k, None)
    between = (sizes @ means.square() / x.square().sum(0)).nan_to_num(0).clamp_max(1 - 1e-6)
    found = [-(1 - between).log().sum() * n, torch.special.entr(sizes / n).sum() * n]
    energy, entropy = torch.stack(found).tolist()
    free = q * (k - 1)
    gain = energy - free - free * math.log(energy / free) if energy > free else 0.0
    return 2 * entropy - gain


def _complexity(maximizer: Maximizer, run: Run, penalties: Tensor) -> Tensor:
    source, solver = maximizer.source, run.expectation.solver
    if isinstance(solver, WorkingSet):
        free = free_coefficients(solver, penalties, source.n)
    else:  # The user's own penalty was solved for in full.
        coef = run.expectation.coef.flatten(2)
        directions, used = coef.shape[1] - 1, coef.any(1).sum(1).to(coef.dtype)
        rank = used.clamp_max(directions)
        free = rank * (used + directions - rank) / (1 - 2 * used / source.n).clamp_min(0.2)
    return free * (COEFFICIENT_COST * math.log(max(source.total, 2)))


def _deviance(maximizer: Maximizer, run: Run, final: bool) -> Tensor:
    source, total, rule = maximizer.source, maximizer.total, run.rule
    posterior = Posterior.by(rule)
    found = maximizer.statistics(posterior)
    offsets = found.means - total.means
    missed = (offsets - run.mixture.covariance.times(rule.coef)) * found.sizes.sqrt()[..., None]

    def entropies(chunk: Chunk) -> list[Tensor]:
        return [chunk.weigh(torch.special.entr(posterior.of(chunk)).sum(1)).sum(1)]

    shares, fibres = found.sizes / source.total, source.p // max(source.dims)
    entropy = source.sum(entropies, posterior.width)[0]
    labelling = torch.special.entr(shares).sum(1) * source.total - entropy
    between = ((rule.coef * offsets).sum(2) * shares).sum(1).max()
    exact = final and fibres > 1 and bool(between > _MILD * fibres)
    own = _log_volume(maximizer, found, missed, posterior if exact else None)
    one = _log_volume(
        maximizer, total.within(total), total.means * 0, ONE_CLUSTER if exact else None
    )
    return (own - one) * source.p * source.total + 2 * labelling


def _judging_step(maximizer: Maximizer) -> MomentMStep:
    """Make the M-step at which likelihoods are compared, without the fading that is not needed.

    Fading adds a share of the variances to every direction. Under strong correlations, any cut
    would lower those variances, and so seem to explain the directions that hardly vary.
    """
    m_step, source = maximizer.m_step, maximizer.source
    if not isinstance(m_step, WhitenedMStep) or not m_step.fading:
        return m_step
    fading = [
        0.0 if amount < _SLIGHT and source.n * source.p > 2 * size**2 else amount
        for amount, size in zip(m_step.fading, source.dims, strict=True)
    ]
    return WhitenedMStep(fading=fading)


def _log_volume(
    maximizer: Maximizer, found: Statistics, missed: Tensor, posterior: Posterior | None
) -> Tensor:
    """Return the normal deviance for each entry of each row, about the implied means.

    Those lie `missed` from the clusters' own. Without a `posterior` to make a pass by, the scatter
    within the clusters is taken to be a Kronecker product, which is right to first order. The
    constant is chosen so that the value stays small enough for float32.
    """
    source, whitening = maximizer.source, maximizer.whitening
    assert whitening is not None
    scatters = map(torch.add, found.scatters, mode_scatters(missed, source.dims, whitening))
    mixture = _judging_step(maximizer).update(replace(found, scatters=tuple(scatters)))
    fitted = Kronecker(mixture.covariances)

    def squares(rows: Tensor) -> Factors:
        return (fitted.whiten(rows).square_().mean(2).sum(1) / source.total,)

    def within(chunk: Chunk) -> Factors:
        assert posterior is not None
        return within_sums(chunk.x, chunk.weigh(posterior.of(chunk)), found.means, squares)

    if posterior is None:
        *modes, variance = (scatter / source.total for scatter in found.scatters)
        pairs = zip(fitted.precisions, scaled_by_trace(modes, variance), strict=True)
        trace = math.prod((precision * scatter).sum(2).mean(1) for precision, scatter in pairs)
    else:
        trace = source.sum(within, posterior.count * source.p)[0]
    ratios = (diagonal(a) / diagonal(b) for a, b in zip(fitted.roots, whitening.roots, strict=True))
    return (trace + squares(missed)[0]).log() + 2 * sum(ratio.log().mean(1) for ratio in ratios)
