"""The E-step's group lasso under a Kronecker covariance, solved to its optimality conditions.

    minimise  ½<B, Σ·B> − <B, D> + Σ_j t_j ‖B_·j‖  over B of shape (R, K, p)

Rounds of splitting steps run on a working set of the support and the worst violators, or on all
entries once that set grows too wide. After each round, the conditions are checked on all entries.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._kronecker import Factors, apply, diagonal, outer, submatrix
from .._records import take
from .._spectrum import Eigen
from .covariance import precisions
from .splitting import Block, group_norms, improve_everywhere

Read = Callable[[Tensor], list[int]]  # brings a vector to the host

_NARROWEST, _WIDEST = 48, 512
_ROUNDS = 16
_RHO = 1.2  # against the unit diagonal of the standardised problem


@dataclass(frozen=True, eq=False)
class Solution:
    coef: Tensor  # (R, K, p)
    solved: Tensor  # (R,) whether the optimality conditions hold
    width: int = _NARROWEST  # the working set that a similar problem should start with


@dataclass(frozen=True, eq=False)
class Standardised:
    """The problem in units of each entry's standard deviation, with u = B * sd."""

    correlations: Factors
    sd: Tensor  # (R, 1, p)
    d: Tensor  # (R, K, p)

    @classmethod
    def of(cls, factors: Factors, d: Tensor) -> "Standardised":
        sds = [diagonal(factor).sqrt() for factor in factors]
        pairs = zip(factors, sds, strict=True)
        sd = outer(sds)[:, None]
        return cls(tuple(f / (s[:, None] * s[..., None]) for f, s in pairs), sd, d / sd)

    def pull(self, u: Tensor) -> Tensor:
        """Minus the gradient of the smooth part."""
        return self.d - apply(u, self.correlations)


def working_set(u: Tensor, pull: Tensor, thresholds: Tensor, width: int) -> Tensor:
    """(R, 1, width) entries: the support, then those nearest to entering it."""
    urgency = torch.where(group_norms(u) > 0, torch.inf, group_norms(pull) - thresholds)
    return urgency.topk(width, sorted=False).indices


def gather(x: Tensor, entries: Tensor) -> Tensor:
    """The (R, K, w) part of `x` at `entries` (R, 1, w)."""
    return x.gather(2, entries.expand(-1, x.shape[1], -1))


def spread(u: Tensor, entries: Tensor, p: int) -> Tensor:
    """Undo `gather`, with zeros elsewhere."""
    return u.new_zeros(*u.shape[:2], p).scatter_(2, entries.expand_as(u), u)


def solve(
    factors: Factors,
    d: Tensor,
    thresholds: Tensor,
    start: Solution | None = None,
    read: Read = Tensor.tolist,
    unpenalised: bool = False,
    precise: bool = False,
) -> Solution:
    """Solve from `start`, for `thresholds` of shape (R, 1, 1) or (R, 1, p).

    `unpenalised` says that some candidate may have a zero penalty, and so a closed form. The host
    is consulted once a round, through `read`. A `precise` float64 solution has ten digits, not six.
    """
    count, columns, p = d.shape
    solved = torch.ones(count, dtype=torch.bool, device=d.device)
    if not columns:
        return Solution(d, solved)
    coef = torch.zeros_like(d) if start is None else start.coef
    if unpenalised:
        free = thresholds[..., :1] == 0
        start = Solution(coef * ~free, solved)
        others = solve(factors, d * ~free, thresholds + free, start, read, precise=precise)
        closed = apply(d, precisions(factors))
        return Solution(torch.where(free, closed, others.coef), others.solved)

    problem = Standardised.of(factors, d)
    sd, width = problem.sd, _NARROWEST if start is None else start.width
    u, thresholds = coef * sd, thresholds / sd
    pull, rho = problem.pull(u), torch.full_like(sd[..., :1], _RHO)
    rows, result, spectra, largest = None, u, None, 0
    base = (24 if columns == 1 else 48) * (1 if d.dtype == torch.float32 else 2)
    tolerance = 2e-3 if d.dtype == torch.float32 else 1e-10 if precise else 1e-6
    # Steps on all entries converge slowly to a solution that is sparse among them.
    limit = min(4 * _WIDEST, max(_WIDEST, p // 8))
    for attempt in range(_ROUNDS):
        steps = base * min(1 + attempt // 2, 5)
        if everywhere := min(width, p) > limit:
            spectra = spectra or tuple(Eigen.of(c) for c in problem.correlations)
            u = improve_everywhere(spectra, u, problem.d, thresholds, rho, steps)
        else:
            entries = working_set(u, pull, thresholds, min(width, p))
            block = Block.of(submatrix(problem.correlations, entries[:, 0]), rho)
            near, target, limits = (gather(x, entries) for x in (u, problem.d, thresholds))
            u = spread(block.improve(near, target, limits, steps), entries, p)
        pull = problem.pull(u)
        done, used, wanting = _check(u, pull, problem.d, thresholds, tolerance)
        if rows is None:
            result, solved = u, done
        else:
            result, solved = result.index_copy(0, rows, u), solved.index_copy(0, rows, done)
        demand = used + torch.minimum(wanting * 2, used + _NARROWEST) * ~done
        *flags, support, needed = read(torch.cat([done, used.max()[None], demand.max()[None]]))
        largest = max(largest, support)
        if all(flags):
            break
        width = max(needed, width) if not everywhere else max(needed, _NARROWEST)
        if attempt > 1:
            rho = _rebalanced(rho, u, pull if everywhere else pull * (u != 0))
        if any(flags):  # Solved candidates leave the batch.
            left = done.byte().argsort(stable=True)[: flags.count(0)]
            rows = left if rows is None else rows[left]
            batch = (problem, u, pull, thresholds, rho, spectra)
            problem, u, pull, thresholds, rho, spectra = take(batch, left)
    return Solution(result / sd, solved, max(_NARROWEST, largest * 4 // 3 + 16))


def _check(
    u: Tensor, pull: Tensor, d: Tensor, thresholds: Tensor, tolerance: float
) -> tuple[Tensor, ...]:
    """Whether each candidate is optimal, how many entries it uses, and how many more it wants."""
    norms, excess = group_norms(u), group_norms(pull) - thresholds
    used = norms > 0
    violation = torch.where(used, group_norms(pull - thresholds * (u / norms)), excess)
    rounding = torch.finfo(u.dtype).eps * 8 * (d.abs().amax((1, 2)) + norms.sum((1, 2)))
    done = violation.sub_(thresholds, alpha=tolerance).amax((1, 2)) <= rounding
    return done, used.sum((1, 2)), (~used & (excess > 0)).sum((1, 2))


def _rebalanced(rho: Tensor, u: Tensor, pull: Tensor) -> Tensor:
    """Move ρ toward the ratio of the dual's size to the primal's."""
    ratio = pull.norm(dim=(1, 2), keepdim=True) / u.norm(dim=(1, 2), keepdim=True)
    return (rho * ratio.nan_to_num(1).clamp(1e-5, 30)).sqrt()
