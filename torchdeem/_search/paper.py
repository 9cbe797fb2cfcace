"""Algorithm 1 of Mai, Zhang, Pan and Deng."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._data.source import Source
from .._records import Mixture, Rule, map_tensors
from .._steps.covariance import mean_variance
from .._steps.e_step import paper_rule
from .._steps.lasso import Read
from .._steps.moments import PlainMoments
from .._steps.splitting import group_norms
from .explicit import ExplicitSteps
from .likelihood import LikelihoodSearch
from .loop import Run, State
from .m_step import MStep, Posterior
from .settings import Settings

_MAX_ITER, _TOL = 50, 0.1
_GRID = 8  # penalties


@dataclass(frozen=True, eq=False)
class PaperSteps(ExplicitSteps):
    schedule: Callable[[int], float] | None
    unpenalised: bool
    scale: float  # λ and the stopping rule are in the units of the data

    def expect(self, state: State, iteration: int, read: Read) -> State:
        penalty, unpenalised = state.penalty, self.unpenalised
        if self.schedule is not None:
            value = self.schedule(iteration)
            penalty, unpenalised = torch.full_like(penalty, value * self.scale), not value
        rule, solution = paper_rule(state.mixture, penalty, state.memory, read, unpenalised)
        return State(state.mixture, penalty, rule, solution)

    def change(self, before: State, after: Mixture) -> Tensor:
        return (after.means - before.mixture.means).square().sum((1, 2)) / self.scale / self.scale


@dataclass(frozen=True)
class Paper(LikelihoodSearch):
    def run(
        self, source: Source, start: Posterior | Mixture, settings: Settings
    ) -> tuple[Run, list[float]]:
        scatter = MStep.of(source, PlainMoments(source.dims, settings.shrinkage or 0.0, True))
        if isinstance(start, Mixture):
            scatter, mixture = replace(scatter, by_residuals=scatter.unsafe_for(start)), start
        else:
            scatter, mixture = scatter.start(start)
        scale = source.scaling.scale if source.scaling else 1.0
        if settings.schedule is not None:
            penalties = [0.0]
        else:
            penalties = list(settings.penalties or _grid(mixture, scale, source.total))
        count = len(mixture.weights)
        mixture = map_tensors(lambda t: t.repeat_interleave(len(penalties), 0), mixture)
        state = State(mixture, mixture.weights.new_tensor([p * scale for p in penalties] * count))
        steps = PaperSteps(scatter, settings.schedule, 0 in penalties, scale)
        result = steps.run(state, settings.limited(_MAX_ITER, _TOL))
        if settings.schedule is not None:
            return result, [settings.schedule(t) for t in result.n_iter]
        return result, penalties * count

    def parameters(self, state: State) -> Tensor:
        return state.memory.coef.count_nonzero((1, 2))

    def solved(self, state: State) -> bool:
        return bool(state.memory.solved)

    def rule(self, mixture: Mixture, penalty: float) -> Rule:
        return paper_rule(mixture, mixture.weights.new_full((1,), penalty))[0]


def _grid(mixture: Mixture, scale: float, n: float) -> list[float]:
    """From just under the λ that selects nothing, down to one that would select mostly noise."""
    means, p = mixture.means[:1], mixture.means.shape[2]
    if means.shape[1] == 1:
        return [0.0]
    variance = torch.stack([mean_variance(factor[0]) for factor in mixture.factors]).prod()
    found = torch.stack([2 * group_norms(means[:, 1:] - means[:, :1]).max(), variance.sqrt()])
    top, sd = (value / scale for value in found.tolist())
    if not top:
        return [0.0]
    low = min(1 / 3, max(0.04, 2.4 * sd * math.sqrt(math.log(p) / n) / top))
    return [top * 0.8 * (low / 0.8) ** (i / (_GRID - 1)) for i in range(_GRID)]
