"""The default's likelihood: at the means that a rule implies, so that free means earn nothing."""

import math

import torch
from torch import Tensor

from .._data.source import Chunk
from .._kronecker import Factors, apply, diagonal, invert_root
from .._steps.covariance import scale_by_whitened
from .._steps.m_step import normalised
from .._steps.moments import WhitenedMoments
from .explicit import ExplicitSteps
from .loop import State
from .m_step import MStep, Posterior, cluster_sums, residual_scatter

_MILD = 0.05  # the between variance, over a mode's fibres, up to which no extra pass is needed


class Evidence:
    """Deviances less that of one cluster.

    They are complete-data deviances less twice the entropy of the responsibilities: a bound that
    is tight at the exact posterior, and in which no large terms cancel.
    """

    def __init__(self, scatter: MStep) -> None:
        self.scatter = scatter
        self._single: dict[bool, Tensor] = {}

    def __call__(self, steps: ExplicitSteps, state: State, final: bool) -> Tensor:
        """(R,) Only a `final` figure is worth a pass over each candidate's residuals."""
        source, posterior = steps.source, steps.posterior(state)
        assert state.rule is not None

        def sums(chunk: Chunk) -> tuple[Tensor, ...]:
            shares = posterior.of(chunk)
            entropy = chunk.weigh(torch.special.entr(shares).sum(1)).sum(1)
            return (entropy, *cluster_sums(chunk, shares))

        entropy, sizes, totals = source.sum(sums, posterior.width)
        weights, means = normalised(sizes, totals, source.total)
        within = steps.scatter.within(posterior, weights, means)
        missed = (means - apply(state.rule.coef, state.mixture.factors)) * weights.sqrt()[..., None]
        exact = final and max(source.dims) < source.p
        if exact:
            between = ((state.rule.coef * means).sum(2) * weights).sum(1).max()
            exact = bool(between > _MILD * source.p / max(source.dims))
        spread = self._gaussian(within, missed, (posterior, means) if exact else None)
        labelling = torch.special.entr(weights).sum(1) * source.total - entropy
        return spread - self._one_cluster(exact) + 2 * labelling

    def _one_cluster(self, exact: bool) -> Tensor:
        if exact not in self._single:
            total = tuple(part[None] for part in self.scatter.total)
            means = total[0].new_zeros(1, 1, self.scatter.source.p)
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
        moments, source = self.scatter.moments, self.scatter.source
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
