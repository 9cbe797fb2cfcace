"""The E-step of the sparse EM, whose iteration the default fit and `BatchedDEEM` share."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._algebra.discriminant import contrasts, fade_weak_directions, refit_in_span
from .._algebra.lasso import gather, spread
from .._algebra.linalg import diagonal
from .._algebra.records import Mixture, Rule
from .._algebra.screened_lasso import WorkingSet

SOLVER_STEPS = 6  # in each iteration, so that the solver converges along with EM
RENEW_EVERY = 3  # iterations between new covariances and working sets

COEFFICIENT_COST = 0.7  # of the log n that BIC charges, since the lasso has shrunk the entry

_PSEUDO_COUNT = 12  # rows that each mixing weight gets beyond its own


def most_entries(n: float) -> int:
    """Limit a rule for `n` rows, whose penalty was searched for."""
    return max(32, min(256, int(n) // 4))


def screened_rule(
    mixture: Mixture,
    penalty: Tensor,
    n: float | Tensor,
    work: WorkingSet | None,
    renew: bool,
    width: int,
    steps: int,
) -> tuple[Rule, WorkingSet]:
    """Improve the group lasso on a working set, and refit the rule within its directions.

    Args:
        mixture: R mixtures.
        penalty: (R,) in standard deviations.
        n: how many rows the mixtures describe: one number, or (R, 1).
        work: where the solver stopped in the last iteration.
        renew: whether to choose the working set anew.
        width: its size.
        steps: of the solver.

    Returns:
        The rules, and where the solver stopped.
    """
    basis = contrasts(mixture.weights)
    weighted = basis * mixture.weights[:, None]
    if renew or work is None:
        work = WorkingSet.of(mixture.factors, weighted @ mixture.means, penalty, width, work)
    means = gather(mixture.means, work.entries)
    d = weighted @ means / work.sd
    u = work.block.improve(work.u, d, work.thresholds, steps)
    cross, rank = d @ u.mT, work.rank
    mix = refit_in_span(cross, u @ work.block.gram @ u.mT)
    if u.shape[1] > 1 and (isinstance(n, Tensor) or n < math.inf):
        used = u.any(1).sum(1, keepdim=True, dtype=u.dtype)  # K means may lie in fewer dimensions.
        fade = fade_weak_directions(mix @ cross.mT, ((used + u.shape[1]) / n)[..., None])
        mix, rank = fade @ mix, diagonal(fade).sum(1)
    rule = with_intercepts(basis.mT @ (mix @ u / work.sd), mixture.weights, means, n)
    coef = spread(rule.coef, work.entries, mixture.means.shape[2])
    return Rule(coef, rule.intercept), replace(work, u=u, rank=rank)


def with_intercepts(coef: Tensor, weights: Tensor, means: Tensor, n: float | Tensor) -> Rule:
    """Add intercepts to `coef`. Pseudo-counts keep a weak cluster of `n` rows from dying early."""
    coef = coef * (weights > torch.finfo(coef.dtype).eps)[..., None]
    midpoints = means + weights[:, None] @ means
    extra, most = _PSEUDO_COUNT / n, 0.3 / weights.shape[1]
    extra = extra.clamp_max(most) if isinstance(extra, Tensor) else min(extra, most)
    return Rule(coef, (weights + extra).log().sub((coef * midpoints).sum(2), alpha=0.5))


def free_coefficients(work: WorkingSet, penalty: Tensor, n: float | Tensor) -> Tensor:
    """Count the (R,) parameters that BIC charges the rules of `work` for, on `n` rows."""
    used, directions = work.u.any(1), work.u.shape[1]
    entries, rank = used.sum(1, dtype=work.u.dtype), work.rank
    # The first direction pays for finding its entries, which costs less along shared fibres.
    first = (work.thresholds[:, 0] * used).sum(1) / penalty
    free = first + (rank - 1).relu() * entries + rank * (directions - rank)
    # As the entries near the rows in number, EM can fit any labels with them.
    return free / (1 - 2 * entries / n).clamp_min(0.2)
