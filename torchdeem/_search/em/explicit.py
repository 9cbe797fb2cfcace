"""What DEEM's methods share: the explicit M-step, and a run guarded against cancellation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic

import torch
from torch import Tensor

from ..._data.source import Source
from ..._records import Mixture, map_tensors
from ..._steps.lasso import Read, Solution
from ..._steps.moments import WhitenedMoments
from ..._steps.sums import MStep, Posterior
from ...nn import MomentMStep, PenalizedEStep, WhitenedMStep
from ...nn._e_step import Iterate
from ...nn._m_step import Shares
from ..settings import Limits
from .loop import M, Run, State, run


@dataclass(frozen=True, eq=False)
class ExplicitSteps(Generic[M]):
    """Steps whose M-step is explicit. A subclass gives the E-step and the measure of change."""

    m_step: MStep

    @property
    def source(self) -> Source:
        return self.m_step.source

    @cached_property
    def _module(self) -> MomentMStep:
        whitened = isinstance(self.m_step.moments, WhitenedMoments)
        return WhitenedMStep() if whitened else MomentMStep()

    def expect(self, state: State[M], iteration: int, read: Read) -> State[M]:
        raise NotImplementedError

    def change(self, before: State[M], after: Mixture) -> Tensor:
        raise NotImplementedError

    def posterior(self, state: State[M]) -> Posterior:
        return Posterior.by(state.sure_rule)

    def renews_covariance(self, iteration: int) -> bool:
        return True

    def maximize(self, state: State[M], iteration: int) -> tuple[State[M], Tensor]:
        kept = None if self.renews_covariance(iteration) else state.mixture.factors
        mixture = self._module(self.m_step, Shares(self.posterior(state), kept))
        return replace(state, mixture=mixture), self.change(state, mixture)

    def run(self, state: State[M], limits: Limits, done: int = 0) -> Run[M]:
        """Run the loop; again by residuals, if the clusters turn out to lie far apart."""
        result = run(self, state, limits, done)
        if not self.m_step.unsafe_for(result.state.mixture):
            return result
        careful = replace(self, m_step=replace(self.m_step, by_residuals=True))
        return run(careful, state, limits, done)


@dataclass(frozen=True, eq=False)
class ExactSteps(ExplicitSteps[Solution]):
    """Steps that solve the group lasso to its optimality conditions, as Algorithm 1 does."""

    e_step: PenalizedEStep
    distance: Callable[[Mixture, Mixture], Tensor]  # how far (R,) an M-step moved the mixture
    schedule: Callable[[int], float] | None
    unpenalised: bool
    unit: float = 1.0  # from the schedule's units to the source's

    def expect(self, state: State[Solution], iteration: int, read: Read) -> State[Solution]:
        penalty, unpenalised = state.penalty, self.unpenalised
        if self.schedule is not None:
            value = self.schedule(iteration)
            penalty, unpenalised = torch.full_like(penalty, value * self.unit), not value
        self.e_step.penalty = penalty
        found = self.e_step(self.source, Iterate(state.mixture, state.memory, read, unpenalised))
        return State(state.mixture, penalty, *found)

    def change(self, before: State[Solution], after: Mixture) -> Tensor:
        return self.distance(before.mixture, after)


def crossed(mixture: Mixture, penalties: list[float]) -> tuple[Mixture, Tensor]:
    """Each mixture with each penalty, the latter varying fastest."""
    if len(penalties) == 1:  # A fill, unlike an upload, does not wait for the device.
        return mixture, torch.full_like(mixture.weights[:, 0], penalties[0])
    column = mixture.weights.new_tensor(penalties * len(mixture.weights))
    return map_tensors(lambda t: t.repeat_interleave(len(penalties), 0), mixture), column
