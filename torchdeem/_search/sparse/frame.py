"""A first Kronecker fit of the rows as one cluster, under whose whitening all M-steps work."""

from dataclasses import dataclass, replace

import torch

from ..._algebra.covariance import Kronecker
from ..._algebra.moments import faded, noise_share
from ..._data.source import Source
from ...nn import MomentMStep, Statistics, WhitenedMStep
from ..em.passes import ONE_CLUSTER, Maximizer, summarized


@dataclass(frozen=True, eq=False)
class Frame:
    """The covariance of a source, estimated with the other modes whitened."""

    source: Source
    whitening: Kronecker
    total: Statistics  # of all rows as one cluster
    fading: tuple[float, ...]  # the share of each mode's correlations that is noise
    covariance: Kronecker  # without that noise

    @classmethod
    def of(cls, source: Source) -> "Frame":
        """Take two passes over `source`: one to find the whitening, and one under it."""
        plain = MomentMStep(scale="trace")
        total = summarized(source, ONE_CLUSTER, plain)
        factors = [factor[0] for factor in plain.update(total).covariances]
        whitening = Kronecker(factors)
        if len(factors) > 1:
            total = summarized(source, ONE_CLUSTER, whitening=whitening)
            factors = [factor[0] for factor in WhitenedMStep().update(total).covariances]
        counts = [max(1, source.n - 1) * source.p / size for size in source.dims]
        fading = tuple(torch.stack(list(map(noise_share, factors, counts))).tolist())
        covariance = Kronecker(list(map(faded, factors, fading)))
        return cls(source, whitening, replace(total, whitening=whitening), fading, covariance)

    def maximizer(self, shrinkage: float | None) -> Maximizer:
        """Make the M-step. A given `shrinkage` replaces the fading of noisy correlations."""
        return Maximizer(
            self.source, m_step_for(self.fading, shrinkage), self.whitening, self.total
        )


def m_step_for(fading: tuple[float, ...], shrinkage: float | None) -> WhitenedMStep:
    """Make the M-step that fades correlations, or else shrinks as the user asks."""
    return WhitenedMStep(fading=fading) if shrinkage is None else WhitenedMStep(shrinkage)
