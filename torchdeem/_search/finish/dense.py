"""The steps for data that is not tensor normal: a shrunken rule, calibrated on its own scores."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._data.source import Chunk, Source
from ..._kronecker import diagonal, fibres
from ..._linalg import widest_dtype
from ..._records import Mixture, Rule
from ..._spectrum import Eigen, operator
from ..._steps.discriminant import contrasts, discriminants, refit_in_span
from ..._steps.lasso import Read
from ..._steps.splitting import group_norms, improve_everywhere
from ..._steps.sums import MStep, Posterior, cluster_means
from ..em.loop import State
from ..em.low_rank import LowRankMStep, within_patterns

_SOLVER_STEPS = 20


@dataclass(frozen=True, eq=False)
class DenseSteps:
    """The rule's directions come from one shrunken covariance, which all candidates share."""

    source: Source
    spectra: tuple[Eigen, ...]  # of the shrunken factors, at a mean variance of one
    variance: Tensor  # the mean variance of an entry within the clusters
    shrinkage: float
    exact: bool  # whether that is the covariance itself, as for vectors: no Kronecker product
    penalised: bool = False

    @classmethod
    def of(
        cls, m_step: MStep | LowRankMStep, posterior: Posterior, shrinkage: float
    ) -> tuple["DenseSteps", Mixture]:
        """The steps with the covariance within the clusters of `posterior`, and those clusters."""
        source = m_step.source
        weights, means = cluster_means(source, posterior)
        spectra, variance = _spectra(m_step, posterior, weights, means)
        shrinkage = max(shrinkage, 1e-4)
        exact = len(source.dims) == 1 and isinstance(m_step, MStep)
        steps = cls(source, tuple(e.shrunk(shrinkage) for e in spectra), variance, shrinkage, exact)
        return steps, Mixture(weights, means, ())

    def precondition(self, d: Tensor) -> Tensor:
        """Multiply (R, K, p) by the inverse of the shrunken covariance."""
        return operator(self.spectra, torch.reciprocal)(d / self.variance)

    def largest_penalty(self, mixture: Mixture) -> Tensor:
        """(R,) the penalty at which nothing is selected."""
        return group_norms(self._contrasts(mixture)[1]).amax((1, 2)) / self.variance.sqrt()

    def expect(self, state: State[None], iteration: int, read: Read) -> State[None]:
        weights, means = state.mixture.weights, state.mixture.means
        if weights.shape[1] == 1:
            return replace(state, rule=Rule(torch.zeros_like(means), torch.zeros_like(weights)))
        basis, d = self._contrasts(state.mixture)
        sd = self.variance.sqrt()
        if self.penalised:
            thresholds, rho = state.penalty[:, None, None], torch.ones_like(sd)
            c = improve_everywhere(self.spectra, d * 0, d / sd, thresholds, rho, _SOLVER_STEPS) / sd
        else:
            c = self.precondition(d)
        c = c / c.norm(dim=(1, 2), keepdim=True).clamp_min(1e-30) / sd  # Only the span matters.
        mix = refit_in_span(d @ c.mT, self._score_covariance(c, state.mixture))
        return replace(state, rule=Rule(*discriminants(basis, mix @ c, weights, means, weights)))

    def maximize(self, state: State[None], iteration: int) -> tuple[State[None], Tensor]:
        assert state.rule is not None
        weights, means = cluster_means(self.source, Posterior.by(state.rule))
        moved = (weights * (means - state.mixture.means).square().mean(2)).sum(1) / self.variance
        change = (moved * self.source.total / weights.shape[1]).sqrt()
        return replace(state, mixture=Mixture(weights, means, ())), change

    def _contrasts(self, mixture: Mixture) -> tuple[Tensor, Tensor]:
        basis = contrasts(mixture.weights)
        return basis, (basis * mixture.weights[:, None]) @ mixture.means

    def _score_covariance(self, c: Tensor, mixture: Mixture) -> Tensor:
        """The shrunken within covariance of the scores X·C, with no Kronecker assumption."""
        if self.exact:
            return operator(self.spectra, torch.clone)(c * self.variance) @ c.mT
        wide = widest_dtype(c.device)

        def squares(chunk: Chunk) -> list[Tensor]:
            scores = (c @ chunk.x.T).to(wide)
            return [chunk.weigh(scores) @ scores.mT]

        total = self.source.sum(squares, 4 * mixture.weights.numel())[0] / self.source.total
        centres = (c @ mixture.means.mT).to(wide)
        rounding = 100 * torch.finfo(c.dtype).eps
        within = total * (1 + rounding) - (centres * mixture.weights[:, None]) @ centres.mT
        return within.to(c.dtype).lerp(self.variance * c @ c.mT, self.shrinkage)


def _spectra(
    m_step: MStep | LowRankMStep, posterior: Posterior, weights: Tensor, means: Tensor
) -> tuple[list[Eigen], Tensor]:
    """Of each mode's scatter within the clusters, and the mean variance there."""
    source = m_step.source
    if isinstance(m_step, LowRankMStep):
        variances, patterns = within_patterns(source, posterior, means)
        e, variance = Eigen.of_columns(patterns.T), variances.mean()
        rest = (variance - e.values.sum(0, keepdim=True) / source.p).relu()
        return [Eigen(e.values + rest, e.basis, rest)], torch.where(variance > 0, variance, 1e-6)
    within = m_step.safely(posterior, weights, means)[1]

    def residuals(chunk: Chunk) -> Tensor:
        return chunk.root_weigh(chunk.x - posterior.of(chunk)[0].T @ means[0])

    spectra = []
    for mode, size in enumerate(source.dims):
        if source.held is not None and source.ranks.alone and source.n * source.p < size**2:
            spectra.append(Eigen.of_columns(fibres(source.map(residuals), source.dims, mode)))
        else:
            spectra.append(Eigen.of(within[mode][0]))
    return spectra, diagonal(within[0]).mean()
