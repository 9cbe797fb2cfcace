"""The paper's criterion: BIC at the fitted mixture."""

import math

import torch
from torch import Tensor

from ..._data.source import Chunk, Source
from ..._records import Mixture
from ..._steps.density import Density
from .loop import Batch


def paper_bic(source: Source, batch: Batch) -> list[float]:
    deviance = _deviance(source, batch.mixture)
    cost = math.log(max(source.total, 1)) * deviance.new_tensor(batch.parameters)
    return (deviance + cost).nan_to_num(math.inf).tolist()


def _deviance(source: Source, mixture: Mixture) -> Tensor:
    """(R,) minus twice the log-likelihood, on the host in float64."""
    density = Density.of(mixture)

    def sums(chunk: Chunk) -> list[Tensor]:
        # Less the bulk of each term, so that float32 keeps the differences between candidates.
        joint = chunk.anchor(density.log_joint(chunk.x)).logsumexp(1) - typical[:, None]
        return [chunk.weigh(joint).sum(1)]

    typical = density.peaks.amax(1) - source.p / 2
    excess, typical = torch.stack([source.sum(sums, density.width)[0], typical]).cpu().double()
    scale = source.scaling.scale if source.scaling else 1.0
    return -2 * (excess + source.total * (typical + source.p * math.log(scale)))
