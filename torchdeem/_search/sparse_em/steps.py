"""The default's E-steps where the model holds. All use a symmetric, unit-free rule."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..._data.source import Chunk
from ..._kronecker import Dims, apply, diagonal, outer, submatrix
from ..._records import Mixture, Rule
from ..._steps.covariance import precisions
from ..._steps.density import responsibilities
from ..._steps.discriminant import contrasts, discriminants, fade_weak_directions, refit_in_span
from ..._steps.lasso import Read, Solution, Standardised, gather, solve, spread, working_set
from ..._steps.splitting import Block, group_norms
from ..em.explicit import ExactSteps, ExplicitSteps
from ..em.loop import State
from ..em.m_step import MStep, Posterior

_PSEUDO_COUNT = 12
_RENEW_EVERY = 3  # iterations between new covariances and working sets
_FIRST_STEPS, _STEPS = 10, 6  # splitting steps in an E-step
_FIBRE_DISCOUNT = 4.0


def _prior(weights: Tensor, n: float) -> Tensor:
    """Mixing weights with pseudo-counts, which keep a weak cluster from dying early."""
    k = weights.shape[1]
    extra = min(_PSEUDO_COUNT / n, 0.3 / k)
    return (weights + extra) / (1 + k * extra)


def _movement(before: Tensor, after: Tensor, sd: Tensor, weights: Tensor, n: float) -> Tensor:
    """(R,) how far the means moved, in standard errors."""
    squares = ((after - before) / sd).square_().mean(2)
    return (squares * weights).mean(1).mul_(n).sqrt_()


def _moved(before: Mixture, after: Mixture, n: float) -> Tensor:
    sd = outer([diagonal(factor).sqrt() for factor in after.factors])[:, None]
    return _movement(before.means, after.means, sd, after.weights, n)


def penalised_rule(
    mixture: Mixture,
    penalty: Tensor,
    start: Solution | None = None,
    read: Read = Tensor.tolist,
    unpenalised: bool = True,
    n: float = math.inf,
) -> tuple[Rule, Solution]:
    """The exact group lasso, with its shrinkage undone within the span of the solution."""
    weights, means, factors = mixture.weights, mixture.means, mixture.factors
    if weights.shape[1] == 1:
        nothing = Solution(means[:, 1:], weights[:, 0] > 0)
        return Rule(torch.zeros_like(means), torch.zeros_like(weights)), nothing
    basis = contrasts(weights)
    d = (basis * weights[:, None]) @ means
    thresholds = outer([diagonal(f).sqrt() for f in factors])[:, None] * penalty[:, None, None]
    found = solve(factors, d, thresholds, start, read, unpenalised)
    c = found.coef
    mix = refit_in_span(d @ c.mT, apply(c, factors) @ c.mT)
    return Rule(*discriminants(basis, mix @ c, weights, means, _prior(weights, n))), found


def given_penalty_steps(
    m_step: MStep, schedule: Callable[[int], float] | None, unpenalised: bool
) -> ExactSteps:
    """For the user's own penalty, which may select any number of entries."""
    n = m_step.source.total
    rule, distance = partial(penalised_rule, n=n), partial(_moved, n=n)
    return ExactSteps(m_step, rule, distance, schedule, unpenalised)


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
        intercept = _prior(weights, self.source.total).log() - (coef * midpoints).sum(2)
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
class WorkingSet:
    """The group lasso on a working set of w entries, in their standard deviations."""

    entries: Tensor  # (R, 1, w)
    sd: Tensor  # (R, 1, w)
    thresholds: Tensor  # (R, 1, w)
    block: Block
    u: Tensor  # (R, K - 1, w)
    means: Tensor  # (R, K, w)
    rank: Tensor  # (R,) how many directions the rule has


@dataclass(frozen=True, eq=False)
class SparseSteps(ExplicitSteps[WorkingSet]):
    """For the search: the solver takes a few steps an iteration, and converges along with EM."""

    width: int

    def renews_covariance(self, iteration: int) -> bool:
        return iteration % _RENEW_EVERY == 0

    def expect(self, state: State[WorkingSet], iteration: int, read: Read) -> State[WorkingSet]:
        weights, means = state.mixture.weights, state.mixture.means
        basis = contrasts(weights)
        weighted = basis * weights[:, None]
        if self.renews_covariance(iteration):
            work = self._renewed(state, Standardised.of(state.mixture.factors, weighted @ means))
        else:
            work = state.sure_memory
        near = gather(means, work.entries)
        d = (weighted @ near).div_(work.sd)
        u = work.block.improve(work.u, d, work.thresholds, _STEPS if iteration else _FIRST_STEPS)
        cross, rank = d @ u.mT, work.rank
        mix = refit_in_span(cross, u @ work.block.gram @ u.mT)
        if u.shape[1] > 1:  # K means may well lie in fewer than K - 1 dimensions.
            used = u.any(1, keepdim=True).sum(2, keepdim=True, dtype=u.dtype)
            fade = fade_weak_directions(mix @ cross.mT, (used + u.shape[1]) / self.source.total)
            mix, rank = fade @ mix, diagonal(fade).sum(1)
        c = (mix @ u).div_(work.sd)
        coef, intercept = discriminants(basis, c, weights, near, _prior(weights, self.source.total))
        rule = Rule(spread(coef, work.entries, self.source.p), intercept)
        return replace(state, rule=rule, memory=replace(work, u=u, means=near, rank=rank))

    def change(self, before: State[WorkingSet], after: Mixture) -> Tensor:
        work = before.sure_memory
        near = gather(after.means, work.entries)
        return _movement(work.means, near, work.sd, after.weights, self.source.total)

    def _renewed(self, state: State[WorkingSet], problem: Standardised) -> WorkingSet:
        work, thresholds = state.memory, state.penalty[:, None, None]
        if work is None:
            u, pull = torch.zeros_like(problem.d), problem.d
            strength = (group_norms(pull) - thresholds).relu_().square_()
        else:
            u = spread(work.u, work.entries, self.source.p)
            pull, strength = problem.pull(u), group_norms(u)
        thresholds = thresholds / _company(strength, self.source.dims)
        entries = working_set(u, pull, thresholds, self.width)
        rho = torch.full_like(problem.sd[..., :1], 0.5)
        block = Block.of(submatrix(problem.correlations, entries[:, 0]), rho)
        sd, thresholds, u = (gather(x, entries) for x in (problem.sd, thresholds, u))
        return WorkingSet(entries, sd, thresholds, block, u, u, torch.ones_like(state.penalty))


def _company(strength: Tensor, dims: Dims) -> Tensor:
    """(R, 1, p) divisors of the penalty: an entry is cheaper in fibres that the rule uses."""
    axes = [axis for axis, size in enumerate(dims, 1) if size > 1]
    if len(axes) < 2:
        return torch.ones_like(strength)
    shares = (strength / strength.sum(2, keepdim=True).clamp_min(1e-30)).view(-1, *dims)
    others = shares * -len(axes)  # An entry's own share does not count.
    for axis in axes:
        others += shares.sum(axis, keepdim=True)
    return others.square_().mul_(_FIBRE_DISCOUNT).add_(1).view_as(strength)
