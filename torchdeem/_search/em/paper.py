"""Algorithm 1 of Mai, Zhang, Pan and Deng: the group-lasso E-step and the explicit M-step."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._data.source import Source
from ..._records import Mixture
from ..._steps.covariance import mean_variance
from ..._steps.moments import PlainMoments
from ..._steps.splitting import group_norms
from ..._steps.sums import MStep, Posterior
from ...nn import PenalizedEStep
from ..settings import Settings
from .explicit import ExactSteps, crossed
from .loop import Batch, State

_MAX_ITER, _TOL = 50, 0.1
_GRID = 8  # penalties


def fit_paper(source: Source, start: Posterior | Mixture, settings: Settings) -> Batch:
    """Run each start with each penalty, the latter varying fastest."""
    m_step = MStep.of(source, PlainMoments(source.dims, settings.shrinkage or 0.0, True))
    if isinstance(start, Mixture):
        m_step, mixture = replace(m_step, by_residuals=m_step.unsafe_for(start)), start
    else:
        m_step, mixture = m_step.start(start)
    # λ and the stopping rule are in the units of the data.
    unit, schedule = source.scaling.scale if source.scaling else 1.0, settings.schedule
    penalties = (
        [0.0] if schedule else list(settings.penalties or _grid(mixture, unit, source.total))
    )

    def moved(before: Mixture, after: Mixture) -> Tensor:
        return (after.means - before.means).square().sum((1, 2)) / unit / unit

    steps = ExactSteps(m_step, PenalizedEStep(0.0), moved, schedule, 0 in penalties, unit)
    first = crossed(mixture, [penalty * unit for penalty in penalties])
    result = steps.run(State(*first), settings.limits(_MAX_ITER, _TOL))
    state, n_iter = result.state, result.n_iter
    used = list(map(schedule, n_iter)) if schedule else penalties * len(mixture.weights)
    found = state.sure_memory
    counts, solved = torch.stack([found.coef.count_nonzero((1, 2)), found.solved]).tolist()
    return Batch(state.mixture, state.rule, used, n_iter, result.converged, counts, solved)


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
