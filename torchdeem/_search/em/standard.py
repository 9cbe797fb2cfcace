"""The standard EM algorithm for a tensor normal mixture.

Its M-step has no closed form. The flip-flop algorithm (Dutilleul, 1999) estimates each mode with
the others whitened by their last estimates, which is what `WhitenedMStep` does when it is repeated.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._algebra.covariance import Kronecker
from ..._algebra.density import Density
from ..._algebra.linalg import add_diagonal, diagonal
from ..._algebra.modes import Dims, Factors
from ..._algebra.records import Mixture
from ..._data.source import Chunk, Source
from ...nn import MomentMStep, Statistics, WhitenedMStep
from ..settings import Settings
from .loop import Run, run
from .passes import ONE_CLUSTER, Posterior, shares_of, summarized

_MAX_ITER, _TOL = 200, 1e-4
_FIRST_SWEEPS, _SWEEPS = 8, 2  # Each M-step's sweeps start where the last one's ended.


def free_parameters(k: int, dims: Dims, shared: bool) -> int:
    """Count the parameters of a mixture of `k` tensor normals."""
    covariance = sum(size * (size + 1) // 2 for size in dims) - (len(dims) - 1)
    return k - 1 + k * math.prod(dims) + covariance * (1 if shared else k)


def run_standard(source: Source, start: Posterior | Mixture, settings: Settings) -> Run:
    """Run EM from each start, until the mean log-likelihood gains no more than `tol`."""
    posterior = Posterior.by(Density(start)) if isinstance(start, Mixture) else start
    pooled = _pooled(source, posterior)
    share = torch.finfo(source.dtype).eps ** 0.7
    floors = tuple(diagonal(factor).amin(0) * share for factor in pooled)
    shared = settings.algorithm == "shared"
    steps = _Steps(source, WhitenedMStep(settings.shrinkage or 0.0), shared, floors)
    if not isinstance(start, Mixture):
        first = pooled if shared else tuple(factor[:, None] for factor in pooled)
        start = steps.flip_flop(posterior, first, _FIRST_SWEEPS)
    return run(steps, start, settings.limits(_MAX_ITER, _TOL))


def _pooled(source: Source, posterior: Posterior) -> Factors:
    """Estimate one covariance within the clusters, above the rounding error of that of all rows."""
    plain, eps = MomentMStep(scale="trace"), torch.finfo(source.dtype).eps
    within, total = (summarized(source, each, plain) for each in (posterior, ONE_CLUSTER))
    scatters = tuple(a + eps * b for a, b in zip(within.scatters, total.scatters, strict=True))
    return plain.update(replace(within, scatters=scatters)).covariances


def mean_log_likelihood(source: Source, density: Density) -> tuple[Tensor, Tensor]:
    """Return it in two (R,) parts, whose sum would round away the differences in float32."""
    typical = density.peaks.amax(1) - source.p / 2

    def sums(chunk: Chunk) -> list[Tensor]:
        joint = chunk.anchor(density.log_joint(chunk.x)).logsumexp(1) - typical[:, None]
        return [chunk.weigh(joint).sum(1)]

    return typical, source.sum(sums, density.width)[0] / source.total


@dataclass(frozen=True, eq=False)
class _Expectation:
    density: Density
    likelihood: Tensor  # (R,)
    gain: Tensor  # (R,) over the last E-step's


@dataclass(frozen=True, eq=False)
class _Steps:
    source: Source
    m_step: WhitenedMStep
    shared: bool
    floors: Factors  # each slice's least variance, without which the likelihood has no bound

    def expect(self, mixture: Mixture, last: _Expectation | None, iteration: int) -> _Expectation:
        density = Density(mixture)
        likelihood = torch.add(*mean_log_likelihood(self.source, density))
        if last is None:
            return _Expectation(density, likelihood, torch.full_like(likelihood, math.inf))
        rounding = likelihood.abs() * 2 * torch.finfo(likelihood.dtype).eps
        return _Expectation(density, likelihood, (likelihood - last.likelihood - rounding).relu())

    def maximize(
        self, mixture: Mixture, expectation: _Expectation, iteration: int
    ) -> tuple[Mixture, Tensor]:
        posterior = Posterior.by(expectation.density)
        return self.flip_flop(posterior, mixture.factors, _SWEEPS), expectation.gain

    def flip_flop(self, posterior: Posterior, factors: Factors, sweeps: int) -> Mixture:
        if not self.shared:
            posterior = posterior.each_on_its_own()
        for _ in range(sweeps if len(factors) > 1 else 1):
            found = summarized(self.source, posterior, self.m_step, Kronecker(factors))
            pairs = zip(self.m_step.update(found).covariances, self.floors, strict=True)
            new = [add_diagonal(f, (least - diagonal(f)).relu()) for f, least in pairs]
            is_usable = _is_usable(found, new)
            factors = tuple(a.where(is_usable, b) for a, b in zip(new, factors, strict=True))
        return Mixture(shares_of(found.sizes.flatten(1)), found.means.flatten(1, -2), factors)


def _is_usable(found: Statistics, factors: list[Tensor]) -> Tensor:
    """Tell (..., 1, 1) which covariances could be estimated. The others stay as they were.

    A cluster of one distinct row has no spread, and one of a few may overflow its whitening.
    """
    variance = found.scatters[-1] / found.sizes.sum(-1)[..., None, None]
    largest = torch.stack([factor.amax((-2, -1), keepdim=True) for factor in factors]).amax(0)
    eps = torch.finfo(variance.dtype).eps
    return (variance > 100 * eps) & (largest < 1 / eps)  # A source's entries are near 1.
