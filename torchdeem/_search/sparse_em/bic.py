"""The default's BIC: at the means that a rule implies, so that free means earn nothing."""

import math

import torch
from torch import Tensor

from ..._data.source import Chunk
from ..._kronecker import Factors, apply, diagonal, invert_root
from ..._steps.covariance import scale_by_whitened
from ..._steps.m_step import normalised
from ..._steps.moments import WhitenedMoments
from ..._steps.sparse_rule import WorkingSet
from ..._steps.sums import MStep, Posterior, cluster_sums, residual_scatter
from ..em.explicit import ExplicitSteps
from ..em.loop import M, State

_MILD = 0.05  # the between variance, over a mode's fibres, up to which no extra pass is needed
# BIC charges each coefficient log n. An entry that the lasso has shrunk does not earn that much.
_COEFFICIENT_COST = 0.7


class Bic:
    """BIC less that of one cluster.

    The deviance is that of the complete data less twice the entropy of the responsibilities: a
    bound that is tight at the exact posterior, and in which no large terms cancel.
    """

    def __init__(self, m_step: MStep, dispersion: float) -> None:
        self.m_step, self.dispersion = m_step, dispersion
        self._single: dict[bool, Tensor] = {}

    def __call__(self, steps: ExplicitSteps[M], state: State[M], final: bool) -> list[float]:
        """Only a `final` figure is worth a pass over each candidate's residuals."""
        values = self._deviance(steps, state, final) / self.dispersion + self._complexity(state)
        return values.nan_to_num(math.inf, math.inf).tolist()

    def _complexity(self, state: State[M]) -> Tensor:
        source, coef, memory = self.m_step.source, state.sure_rule.coef, state.memory
        k, log_n = coef.shape[1], math.log(max(source.total, 2))
        if isinstance(memory, Tensor):  # Shrunken means: their marginal likelihood, if normal.
            return (memory - (1 - memory).log()) * source.p * (k - 1) + k * log_n
        used = coef.any(1).sum(1).to(coef.dtype)
        rank, first = used.clamp_max(k - 1), used
        if isinstance(memory, WorkingSet):
            # The first direction pays for finding its entries: less along shared fibres.
            prices = memory.thresholds * memory.u.any(1, keepdim=True)
            rank, first = memory.rank, prices.sum((1, 2)) / state.penalty
        free = first + (rank - 1).relu() * used + rank * (k - 1 - rank)
        # As the entries near the rows in number, EM can fit any labels with them.
        crowding = (1 - 2 * used / source.n).clamp_min(0.2)
        return free * (_COEFFICIENT_COST * log_n) / crowding

    def _deviance(self, steps: ExplicitSteps[M], state: State[M], final: bool) -> Tensor:
        source, posterior, coef = steps.source, steps.posterior(state), state.sure_rule.coef

        def sums(chunk: Chunk) -> tuple[Tensor, ...]:
            shares = posterior.of(chunk)
            entropy = chunk.weigh(torch.special.entr(shares).sum(1)).sum(1)
            return (entropy, *cluster_sums(chunk, shares))

        entropy, sizes, totals = source.sum(sums, posterior.width)
        weights, means = normalised(sizes, totals, source.total)
        within = steps.m_step.within(posterior, weights, means)
        missed = (means - apply(coef, state.mixture.factors)) * weights.sqrt()[..., None]
        exact = final and max(source.dims) < source.p
        if exact:
            between = ((coef * means).sum(2) * weights).sum(1).max()
            exact = bool(between > _MILD * source.p / max(source.dims))
        spread = self._gaussian(within, missed, (posterior, means) if exact else None)
        labelling = torch.special.entr(weights).sum(1) * source.total - entropy
        return spread - self._one_cluster(exact) + 2 * labelling

    def _one_cluster(self, exact: bool) -> Tensor:
        if exact not in self._single:
            total = tuple(part[None] for part in self.m_step.total)
            means = total[0].new_zeros(1, 1, self.m_step.source.p)
            everyone = Posterior(lambda chunk: chunk.x.new_ones(1, 1, len(chunk.x)), 1, 1)
            self._single[exact] = self._gaussian(total, means, (everyone, means) if exact else None)
        return self._single[exact]

    def _gaussian(
        self, within: Factors, missed: Tensor, clusters: tuple[Posterior, Tensor] | None
    ) -> Tensor:
        """The deviance of residuals about the implied means, less a constant of the sample.

        They have the mean squares `within` about the clusters' own means, which lie `missed` from
        the implied ones. Without `clusters` to make a pass by, `within` is taken to describe a
        Kronecker product, which is right to first order.
        """
        moments, source = self.m_step.moments, self.m_step.source
        assert isinstance(moments, WhitenedMoments)
        factors = moments.factors(tuple(map(torch.add, within, moments(missed))))
        lower = [torch.linalg.cholesky_ex(factor) for factor in factors]
        white = [invert_root(found.L) for found in lower]

        def squares(rows: Tensor) -> Factors:
            return (apply(rows, white).square_().mean(2).sum(1),)

        if clusters is None:
            pairs = zip(white, scale_by_whitened(within[:-1], within[-1]), strict=True)
            size = math.prod((w @ s * w).sum(2).mean(1) for w, s in pairs)
        else:
            size = residual_scatter(source, *clusters, squares)[0]
        # Ratios to the frame's own factors keep the sum small enough for float32.
        pairs = zip(white, moments.roots, strict=True)
        volume = sum((diagonal(w) * diagonal(base)).log().mean(1) for w, base in pairs) * -2
        each = (squares(missed)[0] + size).log() + volume
        failed = torch.stack([found.info for found in lower]).any(0)
        return torch.where(failed, math.inf, each * source.p * source.total)
