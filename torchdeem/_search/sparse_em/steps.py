"""The default's E-steps where the model holds. All use a symmetric, unit-free rule."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from torch import Tensor

from ..._data.source import Chunk
from ..._kronecker import apply, diagonal, outer
from ..._records import Mixture, Rule
from ..._steps.covariance import precisions
from ..._steps.density import responsibilities
from ..._steps.lasso import Read, gather
from ..._steps.sparse_rule import WorkingSet, prior_of
from ..._steps.sums import MStep, Posterior
from ...nn import SparseEStep
from ...nn._e_step import Iterate
from ..em.explicit import ExactSteps, ExplicitSteps
from ..em.loop import State

_RENEW_EVERY = 3  # iterations between new covariances and working sets


def _movement(before: Tensor, after: Tensor, sd: Tensor, weights: Tensor, n: float) -> Tensor:
    """(R,) how far the means moved, in standard errors."""
    squares = ((after - before) / sd).square_().mean(2)
    return (squares * weights).mean(1).mul_(n).sqrt_()


def _moved(before: Mixture, after: Mixture, n: float) -> Tensor:
    sd = outer([diagonal(factor).sqrt() for factor in after.factors])[:, None]
    return _movement(before.means, after.means, sd, after.weights, n)


def given_penalty_steps(
    m_step: MStep, schedule: Callable[[int], float] | None, unpenalised: bool
) -> ExactSteps:
    """For the user's own penalty, which may select any number of entries."""
    distance = partial(_moved, n=m_step.source.total)
    return ExactSteps(m_step, SparseEStep(0.0), distance, schedule, unpenalised)


@dataclass(frozen=True, eq=False)
class AllEntriesSteps(ExplicitSteps[Tensor]):
    """For a signal spread over all entries: no selection, but means shrunk by their noise.

    The state's memory is the share (R,) of the means that is kept.
    """

    def expect(self, state: State[Tensor], iteration: int, read: Read) -> State[Tensor]:
        weights, means = state.mixture.weights, state.mixture.means
        offsets = means - weights[:, None] @ means
        coef = apply(offsets, precisions(state.mixture.factors))
        energy = ((coef * offsets).sum(2) * weights).sum(1) * self.source.total
        kept = (
            (1 - self.source.p * (weights.shape[1] - 1) / energy)
            .nan_to_num(0)
            .clamp(0.02, 1 - 1e-7)
        )
        coef = coef * kept[:, None, None]
        midpoints = means - offsets * (1 - kept[:, None, None] / 2)
        intercept = prior_of(weights, self.source.total).log() - (coef * midpoints).sum(2)
        return replace(state, rule=Rule(coef, intercept), memory=kept)

    def change(self, before: State[Tensor], after: Mixture) -> Tensor:
        return _moved(before.mixture, after, self.source.total)

    def posterior(self, state: State[Tensor]) -> Posterior:
        """Leave one out: with p > n, a row would hold on to the mean that it helped to make."""
        rule, sizes = state.sure_rule, state.mixture.weights * self.source.total
        own_vote = (state.sure_memory[:, None] * self.source.p / sizes.clamp_min(1))[..., None]

        def shares(chunk: Chunk) -> Tensor:
            logits = chunk.anchor(rule.logits(chunk.x))
            return responsibilities(logits - own_vote * logits.softmax(1))

        return replace(Posterior.by(rule), of=shares)


@dataclass(frozen=True, eq=False)
class SparseSteps(ExplicitSteps[WorkingSet]):
    """For the search: the solver takes a few steps an iteration, and converges along with EM."""

    width: int
    e_step: SparseEStep = field(default_factory=lambda: SparseEStep(0.0))

    def renews_covariance(self, iteration: int) -> bool:
        return iteration % _RENEW_EVERY == 0

    def expect(self, state: State[WorkingSet], iteration: int, read: Read) -> State[WorkingSet]:
        renew = self.renews_covariance(iteration)
        given = Iterate(state.mixture, state.memory, read, False, self.width, renew)
        self.e_step.penalty = state.penalty
        return State(state.mixture, state.penalty, *self.e_step(self.source, given))

    def change(self, before: State[WorkingSet], after: Mixture) -> Tensor:
        work = before.sure_memory
        near = gather(after.means, work.entries)
        return _movement(work.means, near, work.sd, after.weights, self.source.total)
