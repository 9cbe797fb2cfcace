"""What DEEM's methods share: the explicit M-step, and a run guarded against cancellation."""

from dataclasses import dataclass, replace

from torch import Tensor

from .._data.source import Source
from .._records import Mixture
from .._steps.lasso import Read
from .loop import Run, State, run
from .m_step import MStep, Posterior, cluster_means
from .settings import Settings


@dataclass(frozen=True, eq=False)
class ExplicitSteps:
    """Steps whose M-step is explicit. A subclass gives the E-step and the moments of change."""

    scatter: MStep

    @property
    def source(self) -> Source:
        return self.scatter.source

    def expect(self, state: State, iteration: int, read: Read) -> State:
        raise NotImplementedError

    def change(self, before: State, after: Mixture) -> Tensor:
        raise NotImplementedError

    def posterior(self, state: State) -> Posterior:
        assert state.rule is not None
        return Posterior.by(state.rule)

    def renews_covariance(self, iteration: int) -> bool:
        return True

    def maximize(self, state: State, iteration: int) -> tuple[State, Tensor]:
        posterior, factors = self.posterior(state), state.mixture.factors
        weights, means = cluster_means(self.source, posterior)
        if self.renews_covariance(iteration):
            factors = self.scatter.moments.factors(self.scatter.within(posterior, weights, means))
        mixture = Mixture(weights, means, factors)
        return replace(state, mixture=mixture), self.change(state, mixture)

    def run(self, state: State, settings: Settings, done: int = 0) -> Run:
        """Run the loop; again by residuals, if the clusters turn out to lie far apart."""
        result = run(self, state, settings, done)
        if not self.scatter.unsafe_for(result.state.mixture):
            return result
        careful = replace(self, scatter=replace(self.scatter, by_residuals=True))
        return run(careful, state, settings, done)
