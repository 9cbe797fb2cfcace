"""The standard EM algorithm for a tensor normal mixture, with flip-flop covariance updates."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._data.source import Chunk, Source
from ..._kronecker import Dims, Factors, apply, diagonal, identity_like, scatter, scatters
from ..._records import Mixture
from ..._steps.covariance import floors, mean_variance, shrink, stabilised, whiteners
from ..._steps.density import Density, responsibilities
from ..._steps.lasso import Read
from ..._steps.m_step import normalised
from ..._steps.sums import (
    Posterior,
    cluster_means,
    cluster_sums,
    residual_scatter,
    separate_scatter,
    total_scatter,
)
from ..settings import Settings
from .loop import Batch, State, run

_MAX_ITER, _TOL = 200, 1e-4
# Each sweep raises the likelihood, and starts where the last M-step ended.
_FIRST_SWEEPS, _SWEEPS = 8, 2

Progress = tuple[Density, Tensor]  # the density, and the last mean log-likelihood (R,)


def free_parameters(k: int, dims: Dims, shared: bool) -> int:
    covariance = sum(size * (size + 1) // 2 for size in dims) - (len(dims) - 1)
    return k - 1 + k * math.prod(dims) + covariance * (1 if shared else k)


@dataclass(frozen=True, eq=False)
class StandardSteps:
    source: Source
    shared: bool
    shrinkage: float
    least: Factors
    least_shares: Factors

    def start(self, posterior: Posterior) -> Mixture:
        weights, means = cluster_means(self.source, posterior)
        lead = weights.shape[:1] if self.shared else weights.shape
        eyes = tuple(identity_like(floor).expand(*lead, -1, -1) for floor in self.least)
        return self._flip_flop(posterior, Mixture(weights, means, eyes), _FIRST_SWEEPS)

    def expect(self, state: State[Progress], iteration: int, read: Read) -> State[Progress]:
        density = Density.of(state.mixture)
        before = (
            torch.full_like(state.penalty, -torch.inf) if not iteration else state.sure_memory[1]
        )
        return replace(state, rule=density.rule, memory=(density, before))

    def maximize(self, state: State[Progress], iteration: int) -> tuple[State[Progress], Tensor]:
        density, before = state.sure_memory

        def sums(chunk: Chunk) -> tuple[Tensor, ...]:
            joint = chunk.anchor(density.log_joint(chunk.x))
            likelihood = chunk.weigh(joint.logsumexp(1)).sum(1)
            return (likelihood, *cluster_sums(chunk, responsibilities(joint)))

        likelihood, sizes, totals = self.source.sum(sums, density.width)
        likelihood = likelihood / self.source.total
        moved = Mixture(*normalised(sizes, totals, self.source.total), state.mixture.factors)
        mixture = self._flip_flop(Posterior.by(density), moved, _SWEEPS)
        rounding = likelihood.abs() * 2 * torch.finfo(likelihood.dtype).eps
        gain = (likelihood - before - rounding).relu()
        return replace(state, mixture=mixture, memory=(density, likelihood)), gain

    def _flip_flop(self, posterior: Posterior, mixture: Mixture, sweeps: int) -> Mixture:
        """Maximise over one factor at a time, with the others whitened."""
        dims, lead = mixture.dims, mixture.factors[0].shape[:-2]
        factors = [factor.flatten(0, -3) for factor in mixture.factors]
        for mode in list(range(len(dims))) * (sweeps if dims[1:] else 1):
            factors = [factor / mean_variance(factor) for factor in factors]
            factors[mode] = identity_like(factors[mode]).expand_as(factors[mode])
            others = whiteners(tuple(factors)) if dims[1:] else ()

            def squares(rows: Tensor, mode: int = mode, others: Factors = others) -> Factors:
                return (scatter(apply(rows, others) if others else rows, dims, mode),)

            if self.shared:
                found = residual_scatter(self.source, posterior, mixture.means, squares)
            else:
                found = separate_scatter(
                    self.source, posterior, mixture.weights, mixture.means, squares
                )
            least = self.least[mode] + self.least_shares[mode] * mean_variance(found[0])[:, 0]
            factors[mode] = shrink(stabilised(found, (least,))[0], self.shrinkage)
        if dims[1:]:  # The scale is in the last factor; it belongs in the first.
            scale = mean_variance(factors[-1])
            factors[0], factors[-1] = factors[0] * scale, factors[-1] / scale
        return replace(mixture, factors=tuple(factor.unflatten(0, lead) for factor in factors))


def _floors(source: Source, posterior: Posterior) -> tuple[Factors, Factors]:
    """Each slice's least variance, and its least share of its factor's mean variance.

    With constant entries, the likelihood can grow without bound as slices drift apart in scale.
    """

    def squares(rows: Tensor) -> Factors:
        return scatters(rows, source.dims)

    least = floors(map(diagonal, total_scatter(source, squares)))
    if not source.dims[1:]:
        return least, (least[0] * 0,)
    within = residual_scatter(source, posterior, cluster_means(source, posterior)[1], squares)
    share = torch.finfo(source.dtype).eps ** 0.7
    profiles = [diagonal(w).amin(0) + floor for w, floor in zip(within, least, strict=True)]
    return least, tuple(profile / profile.mean() * share for profile in profiles)


def fit_standard(
    source: Source, start: Posterior | Mixture, settings: Settings, shared: bool
) -> Batch:
    posterior = Posterior.by(Density.of(start)) if isinstance(start, Mixture) else start
    steps = StandardSteps(source, shared, settings.shrinkage or 0.0, *_floors(source, posterior))
    mixture = start if isinstance(start, Mixture) else steps.start(start)
    count, k = mixture.weights.shape
    result = run(steps, State(mixture, mixture.weights[:, 0] * 0), settings.limits(_MAX_ITER, _TOL))
    state, parameters = result.state, [free_parameters(k, source.dims, shared)] * count
    ends = result.n_iter, result.converged
    return Batch(state.mixture, state.rule, [0.0] * count, *ends, parameters, [True] * count)
