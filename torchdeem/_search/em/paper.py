"""Algorithm 1 of Mai, Zhang, Pan and Deng: the group-lasso E-step and the explicit M-step."""

import math

import torch
from torch import Tensor

from ..._algebra.admm import group_norms
from ..._algebra.records import Mixture
from ..._data.source import Source
from ...nn import MomentMStep, PenalizedEStep
from ..settings import Settings
from .loop import DeemSteps, Run, repeated
from .passes import Maximizer, Posterior

_MAX_ITER, _TOL = 50, 0.1
_GRID = 8  # penalties
_LOWEST = 1.6  # the least of them, in standard deviations times √(log p / n)


def run_paper(
    source: Source, start: Posterior | Mixture, settings: Settings
) -> tuple[Run, list[float]]:
    """Run each start with each penalty, the latter varying fastest, and give their last penalties.

    λ and the stopping rule are in the units of the data, whatever those of the source.
    """
    unit, schedule = source.sure_scaling.scale, settings.schedule
    maximizer = Maximizer(source, MomentMStep(settings.shrinkage or 0.0))
    mixture = start if isinstance(start, Mixture) else maximizer.checked(start)
    grid = [0.0] if schedule else list(settings.penalties or _grid(mixture, unit, source.total))
    penalties = grid * len(mixture.weights)

    def distance(before: Mixture, after: Mixture) -> Tensor:
        return (after.means - before.means).square().sum((1, 2)) / unit / unit

    scaled = None if schedule is None else lambda iteration: schedule(iteration) * unit
    steps = DeemSteps(PenalizedEStep(0.0), maximizer, distance, scaled)
    steps = steps.with_penalties([penalty * unit for penalty in penalties])
    result = steps.run(repeated(mixture, len(grid)), settings.limits(_MAX_ITER, _TOL))
    return result, list(map(schedule, result.n_iter)) if schedule else penalties


def _grid(mixture: Mixture, unit: float, n: float) -> list[float]:
    """Go from just under the λ that selects nothing, down to one that would select mostly noise."""
    means, p = mixture.means[:1], mixture.means.shape[2]
    if means.shape[1] == 1:
        return [0.0]
    largest = 2 * group_norms(means[:, 1:] - means[:, :1]).max()
    found = torch.stack([largest, mixture.covariance.variances()[0].mean().sqrt()])
    top, sd = (value / unit for value in found.tolist())
    if not top:
        return [0.0]
    low = min(1 / 3, max(0.04, _LOWEST * sd * math.sqrt(math.log(p) / n) / top))
    return [top * 0.8 * (low / 0.8) ** (i / (_GRID - 1)) for i in range(_GRID)]
