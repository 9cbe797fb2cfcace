"""The M-step for a vector that is too long, or has too few rows, for a p x p covariance."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._data.arrays import MAX_MODE_SIZE
from ..._data.source import Chunk, Source
from ..._kronecker import Factors
from ..._low_rank import thin_factor
from ..._records import Mixture
from ..._spectrum import Eigen
from ..._steps.moments import PlainMoments
from ..._steps.sums import MStep, Posterior, cluster_means, residual_scatter

_LONG, _FEW = 2048, 16  # entries, and entries a row, from which the matrix is not worth forming
_RANK, _NUMBERS = 64, 2**23  # the most patterns, and the most numbers in them


def wants_low_rank(source: Source) -> bool:
    p = source.p
    return source.dims == (p,) and (p > MAX_MODE_SIZE or p > max(_LONG, _FEW * source.total))


def plain_m_step(source: Source, shrinkage: float) -> "MStep | LowRankMStep":
    """The M-step that gives a rule's clusters their density."""
    if wants_low_rank(source):
        return LowRankMStep(source, shrinkage)
    return MStep.of(source, PlainMoments(source.dims, shrinkage))


@dataclass(frozen=True, eq=False)
class LowRankMStep:
    source: Source
    shrinkage: float

    def start(self, posterior: Posterior) -> tuple["LowRankMStep", Mixture]:
        weights, means = cluster_means(self.source, posterior)
        factor = thin_factor(*within_patterns(self.source, posterior, means), self.shrinkage)
        return self, Mixture(weights, means, (factor[None],))


def within_patterns(source: Source, posterior: Posterior, means: Tensor) -> tuple[Tensor, Tensor]:
    """The variances (p,) within the clusters, and patterns (r, p) by Nyström's approximation.

    It looks along r sums of rows, so with at most r rows the patterns give the whole scatter.
    """
    rank = min(_RANK, _NUMBERS // source.p)

    def sums(chunk: Chunk) -> list[Tensor]:
        rows = torch.arange(chunk.rows.start, chunk.rows.stop, device=source.device)
        members = rows % rank == torch.arange(rank, device=source.device)[:, None]
        return [chunk.weigh(members.to(source.dtype)) @ chunk.x]

    probes = Eigen.of_columns(source.sum(sums)[0].T).basis

    def squares(rows: Tensor) -> Factors:
        return rows.square().sum(1), (rows @ probes).mT @ rows

    variances, images = (part[0] for part in residual_scatter(source, posterior, means, squares))
    core = Eigen.of(images @ probes)
    real = core.values > core.values[-1] * 100 * torch.finfo(source.dtype).eps
    return variances, (core.basis * torch.where(real, core.values.rsqrt(), 0)).T @ images
