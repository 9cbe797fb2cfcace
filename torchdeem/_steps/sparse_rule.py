"""The default's group-lasso rule, which treats all clusters alike and does not depend on units."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._kronecker import Dims, apply, diagonal, outer, submatrix
from .._records import Mixture, Rule
from .discriminant import contrasts, discriminants, fade_weak_directions, refit_in_span
from .lasso import Read, Solution, Standardised, gather, solve, spread, working_set
from .sensitivity import differentiable
from .splitting import Block, group_norms

_PSEUDO_COUNT = 12
_FIRST_STEPS, _STEPS = 10, 6  # splitting steps in an E-step
_FIBRE_DISCOUNT = 4.0


def prior_of(weights: Tensor, n: float) -> Tensor:
    """Mixing weights with pseudo-counts, which keep a weak cluster from dying early."""
    k = weights.shape[1]
    extra = min(_PSEUDO_COUNT / n, 0.3 / k)
    return (weights + extra) / (1 + k * extra)


def penalised_rule(
    mixture: Mixture,
    penalty: Tensor,
    start: Solution | None = None,
    read: Read = Tensor.tolist,
    unpenalised: bool = True,
    precise: bool = False,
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
    with torch.no_grad():
        found = solve(factors, d, thresholds, start, read, unpenalised, precise)
    c = differentiable(found.coef, factors, d, thresholds)
    mix = refit_in_span(d @ c.mT, apply(c, factors) @ c.mT)
    return Rule(*discriminants(basis, mix @ c, weights, means, prior_of(weights, n))), found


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


def improved_rule(
    mixture: Mixture, penalty: Tensor, work: WorkingSet | None, width: int, n: float, renew: bool
) -> tuple[Rule, WorkingSet]:
    """A few steps of the solver on at most `width` entries, so that it converges along with EM."""
    weights, means, steps = mixture.weights, mixture.means, _STEPS if work else _FIRST_STEPS
    basis = contrasts(weights)
    weighted = basis * weights[:, None]
    if renew or work is None:
        problem = Standardised.of(mixture.factors, weighted @ means)
        work = _renewed(work, problem, penalty, mixture.dims, width)
    near = gather(means, work.entries)
    d = (weighted @ near).div_(work.sd)
    u = work.block.improve(work.u, d, work.thresholds, steps)
    cross, rank = d @ u.mT, work.rank
    mix = refit_in_span(cross, u @ work.block.gram @ u.mT)
    if u.shape[1] > 1:  # K means may well lie in fewer than K - 1 dimensions.
        used = u.any(1, keepdim=True).sum(2, keepdim=True, dtype=u.dtype)
        fade = fade_weak_directions(mix @ cross.mT, (used + u.shape[1]) / n)
        mix, rank = fade @ mix, diagonal(fade).sum(1)
    c = (mix @ u).div_(work.sd)
    coef, intercept = discriminants(basis, c, weights, near, prior_of(weights, n))
    rule = Rule(spread(coef, work.entries, means.shape[2]), intercept)
    return rule, replace(work, u=u, means=near, rank=rank)


def _renewed(
    work: WorkingSet | None, problem: Standardised, penalty: Tensor, dims: Dims, width: int
) -> WorkingSet:
    thresholds = penalty[:, None, None]
    if work is None:
        u, pull = torch.zeros_like(problem.d), problem.d
        strength = (group_norms(pull) - thresholds).relu_().square_()
    else:
        u = spread(work.u, work.entries, math.prod(dims))
        pull, strength = problem.pull(u), group_norms(u)
    thresholds = thresholds / _fibre_discount(strength, dims)
    entries = working_set(u, pull, thresholds, width)
    rho = torch.full_like(problem.sd[..., :1], 0.5)
    block = Block.of(submatrix(problem.correlations, entries[:, 0]), rho)
    sd, thresholds, u = (gather(x, entries) for x in (problem.sd, thresholds, u))
    return WorkingSet(entries, sd, thresholds, block, u, u, torch.ones_like(penalty))


def _fibre_discount(strength: Tensor, dims: Dims) -> Tensor:
    """(R, 1, p) divisors of the penalty: an entry is cheaper in fibres that the rule uses."""
    axes = [axis for axis, size in enumerate(dims, 1) if size > 1]
    if len(axes) < 2:
        return torch.ones_like(strength)
    shares = (strength / strength.sum(2, keepdim=True).clamp_min(1e-30)).view(-1, *dims)
    others = shares * -len(axes)  # An entry's own share does not count.
    for axis in axes:
        others += shares.sum(axis, keepdim=True)
    return others.square_().mul_(_FIBRE_DISCOUNT).add_(1).view_as(strength)
